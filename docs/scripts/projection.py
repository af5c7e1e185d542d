"""The measured tables of docs/projection.md: coverage, widths, agreement, ratios and forecasts."""

import itertools
import sys
from typing import Any

import numpy as np
from _real_detectors import (
    ARGON,
    GERMANIUM,
    HALOS,
    IDEAL,
    PAIRS,
    XENON,
    detector,
    share_faster_than,
    sized,
    toys,
)

import jaxdm
from jaxdm.estimators.projection import Projection

RUNS = 3000
MASSES = {
    "Ar + Xe": (20, 50, 200),
    "Si + Ge": (10, 50, 200),
    "NaI + Ge": (15, 30, 100),
    "CaWO4 + Si": (5, 20, 100),
    "Al2O3 + Ge": (5, 10, 20),
}
EVENTS = (10, 50, 500, 5000)
SHARES = (0.01, 0.2, 0.5)
failures = []


def covers(estimate: jaxdm.Estimate, truth: float) -> float:
    return np.mean((estimate.lower <= truth) & (truth <= estimate.upper))


def judge(what: str, values: Any, low: float, high: float, known_excess: Any = False) -> str:
    """The range in percent. A point fails if it lies outside by more than its toys' 2σ.

    Those with a ``known_excess``, which the page states, are only reported if they lie above.
    """
    values = np.atleast_1d(values)
    noise = 2 * np.sqrt(values * (1 - values) / RUNS)
    above, known = values - noise > high, np.asarray(known_excess)
    if np.any(above & known):
        print(f"{what}: {values[above & known].round(3)} exceed {high}", file=sys.stderr)
    if np.any((values + noise < low) | (above & ~known)):
        failures.append(what)
    return f"{100 * values.min():.1f}–{100 * values.max():.1f}"


def point(
    pair: str, mass: float, events: float, halo: str, share: float, seed: int
) -> tuple[float, ...]:
    wimp = jaxdm.Wimp(mass, 1e-44)
    detectors = sized(PAIRS[pair], wimp, HALOS[halo], events, share)
    data = toys(detectors, wimp, HALOS[halo], RUNS, seed)
    result = jaxdm.reconstruct(data, method="projection")
    wide = jaxdm.estimate_mass(data, method="projection", confidence=jaxdm.TWO_SIGMA)
    slowest = Projection(jaxdm.ONE_SIGMA).slowest_speed(detectors, wimp.interaction, mass)
    found = (
        covers(result.mass, mass),
        covers(wide, mass),
        covers(result.cross_section, wimp.cross_section * share_faster_than(slowest, HALOS[halo])),
        np.mean(np.isfinite(result.mass.lower)),
        np.mean(jaxdm.agreement(data).p_value < 0.01),
    )
    print(pair, mass, events, halo, share, np.round(found, 3), file=sys.stderr)
    return found


def coverage() -> None:
    """Each pair meets every mass with every size; halos and backgrounds take turns."""
    print("| targets | masses [GeV] | mass, 1σ | mass, 2σ | cross section | interval | p < 0.01 |")
    for number, (pair, masses) in enumerate(MASSES.items()):
        grid = list(itertools.product(enumerate(masses), enumerate(EVENTS)))
        rows = [
            point(
                pair,
                mass,
                events,
                list(HALOS)[(i + j + number) % 4],
                SHARES[(i + 2 * j + number) % 3],
                seed,
            )
            for seed, ((i, mass), (j, events)) in enumerate(grid, start=100 * (number + 1))
        ]
        one, two, cross_section, interval, alarms = np.transpose(rows)
        enough = [events >= 50 for _, (_, events) in grid]
        few = [events <= 50 for _, (_, events) in grid]
        cells = [
            judge(f"{pair}: 1σ", one, 0.65, 0.72, [events == 10 for _, (_, events) in grid]),
            judge(f"{pair}: 2σ", two, 0.93, 1),
            judge(f"{pair}: cross section", cross_section, 0.63, 0.75, few),
            judge(f"{pair}: intervals", interval[enough], 0.98, 1),
            judge(f"{pair}: false alarms", alarms, 0, 0.02),
        ]
        print(f"| {pair} | {', '.join(map(str, masses))} | {' | '.join(cells)} |", flush=True)


def widths() -> None:
    print("\n| set-up | mass [GeV] | median and 1σ bounds | covers |")
    for name, detectors, mass, sizes in [
        ("Si28 + Ge76, ideal, 50 events each", IDEAL, 50, (50,)),
        ("the same, 10 events", IDEAL, 50, (10,)),
        ("50 events, 20% of them a known flat background", IDEAL, 50, (50, 0.2, 0.0, True)),
        ("200 events, half of them flat and known to 30%", IDEAL, 50, (200, 0.5, 0.3, True)),
        ("the same with the background free", IDEAL, 50, (200, 0.5, "free", True)),
        ("Ar40 (20–150 keV) + Xe, 500 events, 20% background", (ARGON, XENON), 50, (500, 0.2)),
        ("the same with Ge", (ARGON, GERMANIUM, XENON), 30, (500, 0.2)),
    ]:
        wimp = jaxdm.Wimp(mass, 1e-44)
        data = toys(sized(detectors, wimp, None, *sizes), wimp, None, RUNS)
        found = jaxdm.estimate_mass(data, method="projection")
        value, lower, upper = map(np.nanmedian, (found.value, found.lower, found.upper))
        judge(name, covers(found, mass), 0.65, 1 if "free" in sizes else 0.72)
        bounds = f"{value:.3g} [{lower:.3g}, {upper:.3g}]"
        print(f"| {name} | {mass} | {bounds} | {covers(found, mass):.0%} |")


def wrong_exposures() -> None:
    wimp = jaxdm.Wimp(50, 1e-44)
    for name, pair, factor, least in [
        ("Si28 + Ge76", IDEAL, 2, 0.95),
        ("Si28 + Ge76", IDEAL, 0.5, 0.95),
        ("Ar40 + Xe", (ARGON, XENON), 10, 0),
    ]:
        first, second = toys(sized(pair, wimp, None, 200), wimp, None, RUNS)
        wrong = first.with_detector(
            first.detector.replace(exposure=factor * first.detector.exposure)
        )
        p = jaxdm.agreement(wrong, second).p_value
        judge(f"{name}: exposure", np.mean(p < 0.01), least, 1)
        print(f"{name}, first exposure × {factor}: p < 0.01 in {np.mean(p < 0.01):.1%}, ", end="")
        print(f"p < 0.001 in {np.mean(p < 0.001):.1%}")


def ratios() -> None:
    for targets, kind, truth, within in [
        (("F19", "Ge73", "Xe"), jaxdm.SpinDependent, 0.7, (0, 3)),
        (("Si", "Ge", "Xe"), jaxdm.SpinIndependent, -0.5, (-0.68, 1)),
    ]:
        wimp = jaxdm.Wimp(50, 1e-40, kind(1, truth))
        data = toys(
            sized([detector(t, (2, 100)) for t in targets], wimp, None, 150), wimp, None, RUNS
        )
        found = jaxdm.estimate_ratio(data, interaction=lambda r, k=kind: k(1, r), within=within)
        value, lower, upper = map(np.median, (found.value, found.lower, found.upper))
        judge(f"ratio {targets}", covers(found, truth), 0.63, 0.73)
        print(
            f"{targets}: {value:.3f} [{lower:.3f}, {upper:.3f}], covers {covers(found, truth):.1%}"
        )


def forecasts() -> None:
    for pair, mass in [("Ar + Xe", 50), ("Si + Ge", 50), ("CaWO4 + Si", 20)]:
        wimp = jaxdm.Wimp(mass, 1e-44)
        detectors = sized(PAIRS[pair], wimp, None, 500, 0.2)
        plan = jaxdm.forecast(detectors, wimp)
        found = jaxdm.reconstruct(toys(detectors, wimp, None, RUNS), method="projection")
        scatter = [
            np.ptp(np.nanquantile(e.value, [0.1587, 0.8413])) / 2
            for e in (found.mass, found.cross_section)
        ]
        ratio = np.divide([plan.mass_error, plan.cross_section_error], scatter)
        failures.extend([f"{pair}: forecast"] * bool(np.any(abs(ratio - 1) > 0.1)))
        print(
            f"{pair}: forecast over scatter {ratio[0]:.2f} (mass), {ratio[1]:.2f} (cross section)"
        )


if __name__ == "__main__":
    for part in (coverage, widths, wrong_exposures, ratios, forecasts):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
    sys.exit(f"Outside their ranges: {'; '.join(failures)}" if failures else 0)
