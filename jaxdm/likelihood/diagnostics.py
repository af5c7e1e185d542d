"""Whether a posterior can be trusted: its chains, and the ends of its priors."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from jaxdm.likelihood.nuts import MAX_TREE_DEPTH, Chain
from jaxdm.likelihood.priors import WIMP_PARAMETERS
from jaxdm.likelihood.problem import Problem

# R-hat, effective sample size and share of divergences: for a warning, and for a failed status.
_DOUBTFUL = 1.01, 400, 0.0
_FAILED = 1.05, 50, 0.02
# An end of a range matters if this share of the draws lies within a factor 2 of it, or within a
# twentieth of a narrow range.
_CROWDED = 0.02
# The share of the draws that may reach the greatest tree depth without a warning.
_DEEP = 0.01


@dataclass(frozen=True)
class Diagnostics:
    """R-hat and the bulk effective sample size by parameter, and divergences among all draws."""

    r_hat: dict[str, float]
    ess: dict[str, float]
    divergences: int
    draws: int
    at_max_depth: int = 0
    """The draws whose trajectory was cut short."""

    @property
    def worst_r_hat(self) -> float:
        return max(self.r_hat.values())

    @property
    def worst_ess(self) -> float:
        return min(self.ess.values())

    @property
    def failed(self) -> bool:
        return bool(self._complaints(*_FAILED))

    @property
    def complaints(self) -> list[str]:
        deep = (
            f"{self.at_max_depth} of {self.draws} draws reached the greatest tree depth, "
            f"{MAX_TREE_DEPTH}, so the chains explore slowly. Lower the target acceptance, take a "
            "longer warm-up, or narrow the priors."
        )
        return self._complaints(*_DOUBTFUL) + [deep] * (self.at_max_depth > _DEEP * self.draws)

    def _complaints(self, r_hat: float, ess: float, divergent_share: float) -> list[str]:
        checks = {
            f"The chains disagree: R-hat is {self.worst_r_hat:.3f}, and should be below {r_hat}. "
            "Take more draws, or narrow the priors to one solution.": self.worst_r_hat <= r_hat,
            f"The chains hold only {self.worst_ess:.0f} independent draws, and should hold {ess}. "
            "Take more draws.": self.worst_ess >= ess,
            f"{self.divergences} of {self.draws} draws diverged, so a part of the posterior may "
            "be missed. Raise the target acceptance, or narrow the priors.": (
                self.divergences <= divergent_share * self.draws
            ),
        }
        return [complaint for complaint, passed in checks.items() if not passed]


def diagnose(problem: Problem, chain: Chain) -> Diagnostics:
    r_hat, ess = {}, {}
    for name in (site.name for site in problem.setup.layout.sites if site.distribution != "Delta"):
        draws = np.asarray(chain.values[name])
        elements = np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0)
        r_hats, sizes = zip(*map(r_hat_and_ess, elements), strict=True)
        r_hat[name], ess[name] = max(r_hats), min(sizes)
    diverging = chain.statistics["diverging"]
    deepest = chain.statistics["tree_depth"] == MAX_TREE_DEPTH
    return Diagnostics(r_hat, ess, int(diverging.sum()), diverging.size, int(deepest.sum()))


def r_hat_and_ess(draws: ArrayLike) -> tuple[float, float]:
    """The rank-normalised split R-hat and the bulk effective sample size of [chain, draw].

    They are ArviZ's, which takes longer to import than a fit to run.
    """
    draws = np.asarray(draws)
    if np.any(np.ptp(draws, axis=1) == 0):  # a chain that never moved
        return np.inf, 0.0
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk, tails = _normal_scores(split), _normal_scores(np.abs(split - np.median(split)))
    ess, most = float(effective_sample_size(bulk)), split.size * np.log10(split.size)
    return float(max(gelman_rubin(bulk), gelman_rubin(tails))), ess if 0 < ess < most else most


def _normal_scores(draws: NDArray) -> NDArray:
    _, index, ties = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - (ties - 1) / 2)[index].reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def crowded_edges(problem: Problem, chain: Chain) -> list[tuple[str, str, float]]:
    """The parameter, "lower" or "upper" and the value of each end that the draws pile against.

    An end at zero is physical, and does not count.
    """
    layout, crowded = problem.setup.layout, []
    ends = layout.split(layout.box.lower), layout.split(layout.box.upper)
    for site in layout.sites:
        if site.shape or site.distribution not in ("Uniform", "LogUniform"):
            continue
        low, high = (float(end[site.name]) for end in ends)
        to_value = np.exp if site.chart == "log" else np.asarray
        margin = (high - low) / 20
        if site.name in WIMP_PARAMETERS:
            margin = min(np.log(2), 2 * margin)
        draws = np.asarray(chain.values[site.name])
        for side, end, near in (
            ("lower", low, draws < to_value(low + margin)),
            ("upper", high, draws > to_value(high - margin)),
        ):
            is_zero = site.chart == "linear" and abs(end) < 1e-6 * margin
            if near.mean() > _CROWDED and not is_zero:
                crowded.append((site.name, side, float(to_value(end))))
    return crowded
