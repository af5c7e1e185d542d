"""Whole counts in bins, from a curve that may give centres, or counts per keV."""

import re

import numpy as np

from jaxdm.core.errors import InputError, warn
from jaxdm.io.bins import even_edges, is_even
from jaxdm.io.curves import GIVE_EDGES, Curve
from jaxdm.io.quantities import RATE, has_word
from jaxdm.io.tables.table import Floats
from jaxdm.io.units import ENERGY_UNITS

_PER_EXPOSURE = re.compile(
    r"(?<![a-z])(?:kg|g|t|tonnes?|ton|d|days?|(?<=[/ ])y|yr|years?|s|hz|"
    r"dru|a\.u|arb|normali[sz]ed)(?![a-z])",
    re.IGNORECASE,
)
_PER_ENERGY = re.compile(r"(?:/|per)[\s_(]*(\d*\.?\d*)\s*([kMm]?eV)")
_RENAME = "If they are lower or upper edges, call the column E_low or E_high."


def bin_edges(curve: Curve) -> Floats:
    edges = _around_centres(curve) if curve.edges is None else curve.edges
    is_guessed = curve.edges is None or curve.has_widths
    if is_guessed and curve.points is not None and is_even(np.diff(edges)):
        in_widths = curve.points[0] / (edges[1] - edges[0])
        is_named = has_word(curve.axis_name, "cent(?:re|er)s?|mid|middle|midpoint")
        if abs(in_widths - round(in_widths)) < 1e-6 and not is_named:
            warn(
                f"{curve.place}: the energies are taken as the centres of bins from {edges[0]:g} "
                f"to {edges[-1]:g} keV. {_RENAME} Calling it E_centre confirms them."
            )
    if curve.unfit_widths:
        warn(
            f"{curve.place}: bins as wide as {curve.unfit_widths!r} would overlap or leave gaps, "
            f"so each is taken as {edges[1] - edges[0]:g} keV wide. If that column is the bins' "
            "width, check its unit and list the empty bins too; if not, rename it."
        )
    return edges


def _around_centres(curve: Curve) -> Floats:
    assert curve.points is not None
    edges = even_edges(curve.points)
    if edges is None:
        raise InputError(
            f"{curve.place}: the energies are unevenly spaced, so the bins are not known. "
            f"{GIVE_EDGES} List the empty bins too."
        )
    if edges[0] < 0:
        raise InputError(
            f"{curve.place}: as centres, the energies put the first bin below zero. {_RENAME}"
        )
    return edges


def bin_counts(curve: Curve, edges: Floats, value_unit: str | None) -> Floats:
    """The events in each bin. Only ``value_unit`` lets through counts that are not whole."""
    name, counts = curve.value_name, curve.values
    if value_unit is None and (RATE.has_word(name) or _PER_EXPOSURE.search(name)):
        raise InputError(
            f"{curve.place}: the column {name!r} is a rate, but a likelihood needs the events "
            "that were counted. Multiply it by the exposure, the bins' widths and any efficiency "
            'that was divided out. If these are counts, set the option value_unit to "per bin".'
        )
    slack = np.full(len(counts), 1e-6)
    if curve.is_per_bin(value_unit) is False:
        stated = _PER_ENERGY.search(name) if value_unit is None else None
        step = float(stated[1] or 1) * float(ENERGY_UNITS.size(stated[2])) if stated else 1.0
        counts = counts * np.diff(edges) / step
        slack = np.minimum(0.005 * counts + 1e-6, 0.1)  # the density was rounded for print
    whole = np.round(counts)
    if np.all(abs(counts - whole) <= slack):
        return whole
    if value_unit is None:
        first = int(np.argmax(abs(counts - whole) > slack))
        raise InputError(
            f"{curve.place}: the bin from {edges[first]:g} keV holds {counts[first]:g} events, "
            "which is no whole number. A scaled, corrected or background-subtracted spectrum has "
            "no Poisson errors: give the events that were counted. For expected counts, set the "
            'option value_unit to "per bin" or "per keV".'
        )
    return counts
