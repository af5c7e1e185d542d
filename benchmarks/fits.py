"""Likelihood fits against a loop of iminuit, and posteriors against a loop of plain NumPyro.

The toys are Si28 + Ge76 + Ge76 at 100 GeV, each with 40 signal events and 10 of background known
to 30%: five parameters.
"""

import math
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from iminuit import Minuit
from numpy.typing import NDArray
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy.special import erf

import jaxdm
from jaxdm.likelihood.best_fits import best_fit
from jaxdm.likelihood.diagnostics import r_hat_and_ess
from jaxdm.likelihood.posteriors import sample_posteriors

CLOCK = time.perf_counter
WIMP = jaxdm.Wimp(100.0, 1e-44)
PROTON, NUCLEON, LIGHT_SPEED = 0.93827208816, 0.93149410242, 299792.458
GEV_PER_KG = 5.6095886e26
CM2_GEV2 = 0.1973269804e-13**2


class NumpyLikelihood:
    """−ln L in the standard halo, for isotopes with a perfect response and an uncertain background.

    Its parameters are ln(mass), ln(cross section) or ln(fp2), and each background's events.
    Whatever does not depend on them is computed once.
    """

    def __init__(self, datasets: Sequence[jaxdm.Dataset], *, per_coupling: bool = False) -> None:
        self.per_coupling, self.halo = per_coupling, jaxdm.StandardHalo()
        self.parts = [self._prepare(dataset) for dataset in datasets]

    @staticmethod
    def _prepare(dataset: jaxdm.Dataset) -> tuple[Any, ...]:
        detector, events = dataset.detector, dataset.events
        (low, high), number = detector.window, detector.target.mass_number
        nodes, weights = np.polynomial.legendre.leggauss(48)
        energies = np.r_[events, low + (high - low) * (nodes + 1) / 2]
        q = np.sqrt(2e-6 * number * NUCLEON * energies) / 0.1973269804
        x = q * math.sqrt(
            (1.23 * number ** (1 / 3) - 0.6) ** 2 + 7 / 3 * (0.52 * np.pi) ** 2 - 4.05
        )
        form = (3 * (np.sin(x) - x * np.cos(x)) / x**3) ** 2 * np.exp(-((0.9 * q) ** 2))
        response = detector.exposure * number**2 * form
        response[len(events) :] *= weights * (high - low) / 2
        background = detector.background
        decay = np.exp((low - events) / background.scale) / background.scale
        shape = decay / -math.expm1((low - high) / background.scale)
        constraint = background.events, background.events * background.uncertainty
        return number * NUCLEON, np.sqrt(energies), response, shape, constraint

    def _eta(self, speeds: NDArray) -> NDArray:
        halo = self.halo
        x, y, z = speeds / halo.v0, halo.v_earth / halo.v0, halo.v_escape / halo.v0
        edge = 2 / math.sqrt(math.pi) * math.exp(-z * z)
        top, bottom = np.minimum(x + y, z), np.minimum(x - y, z)
        norm = 2 * halo.v_earth * (math.erf(z) - z * edge)
        return (erf(top) - erf(bottom) - edge * (top - bottom)) / norm

    def __call__(self, parameters: NDArray) -> float:
        mass, cross_section = math.exp(parameters[0]), math.exp(parameters[1])
        reduced = mass * PROTON / (mass + PROTON)
        if self.per_coupling:
            cross_section *= 4 / math.pi * reduced**2 * CM2_GEV2
        units = LIGHT_SPEED**2 * 1e5 * GEV_PER_KG * 86400 * 1e-6
        scale = units * self.halo.density * cross_section / (2 * mass * reduced**2)
        total = 0.0
        for part, events in zip(self.parts, parameters[2:], strict=True):
            nucleus, roots, response, shape, (expected, sigma) = part
            alpha = LIGHT_SPEED * math.sqrt(nucleus * 5e-7) * (1 / mass + 1 / nucleus)
            rates = scale * response * self._eta(alpha * roots)
            total += rates[len(shape) :].sum() + events + ((events - expected) / sigma) ** 2 / 2
            total -= np.log(rates[: len(shape)] + events * shape + 1e-300).sum()
        return total


def minos(datasets: Sequence[jaxdm.Dataset], deviations: float = 1.0) -> NDArray:
    """Value, lower and upper bound of the mass, the cross section and fp2; NaN if not found."""
    backgrounds = [dataset.detector.background.events for dataset in datasets]
    start, rows = np.r_[np.log([WIMP.mass, WIMP.cross_section]), backgrounds], []
    for per_coupling, wanted in ((False, [0, 1]), (True, [1])):
        minuit = Minuit(NumpyLikelihood(datasets, per_coupling=per_coupling), start)
        minuit.errordef = deviations**2 / 2
        minuit.errors = [0.3, 0.2, *np.sqrt(backgrounds)]
        minuit.limits = [(0, math.log(3000)), None, *[(0, None)] * len(datasets)]
        if not minuit.migrad().valid:
            return np.full((3, 3), np.nan)
        for index in wanted:
            found = minuit.minos(index).merrors[minuit.parameters[index]]
            is_closed = found.is_valid and not (found.at_lower_limit or found.at_upper_limit)
            steps = np.array([0, found.lower, found.upper]) if is_closed else np.full(3, np.nan)
            rows.append(np.exp(minuit.values[index] + steps))
        start = np.array(minuit.values)
        start[1] = math.log(jaxdm.Wimp(*np.exp(start[:2])).fp2)
    return np.array(rows) if np.isfinite(rows).all() else np.full((3, 3), np.nan)


def toys(runs: int, targets: Sequence[str] = ("Si28", "Ge76", "Ge76")) -> list[jaxdm.Dataset]:
    background = jaxdm.ExponentialBackground(events=10, uncertainty=0.3)
    batches = []
    for stream, target in enumerate(targets):
        detector = jaxdm.Detector(target, 1.0, (0, 100), background=background)
        detector = detector.replace(exposure=jaxdm.exposure_for(40, detector, WIMP))
        batches.append(jaxdm.simulate(detector, WIMP, seed=0, runs=runs, stream=stream))
    return batches


def realistic_toys(runs: int) -> list[jaxdm.Dataset]:
    """The same numbers of events in natural targets, with smearing and an efficiency."""
    background = jaxdm.ExponentialBackground(events=10, uncertainty=0.3)
    batches = []
    for stream, (target, window) in enumerate(
        [("Ar", (20, 150)), ("Ge", (2, 100)), ("Xe", (4, 70))]
    ):
        detector = realistic_detector(target, window).replace(background=background)
        detector = detector.replace(exposure=jaxdm.exposure_for(40, detector, WIMP))
        batches.append(jaxdm.simulate(detector, WIMP, seed=0, runs=runs, stream=stream))
    return batches


def realistic_detector(target: str, window: tuple[float, float]) -> jaxdm.Detector:
    rise = [[window[0], 0.2], [2 * window[0], 0.7], [window[1], 0.8]]
    resolution = jaxdm.Resolution(constant=0.2, statistical=0.3)
    return jaxdm.Detector(target, 1.0, window, efficiency=rise, resolution=resolution)


def _timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = CLOCK()
    return function(), CLOCK() - start


def _best_fits(runs: int = 8192, looped: int = 40) -> list[tuple[str, float, str]]:
    batches = toys(runs)
    _, compiling = _timed(lambda: best_fit(*(batch[:2] for batch in batches)))
    result, ours = _timed(lambda: best_fit(*batches))
    singles = [[batch[run] for batch in batches] for run in range(looped)]
    reference, theirs = _timed(lambda: np.array([minos(single) for single in singles]))
    difference = np.nanmedian(np.abs(result.mass.upper[:looped] / reference[:, 0, 2] - 1))
    detail = (
        f"{ours / runs * 1e3:.2f} ms a toy after {compiling:.0f} s of compiling, against "
        f"{theirs / looped * 1e3:.0f} ms; the upper mass bounds differ by {difference:.0e} (median)"
    )
    natural = realistic_toys(runs)
    best_fit(*(batch[:2] for batch in natural))
    _, smeared = _timed(lambda: best_fit(*natural))
    return [
        ("best fits with intervals / iminuit loop", theirs / looped / (ours / runs), detail),
        (
            "cost of best fits: natural Ar, Ge and Xe with smearing / single isotopes without",
            smeared / ours,
            f"{smeared / runs * 1e3:.2f} ms a toy, tables included",
        ),
    ]


def _flexible_fits(runs: int = 64) -> list[tuple[str, float, str]]:
    def seconds(model: str, batches: list[jaxdm.Dataset]) -> float:
        best_fit(*(batch[:1] for batch in batches), model=model)
        return _timed(lambda: best_fit(*batches, model=model))[1] / len(batches[0])

    fixed = seconds("fixed-halo", toys(64 * runs))
    times = {model: seconds(model, toys(runs)) for model in ("free-halo", "uncertain-halo")}
    return [
        (f"cost of best fits: {model} / fixed-halo", own / fixed, f"{own * 1e3:.0f} ms a toy")
        for model, own in times.items()
    ]


def _plain_model(single: Sequence[jaxdm.Dataset]) -> None:
    """The model as a user of NumPyro would write it, on jaxdm's rates."""
    mass = numpyro.sample("mass", dist.LogUniform(1.0, 3000.0))
    wimp = jaxdm.Wimp(mass, numpyro.sample("cross_section", dist.LogUniform(1e-50, 1e-30)))
    for number, run in enumerate(single):
        events = numpyro.sample(f"background_{number}", dist.TruncatedNormal(10.0, 3.0, low=0.0))
        rates = jaxdm.recorded_rate(run.energies, run.detector, wimp)
        rates += run.detector.background.with_events(events).rate(run.energies)
        total = events + jaxdm.expected_counts(run.detector, wimp, cells=16)
        numpyro.factor(f"events_{number}", run.weights @ jnp.log(rates) - total)


def _plain_chain(single: Sequence[jaxdm.Dataset], seed: Any, draws: int) -> dict[str, Any]:
    """One chain, which starts at the truth."""
    truth = {"mass": WIMP.mass, "cross_section": WIMP.cross_section}
    truth |= {f"background_{number}": 10.0 for number in range(len(single))}
    kernel = NUTS(_plain_model, init_strategy=init_to_value(values=truth), dense_mass=True)
    mcmc = MCMC(kernel, num_warmup=200, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(seed), single)
    return mcmc.get_samples()


def _worst_ess(samples: dict[str, Any]) -> float:
    return min(r_hat_and_ess(np.reshape(draws, (2, -1)))[1] for draws in samples.values())


def _posteriors(runs: int = 96, looped: int = 2, draws: int = 800) -> list[tuple[str, float, str]]:
    batches = toys(runs)
    singles = [[batch[run] for batch in batches] for run in range(8)]
    _, compiling = _timed(lambda: sample_posteriors(*(batch[:2] for batch in batches)))
    result, ours = _timed(lambda: sample_posteriors(*batches))
    once = jax.jit(partial(_plain_chain, draws=draws))
    jax.block_until_ready(once(singles[0], 0))
    chains, jitted = _timed(lambda: [jax.block_until_ready(once(own, 0)) for own in singles])
    # Only the draws are scaled to the same ESS: the warm-up and the compilation stay.
    wanted, reached = result.ess[: len(singles)].mean(), np.mean([*map(_worst_ess, chains)])
    jitted, per_draw = jitted / len(singles), jitted / len(singles) / (200 + draws)
    more = per_draw * draws * (wanted / reached - 1)
    _plain_chain(singles[-1], 0, 10)  # pays NumPyro's one-off costs
    _, loop = _timed(lambda: [_worst_ess(_plain_chain(own, 0, draws)) for own in singles[:looped]])
    detail = (
        f"{ours / runs:.3f} s a toy after {compiling:.0f} s of compiling, at an ESS of {wanted:.0f}"
    )
    return [
        (f"posteriors / {name}", seconds / (ours / runs), f"{detail}, against {seconds:.2f} s")
        for name, seconds in (
            ("loop of MCMC.run", loop / looped + more),
            ("NumPyro's NUTS jitted once, on one core", jitted + more),
        )
    ]


def _fit_many_events() -> None:
    """Prints the seconds for 1e5 and 1e6 events, and this process's peak memory in GB."""
    detector = realistic_detector("Xe", (4, 70))
    for events in (1e5, 1e6):
        flat = jaxdm.ConstantBackground(events=events / 5, uncertainty=0.1)
        own = detector.replace(
            exposure=jaxdm.exposure_for(0.8 * events, detector, WIMP), background=flat
        )
        run = jaxdm.simulate(own, WIMP, seed=0)
        best_fit(run)
        print(_timed(partial(best_fit, run))[1])
    unit = 1 if sys.platform == "darwin" else 1024
    status = Path("/proc/self/status")
    # On Linux, getrusage also counts the process that started this one.
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text())[1] if status.exists() else None
    print(float(peak or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * unit / 1e9)


def _many_events() -> tuple[str, float, str]:
    command = [sys.executable, "-c", "import benchmarks.fits as b; b._fit_many_events()"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    few, many, memory = map(float, done.stdout.split())
    detail = f"{few:.2f} s and {many:.1f} s, within {memory:.2f} GB"
    return "cost of a best fit of smeared natural xenon: 1e6 events / 1e5", many / few, detail


def measure() -> list[tuple[str, float, str]]:
    """What was compared, the ratio, and the times behind that."""
    return [*_best_fits(), *_flexible_fits(), *_posteriors(), _many_events()]


if __name__ == "__main__":
    for what, ratio, detail in measure():
        print(f"{what}: {ratio:.1f} times ({detail})")
