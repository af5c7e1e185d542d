"""Make the figures and the table of docs/speeds-and-backgrounds.md."""

from pathlib import Path

import numpy as np

import jaxdm
from jaxdm.estimators.sensitivity import background_sensitivity
from jaxdm.estimators.speed_distribution import estimate_speed_distribution
from jaxdm.plots.figures import save_figure
from jaxdm.plots.report import sensitivity_figure, speeds_figure

IMAGES = Path(__file__).parents[1] / "images"
WIMP, HALO = jaxdm.Wimp(50.0, 1e-44), jaxdm.StandardHalo()
TARGETS = ("Si28", "Ge76")


def detector(target: str, signal: float) -> jaxdm.Detector:
    unit = jaxdm.Detector(target, 1.0, (0, 100))
    return unit.replace(exposure=jaxdm.exposure_for(signal, unit, WIMP))


def print_coverage(signal: float) -> None:
    toys = jaxdm.simulate(detector("Ge76", signal), WIMP, seed=0, runs=5000)
    result = estimate_speed_distribution(toys, WIMP.mass)
    ok = result.status == jaxdm.Status.OK
    speeds = np.nan_to_num(result.speeds)
    print(f"{signal} events; edges {result.edges[0].round(1)}; OK {ok.mean(axis=0).round(3)}")
    print(f"  speeds {np.nanmedian(result.speeds, axis=0).round()}")
    for name, truth in (("f1", HALO.speed_distribution(speeds)), ("eta", HALO.eta(speeds))):
        value, error = getattr(result, name), getattr(result, f"{name}_error")
        ratio = np.nanmedian(value / np.asarray(truth), axis=0)
        covered = (abs(value - np.asarray(truth)) <= error).mean(axis=0)
        print(f"  {name}: median / truth {ratio.round(2)}, truth within 1σ {covered.round(2)}")
        if signal >= 500 and not np.all((covered > 0.62) & (covered < 0.73)):
            raise SystemExit(f"With {signal} events, the errors of {name} do not cover 62 to 73%.")


runs = {target: jaxdm.simulate(detector(target, 2000), WIMP, seed=0) for target in TARGETS}
results = {name: estimate_speed_distribution(run, WIMP.mass) for name, run in runs.items()}
save_figure(speeds_figure(results, HALO), IMAGES / "speeds.png")

hidden = jaxdm.ExponentialBackground(events=100)
spectra = [jaxdm.expected_dataset(detector(t, 400), WIMP, undeclared=hidden) for t in TARGETS]
scan = background_sensitivity(*spectra)
ax = sensitivity_figure(scan)
for panel, truth in zip(ax.figure.axes, (WIMP.mass, WIMP.fp2, WIMP.fp2), strict=True):
    panel.axhline(truth, color="0.2", linestyle=":", linewidth=1)
save_figure(ax, IMAGES / "sensitivity.png")
print(f"Mass at {scan.fractions}:\n{scan.mass.value.round(1)}")
print(f"Ge76 |f_p|² / truth:\n{(scan.couplings[1].value / WIMP.fp2).round(3)}")

for events in (50, 500):
    print_coverage(events)
