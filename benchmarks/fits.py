"""Likelihood fits against a loop of iminuit, and posteriors against a loop of plain NumPyro.

The toys are Si28 + Ge76 + Ge76 at 100 GeV, each with 40 signal events and 10 of background known
to 30%: five parameters.
"""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from iminuit import Minuit
from numpy.typing import NDArray
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy.special import erf

import jaxdm
from jaxdm.likelihood.arviz_data import r_hat_and_ess
from jaxdm.likelihood.best_fits import best_fit
from jaxdm.likelihood.models import common_priors, fixed_halo
from jaxdm.likelihood.posteriors import sample_posteriors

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


def _timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def _best_fits(runs: int = 2000, looped: int = 50) -> tuple[str, float, str]:
    batches = toys(runs)
    _, compiling = _timed(lambda: best_fit(*(batch[0] for batch in batches)))
    result, ours = _timed(lambda: best_fit(*batches))
    singles = [[batch[run] for batch in batches] for run in range(looped)]
    reference, theirs = _timed(lambda: np.array([minos(single) for single in singles]))
    difference = np.nanmedian(np.abs(result.mass.upper[:looped] / reference[:, 0, 2] - 1))
    detail = (
        f"{ours / runs * 1e3:.2f} ms a toy after {compiling:.0f} s of compiling, against "
        f"{theirs / looped * 1e3:.0f} ms; the upper mass bounds differ by {difference:.0e} (median)"
    )
    return "best fits with intervals / iminuit loop", theirs / looped / (ours / runs), detail


def _plain_mcmc(single: Sequence[jaxdm.Dataset], seed: int, draws: int) -> float:
    """The smallest effective sample size of one chain, which starts at the truth."""
    datasets = {str(number): dataset for number, dataset in enumerate(single)}
    priors = common_priors(datasets)
    truth = {"mass": WIMP.mass, "cross_section": WIMP.cross_section}
    truth |= {f"background_{name}": 10.0 for name in datasets}
    kernel = NUTS(fixed_halo, init_strategy=init_to_value(values=truth))
    mcmc = MCMC(kernel, num_warmup=200, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(seed), datasets, jaxdm.StandardHalo(), priors)
    return min(r_hat_and_ess(np.reshape(mcmc.get_samples()[name], (2, -1)))[1] for name in truth)


def _plain_seconds(single: Sequence[jaxdm.Dataset], ess: float) -> float:
    """The time to reach this ESS, from a short and a long chain: one chain's ESS is too noisy."""
    lengths = (500, 5000)
    chains = [partial(_plain_mcmc, single, seed, draws) for seed, draws in enumerate(lengths)]
    sizes, times = zip(*map(_timed, chains), strict=True)
    line = np.polynomial.Polynomial.fit(lengths, times, 1)
    return float(line(ess * sum(lengths) / sum(sizes)))


def _posteriors(runs: int = 80, looped: int = 4) -> tuple[str, float, str]:
    batches = toys(runs)
    singles = [[batch[run] for batch in batches] for run in range(looped)]
    _, compiling = _timed(lambda: sample_posteriors(*singles[0]))
    result, ours = _timed(lambda: sample_posteriors(*batches))
    _plain_mcmc(singles[0], seed=0, draws=100)  # pays NumPyro's one-off costs
    wanted = result.ess[:looped]
    theirs = np.mean([_plain_seconds(*both) for both in zip(singles, wanted, strict=True)])
    detail = (
        f"{ours / runs:.2f} s a toy after {compiling:.0f} s of compiling, against "
        f"{theirs:.1f} s for the same toys' ESS, {wanted.mean():.0f} on average"
    )
    return "posteriors / loop of MCMC.run", theirs / (ours / runs), detail


def measure() -> list[tuple[str, float, str]]:
    """What was compared, how many times as fast jaxdm was, and the times behind that."""
    return [_best_fits(), _posteriors()]


if __name__ == "__main__":
    for what, ratio, detail in measure():
        print(f"{what}: {ratio:.1f} times ({detail})")
