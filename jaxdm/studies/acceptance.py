"""The largest background fraction that a set-up can bear."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.validation import positive, probability
from jaxdm.studies.results import QUANTITIES, USUAL_QUANTITY, checked_quantity

CRITERIA = {
    "band": "the median interval holds the truth",
    "deviation": "the median is within {limit:g} of the truth, relatively",
    "coverage": "the interval holds the truth in at least {limit:g} of the toys",
}
_DEFAULT_LIMITS = {"deviation": 0.1, "coverage": 0.5}
# Past this share of failed toys, the medians describe only a minority.
_MOST_FAILED = 0.5

Criterion = str | Callable[[xr.Dataset], xr.DataArray]


def acceptable_background(
    result: xr.Dataset,
    criterion: Criterion = "band",
    limit: float | None = None,
    quantity: str = USUAL_QUANTITY,
) -> xr.DataArray:
    """The largest fraction of the grid that passes, along with all smaller ones; else NaN.

    By a named criterion, no point passes at which most toys failed.

    Args:
        criterion: ``"band"``, as in arXiv:1103.4049: the two bounds' medians enclose the truth;
            ``"deviation"``: the median is off by at most ``limit`` (default 0.1);
            ``"coverage"``: the coverage is at least ``limit`` (default 0.5);
            or a function from the result to an array of true and false.
        quantity: ``"fp"``, ``"fp2"``, ``"cross_section"``, ``"visible_cross_section"`` or
            ``"mass"``. By default the visible cross section if the result has one, and else |f_p|
            or, for an interaction without it, the cross section.
    """
    if "background_fraction" not in getattr(result, "dims", ()):
        raise InputError("Give a study's result that still has its background_fraction axis.")
    result = result.sortby("background_fraction")
    if callable(criterion):
        passes, rule = _checked_verdict(criterion(result), limit), "a function of the user's"
    else:
        limit = checked_limit(criterion, limit, quantity)
        quantity = checked_quantity(result, quantity)
        passes = _passes(result, criterion, limit, quantity)
        passes = passes & (result[f"{quantity}_failed"] <= _MOST_FAILED)
        rule = f"{quantity}: {CRITERIA[criterion].format(limit=limit)}"
    unbroken = (~passes).cumsum("background_fraction") == 0
    largest = xr.where(unbroken, result.background_fraction, -1.0).max("background_fraction")
    largest = largest.where(largest >= 0, np.nan).rename("acceptable_background")
    return largest.drop_attrs(deep=False).assign_attrs(criterion=rule, units="1")


def _checked_verdict(passes: object, limit: float | None) -> xr.DataArray:
    if limit is not None:
        raise InputError("A criterion that is a function has no limit. Put it in the function.")
    if not (
        isinstance(passes, xr.DataArray)
        and passes.dtype == bool
        and "background_fraction" in passes.dims
    ):
        raise InputError(
            "The criterion must give true or false for each background fraction, as does "
            "lambda result: result.mass_coverage > 0.6."
        )
    return passes


def checked_limit(criterion: str, limit: float | None, quantity: str) -> float:
    if criterion not in CRITERIA:
        raise unknown_name("criterion", criterion, CRITERIA)
    if quantity not in QUANTITIES:
        raise unknown_name("quantity", quantity, QUANTITIES)
    if limit is None:
        return _DEFAULT_LIMITS.get(criterion, 0.0)
    if criterion == "band":
        raise InputError('The "band" criterion has no limit. Choose "deviation" or "coverage".')
    return (probability if criterion == "coverage" else positive)("The criterion's limit", limit)


def _passes(result: xr.Dataset, criterion: str, limit: float, quantity: str) -> xr.DataArray:
    if criterion == "deviation":
        return abs(result[f"{quantity}_deviation"]) <= limit
    if criterion == "coverage":
        return result[f"{quantity}_coverage"] >= limit
    truth = result[f"{quantity}_true"]
    return (result[f"{quantity}_lower"] <= truth) & (result[f"{quantity}_upper"] >= truth)
