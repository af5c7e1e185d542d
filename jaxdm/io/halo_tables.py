"""A halo from a table of f₁(v) or of η(v_min), and the tables that are neither."""

import re

import numpy as np

from jaxdm.core.errors import InputError, warn
from jaxdm.io.curves import Curve
from jaxdm.io.quantities import DISTRIBUTION
from jaxdm.io.tables.table import Floats

_ETA = re.compile(
    r"(?<![a-z])eta(?![a-z])|η|^\W*g\W*(?:v|$)|inverse.(?:mean.)?(?:speed|velocity)"
    r"|(?:velocity|halo).integral",
    re.IGNORECASE,
)
_MIN_SPEED = re.compile(r"v[\W_]*(?:mathrm|text|rm)?\W*min|minim\w+.(?:speed|velocity)", re.I)
_GALACTIC = re.compile(r"galactic.(?:rest.)?frame|galactocentric|v[\W_]*gal", re.IGNORECASE)
_SPEED_RANGE = (5, 20_000)
"""Where a table of km/s may end. In units of c or v0 it ends below, in m/s above."""
_SMOOTHING = 0.02
"""The largest f₁(0), as a share of the peak, that is put down to the smoothing of a histogram."""
_NORM_TOLERANCE = 0.02
_GIVE_F1 = "Give f₁(v) = −v dη/dv, which may have any normalisation."


def speed_distribution(curve: Curve, value_unit: str | None) -> tuple[Floats, Floats]:
    """The corners of f₁ from a file's curve."""
    texts = [curve.axis_name, curve.value_name, *(note.text for note in curve.table.notes)]
    if any(map(_GALACTIC.search, texts)) and not re.search(r"(?i)\blab|earth", " ".join(texts)):
        warn(
            f"{curve.table.path} mentions the Galaxy's frame, but is read as speeds in the "
            "laboratory. Boost the distribution by the Earth's velocity first."
        )
    if _ETA.search(curve.value_name) or (
        _MIN_SPEED.search(curve.axis_name + curve.value_name)
        and not DISTRIBUTION.has_word(curve.value_name)
    ):
        return _from_eta(curve.place, *curve.line())
    curve = curve.as_density(value_unit)
    return checked_distribution(curve.place, *curve.line(), is_histogram=curve.edges is not None)


def checked_distribution(
    place: str, speeds: Floats, values: Floats, *, is_histogram: bool = False
) -> tuple[Floats, Floats]:
    """The table with f₁(0) = 0, unless its shape says that it is no distribution of speeds."""
    peak = values.max()
    if not _SPEED_RANGE[0] < speeds.max() < _SPEED_RANGE[1]:
        raise InputError(
            f"{place}: the speeds end at {speeds[-1]:g} km/s, which is no halo's. Give them in "
            'km/s, or set the option unit to "m/s" or "cm/s".'
        )
    is_long = len(values) > 3
    falls = np.all(np.diff(values) <= 0.01 * peak) and values[-1] < 0.9 * peak
    if is_long and values[0] > peak / 2 and (falls or speeds[0] < 0.15 * speeds[-1]):
        raise InputError(
            f"{place}: the values are near their largest at the lowest speed, as those of η(v_min) "
            "or of a distribution of velocities f(v) are, but not those of f₁(v). Call the column "
            "eta, or give f₁ = 4πv² f(v) for all speeds."
        )
    if is_long and max(values[0], values[-1]) > 0.1 * peak:
        end = 0 if values[0] > values[-1] else -1
        if speeds[end] > 0:
            warn(
                f"{place}: the table stops at {speeds[end]:g} km/s, where f₁ is still "
                f"{values[end] / peak:.0%} of its peak. It is taken as zero beyond, and the rest "
                "is scaled up to hold all WIMPs. Extend the table if the halo goes on."
            )
    # A histogram's first step cannot reach down to speed 0, where f₁ vanishes.
    at_rest = (speeds == 0) & (is_histogram | (values <= _SMOOTHING * peak))
    return speeds, np.where(at_rest, 0.0, values)


def _from_eta(place: str, speeds: Floats, eta: Floats) -> tuple[Floats, Floats]:
    """f₁ = −v dη/dv, which is linear wherever η is: the halo's η is the table's, interpolated."""
    found = f"{place}: this is a table of η(v_min)"
    if np.any(np.diff(speeds) == 0) or np.any(np.diff(eta) > 1e-3 * eta[0]) or not eta[0]:
        raise InputError(f"{found}, but it does not fall steadily. {_GIVE_F1}")
    if eta[-1] > 1e-4 * eta[0]:
        raise InputError(
            f"{found} that stops at {speeds[-1]:g} km/s, before it reaches zero. Extend it to the "
            "greatest speed."
        )
    if eta[-1] > 0:
        speeds, eta = np.append(speeds, 2 * speeds[-1] - speeds[-2]), np.append(eta, 0.0)
    eta = np.minimum.accumulate(eta)
    area = speeds[0] * eta[0] + np.trapezoid(eta, speeds)
    if abs(area - 1) > _NORM_TOLERANCE:
        raise InputError(
            f"{found}, whose integral over the speed must be 1, but is {area:.3g}. Give η in s/km "
            f"from near speed 0, with no other factor. Or else: {_GIVE_F1}"
        )
    corners = np.repeat(speeds, 2)[1:-1]
    return corners, corners * np.repeat((eta[:-1] - eta[1:]) / np.diff(speeds), 2)
