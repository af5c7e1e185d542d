"""The choice of a mass method, checked once and then applied to one run at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.estimate import ONE_SIGMA, Status, first_failure
from jaxdm.core.validation import Numbers, positive, probability, whole_number
from jaxdm.estimators.chi_square_mass import chi_square_mass
from jaxdm.estimators.mass_fit import MassFit
from jaxdm.estimators.moments import Probe
from jaxdm.estimators.pair import Cutoffs, Pair, Probes
from jaxdm.estimators.ratio_mass import ratio_mass
from jaxdm.estimators.score_mass import score_mass
from jaxdm.experiment.dataset import Dataset

METHODS = ("chi2", "moment", "rate", "score")
_HIGHEST_ORDER = 6


@dataclass(frozen=True)
class MassMethod:
    """Everything about a mass estimate that is fixed when it is compiled."""

    name: str = "chi2"
    order: int = 1
    max_order: int = 2
    matching: str = "algorithmic"
    confidence: float = ONE_SIGMA

    def fit(self, datasets: Sequence[Dataset], matching_mass: Numbers = None) -> MassFit:
        if self.name == "score":
            return score_mass(datasets, self.confidence)
        scanned = self.matching in ("algorithmic", "lighter")
        highest = max(
            self.max_order if scanned or self.name == "chi2" else 0,
            self.order if self.name == "moment" else 0,
        )
        pair = Pair(datasets, highest, scanned=scanned, heavy_fixed=self.matching == "lighter")
        cutoffs, failed_input, failed_search = self._cutoffs(pair, matching_mass)
        probe: Probe = self.order if self.name == "moment" else "rate"
        # The χ² that picks the cut-offs needs both first bins, even if the method does not.
        probes = self._all_probes if scanned or self.name == "chi2" else (probe,)
        status = first_failure(
            (failed_input, Status.INVALID_INPUT),
            *pair.statuses(cutoffs, probes),
            (failed_search, Status.SINGULAR_COVARIANCE),
        )
        if self.name == "chi2":
            return chi_square_mass(pair, probes, cutoffs, status, self.confidence)
        return ratio_mass(pair, probe, cutoffs, status, self.confidence)

    @property
    def _all_probes(self) -> Probes:
        return (-1, "rate", *range(1, self.max_order + 1))

    def _cutoffs(self, pair: Pair, matching_mass: Numbers) -> tuple[Cutoffs, Numbers, Numbers]:
        """The cut-offs, whether the given mass is invalid, and whether the search found none."""
        if self.matching == "none":
            return pair.own_cutoffs(), False, False
        if self.matching == "at-mass":
            cutoffs = pair.matched_cutoffs(pair.axis.position(matching_mass))
            return cutoffs, ~(matching_mass > 0), False
        position = pair.best_matched_position(self._all_probes)
        return pair.matched_cutoffs(position), False, jnp.isnan(position)


def checked_method(
    method: str, order: int | None, max_order: int, matching: Any, confidence: float
) -> tuple[MassMethod, Numbers]:
    """The method, and the mass at which to match the cut-offs if one is given."""
    if method not in METHODS:
        raise unknown_name("mass method", method, METHODS)
    if order is not None and method != "moment":
        raise InputError(f'order applies to method="moment" only, not to {method!r}. Leave it out.')
    matching_mass = None
    if not isinstance(matching, str):
        matching_mass = positive("The mass (GeV) for matching cut-offs", matching, scalar=False)
        matching = "at-mass"
    elif matching not in ("algorithmic", "lighter", "none"):
        raise InputError(
            f'matching must be "algorithmic", "lighter", "none" or a mass, not {matching!r}.'
        )
    if method == "score" and matching_mass is not None:
        raise InputError("The score method needs no matching of cut-offs. Leave matching out.")
    checked = MassMethod(
        method,
        checked_order(1 if order is None else order),
        checked_order(whole_number("max_order", max_order, minimum=1)),
        matching,
        probability("The confidence", confidence),
    )
    return checked, matching_mass


def checked_order(order: int) -> int:
    order = whole_number("A moment's order", order, minimum=-1)
    if order == 0 or order > _HIGHEST_ORDER:
        raise InputError(f"A moment's order must be -1, or 1 to {_HIGHEST_ORDER}, not {order}.")
    return order
