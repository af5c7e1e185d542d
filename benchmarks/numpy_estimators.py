"""The χ² mass in plain NumPy and SciPy, one experiment at a time, sharing no code with jaxdm.

``vectorised_mass`` is a baseline of the benchmark, and ``chi_square_mass``, with SciPy's solvers,
the tests' independent check. Both take a zero threshold, a 10 keV first bin, the Woods–Saxon form
factor and full efficiency.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq, minimize_scalar

AMU, HBAR_C, FIRST_BIN = 0.93149410242, 0.1973269804, 10.0
GRID = 24
LOG_MASSES = (np.log(1.0), np.log(1e5))


def woods_saxon(energy: NDArray, mass_number: int) -> NDArray:
    q = np.sqrt(2e-6 * mass_number * AMU * energy) / HBAR_C
    x = q * np.sqrt(1.44 * mass_number ** (2 / 3) - 5)
    return (3 * (np.sin(x) - x * np.cos(x)) / x**3) ** 2 * np.exp(-(q**2))


class Experiment:
    def __init__(self, energies: NDArray, mass_number: int, exposure: float, cutoff: float) -> None:
        self.energies, self.cutoff = np.sort(energies), cutoff
        self.mass = mass_number * AMU
        self.rate_scale = exposure * mass_number**2 * np.sqrt(self.mass)
        half = FIRST_BIN / 2
        offsets = (self.energies[self.energies < FIRST_BIN] - half) / half
        mean = offsets.mean()
        t = brentq(lambda t: 1 / np.tanh(t) - 1 / t - mean, -300.0, 301.0, xtol=1e-13)
        self.rate = len(offsets) / FIRST_BIN * 2 * t / np.expm1(2 * t)
        log_slope = (1 / t - 1 - 1 / np.tanh(t)) / (1 / t**2 - 1 / np.sinh(t) ** 2)
        self.terms = np.zeros((4, len(self.energies)))
        self.terms[0, : len(offsets)] = (
            self.rate / len(offsets) * (1 + log_slope * (offsets - mean))
        )
        powers = np.array([[-0.5], [0.0], [0.5]])
        self.terms[1:] = self.energies**powers / woods_saxon(self.energies, mass_number)

    def alpha(self, mass: float) -> float:
        """In units of 300 km/s per √keV."""
        return np.sqrt(self.mass / 2) * (1 / mass + 1 / self.mass) * 299.792458 / 300

    def statistics(self, cutoff: float) -> tuple[NDArray, NDArray]:
        """The functions f_i at α = 1, and their covariance."""
        terms = self.terms.copy()
        terms[1:, np.searchsorted(self.energies, cutoff, side="right") :] = 0
        i0, i1, i2 = terms[1:].sum(axis=1)
        values = np.array([2 * self.rate, self.rate_scale, 2 * i1, 3 * i2]) / i0
        jacobian = np.diag([2.0, 0.0, 2.0, 3.0])
        jacobian[:, 1] -= values
        influence = jacobian @ terms / i0
        return values, influence @ influence.T

    def at_mass(self, statistics: tuple[NDArray, NDArray], mass: float) -> tuple[NDArray, NDArray]:
        alpha = self.alpha(mass)
        factors = np.array([1 / alpha, 1e-6 / (mass + self.mass), alpha, alpha**2])
        return statistics[0] * factors, statistics[1] * np.outer(factors, factors)


def matched_statistics(pair: list[Experiment], mass: float) -> list[tuple[NDArray, NDArray]]:
    speed = min(own.alpha(mass) * np.sqrt(own.cutoff) for own in pair)
    return [own.statistics((speed / own.alpha(mass)) ** 2) for own in pair]


def chi_square(pair: list[Experiment], statistics: list, mass: float) -> float:
    (first, first_cov), (second, second_cov) = map(Experiment.at_mass, pair, statistics, [mass] * 2)
    return float((first - second) @ np.linalg.solve(first_cov + second_cov, first - second))


def chi_square_mass(
    pair: list[Experiment], matching_mass: float | None = None, tolerance: float = 1e-3
) -> tuple[float, float, float]:
    """The mass with its 1σ bounds. Without ``matching_mass`` the cut-offs are matched by the χ²."""

    def tied(log_mass: float) -> float:
        return chi_square(pair, matched_statistics(pair, np.exp(log_mass)), np.exp(log_mass))

    def frozen(log_mass: float) -> float:
        return chi_square(pair, statistics, np.exp(log_mass))

    search = {"bounds": LOG_MASSES, "method": "bounded", "options": {"xatol": tolerance}}
    statistics = matched_statistics(
        pair, matching_mass or np.exp(minimize_scalar(tied, **search).x)
    )
    best = minimize_scalar(frozen, **search)

    def bound(end: float, if_open: float) -> float:
        if frozen(end) < best.fun + 1:
            return if_open
        return np.exp(brentq(lambda x: frozen(x) - best.fun - 1, best.x, end, xtol=tolerance))

    return np.exp(best.x), bound(LOG_MASSES[0], 0.0), bound(LOG_MASSES[1], np.inf)


def _running(own: Experiment) -> tuple[NDArray, NDArray]:
    """The statistics and their covariance, for a cut-off before each event and after the last."""
    terms = own.terms.T
    values, covariances = np.zeros((len(terms) + 1, 4)), np.zeros((len(terms) + 1, 4, 4))
    np.cumsum(terms, axis=0, out=values[1:])
    np.cumsum(terms[:, :, None] * terms[:, None], axis=0, out=covariances[1:])
    values[:, 0], covariances[:, 0, 0] = own.rate, covariances[-1, 0, 0]
    values[0, 1] = np.nan
    factors = np.array([2 * own.mass**0.5, 0, 2 / own.mass**0.5, 3 / own.mass])
    probes = (factors * values + [0, own.rate_scale, 0, 0]) / values[:, 1:2]
    jacobians = np.diag(factors) - probes[:, :, None] * np.eye(4)[1]
    jacobians /= values[:, 1, None, None]
    return probes, jacobians @ covariances @ jacobians.mT


def _curve(light: tuple, heavy: tuple, ratios: NDArray) -> NDArray:
    factors = ratios[:, None] ** np.array([-1, -1, 1, 2])
    difference = light[0] - factors * heavy[0]
    covariance = light[1] + factors[:, :, None] * factors[:, None] * heavy[1]
    return (difference * np.linalg.solve(covariance, difference[..., None])[..., 0]).sum(axis=1)


def vectorised_mass(light: Experiment, heavy: Experiment) -> NDArray:
    """The mass with its 1σ bounds, with all trial masses at once and prefix sums over the events.

    The trial masses are even in the logarithm of the ratio (m + m_heavy) / (m + m_light).
    """
    tables, span = (_running(light), _running(heavy)), heavy.mass / light.mass
    shares = np.linspace(0, 1, GRID)
    start, stop = span, 1.0
    for _ in range(2):
        ratios = start * (stop / start) ** shares
        stretch = ratios**2 / span
        cutoffs = heavy.cutoff * stretch, light.cutoff / stretch
        kept = [
            own.energies.searchsorted(c, "right")
            for own, c in zip((light, heavy), cutoffs, strict=True)
        ]
        probed = [
            (f[rows], covariance[rows]) for (f, covariance), rows in zip(tables, kept, strict=True)
        ]
        best = np.nanargmin(_curve(*probed, ratios))
        start, stop = ratios[max(best - 1, 0)], ratios[min(best + 1, GRID - 1)]
    positions = np.linspace(0, 1, 2 * GRID)
    values = _curve(
        *((f[best], covariance[best]) for f, covariance in probed), span ** (1 - positions)
    )
    middle = min(max(values.argmin(), 1), len(values) - 2)
    before, at, after = values[middle - 1 : middle + 2]
    shift = (before - after) / (2 * (before - 2 * at + after))
    vertex = positions[middle] + shift * positions[1]
    depths = np.sqrt(np.maximum(values - (at - (before - after) * shift / 4), 0))
    found = np.append(vertex, np.interp([-1, 1], depths * np.sign(positions - vertex), positions))
    with np.errstate(divide="ignore"):
        return (heavy.mass - light.mass) / (span ** (1 - found.clip(0, 1)) - 1) - light.mass
