"""The exclusion plot."""

import textwrap
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from jaxdm.core.errors import InputError
from jaxdm.core.validation import Numbers
from jaxdm.limits.results import ExpectedLimits, UpperLimits, require_own_band
from jaxdm.physics.interactions import SpinIndependent
from jaxdm.plots.figures import (
    COLOURS,
    MASS_LABEL,
    axes_or_new,
    plain_label,
    plain_mass_ticks,
)

_DECADES_SHOWN = 7
_LABEL_WIDTH = 64
_BANDS = (("68", "#7FC97F"), ("95", "#FFE680"))
_CROSS_SECTION_LABEL = r"Cross section per nucleon [cm$^2$]"


def plot_limits(
    limits: UpperLimits | ExpectedLimits,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    expected: ExpectedLimits | None = None,
    overlays: Mapping[str, tuple[Numbers, Numbers]] | None = None,
) -> Axes:
    """A limit against the mass. Pass ``ax`` again to add another.

    Args:
        limits: one run's limits, shaded on the excluded side if there is no band; or a band alone.
        ax: by default a new figure's.
        label: the name of the data.
        expected: the median and the 68% and 95% bands to draw behind the limit. They must
            have its method, confidence, interaction and halo.
        overlays: other curves by name, each as masses in GeV and cross sections in cm², such as
            ``jaxdm.io.limit_table.read_limit_curve`` gives.
    """
    if isinstance(limits, UpperLimits) and np.ndim(limits.cross_section) > 1:
        raise InputError("A plot shows one run, not a batch. Pick one first: limits[0].")
    if expected is not None:
        require_own_band(limits, expected)
    if ax is None:
        _, ax = plt.subplots(figsize=(5.6, 4.8), layout="constrained")
    ax = axes_or_new(ax)
    is_first = not ax.lines
    ax.set(xscale="log", yscale="log", xlabel=MASS_LABEL, ylabel=_CROSS_SECTION_LABEL)
    # The title names the first curve's interaction, and a label any other.
    interaction = _wrapped(plain_label(limits.interaction), _LABEL_WIDTH - 8)
    if is_first:
        ax.set_title(interaction, loc="left", fontsize="medium")
    name = limits.description if label is None else f"{label}: {limits.description}"
    if interaction != (ax.get_title("left") or str(SpinIndependent())):
        name += f", {limits.interaction}"
    if isinstance(limits, ExpectedLimits):
        expected = limits
    if np.isnan(
        limits.limits if isinstance(limits, ExpectedLimits) else limits.cross_section
    ).all():
        ax.text(0.5, 0.5, "No mass is within reach", ha="center", transform=ax.transAxes)
        return ax
    if isinstance(limits, UpperLimits):
        _draw_observed(ax, limits, name, has_band=expected is not None)
    if expected is not None:
        _draw_expected(ax, expected, name if expected is limits else "median expected")
    _draw_overlays(ax, overlays or {})
    plain_mass_ticks(ax)
    _frame_curves(ax)
    _add_legend(ax)
    return ax


def _wrapped(label: str, width: int) -> str:
    return textwrap.fill(label, width, break_on_hyphens=False)


def _by_mass(masses: NDArray, *curves: NDArray) -> list[NDArray]:
    return [own[np.argsort(masses)] for own in (masses, *curves)]


def _next_colour(ax: Axes) -> str:
    used = [line.get_color() for line in ax.lines]
    return min(COLOURS[:-1], key=used.count)


def _draw_observed(ax: Axes, limits: UpperLimits, name: str, *, has_band: bool) -> None:
    masses, curve = _by_mass(limits.masses, limits.cross_section)
    colour = "black" if has_band else _next_colour(ax)
    marker = "o" if np.isfinite(curve).sum() < 12 else ""
    ax.plot(masses, curve, color=colour, marker=marker, markersize=4, label=plain_label(name))
    if not has_band:
        ax.fill_between(masses, curve, np.maximum(curve, 1.0), color=colour, alpha=0.12, lw=0)
    if limits.unconstrained is not None and limits.power_constrained.any():
        raw = _by_mass(limits.masses, limits.unconstrained)
        ax.plot(*raw, color=colour, lw=0.8, ls="-.", label="before the power constraint")
    if limits.lower is not None and np.any(limits.lower > 0):
        lower = _by_mass(limits.masses, np.where(limits.lower > 0, limits.lower, np.nan))
        ax.plot(*lower, color=colour, lw=0.8, marker="^", ms=3, label="lower end of the interval")


def _draw_expected(ax: Axes, expected: ExpectedLimits, name: str) -> None:
    masses, columns = expected.masses, expected.columns()
    ax.plot(
        *_by_mass(masses, expected.median), color="black", ls="--", lw=1, label=plain_label(name)
    )
    for layer, (share, colour) in enumerate(_BANDS):
        x, low, high = _by_mass(masses, columns[f"lower_{share}"], columns[f"upper_{share}"])
        ax.fill_between(x, low, high, color=colour, lw=0, zorder=-layer, label=f"{share}% expected")
    if expected.discovery is not None:
        reach = _by_mass(masses, expected.discovery)
        ax.plot(*reach, color="dimgrey", ls=":", lw=1.2, label="3σ discovery reach")


def _draw_overlays(ax: Axes, overlays: Mapping[str, tuple[Numbers, Numbers]]) -> None:
    """They are seen over the masses of the limits, however far they run."""
    ax.set_xmargin(0.02)
    shown = ax.get_xlim()
    for name, curve in overlays.items():
        ax.plot(*curve, color=_next_colour(ax), lw=1.2, label=plain_label(name))
    if overlays:
        ax.set_xlim(shown)


def _frame_curves(ax: Axes) -> None:
    """Show each curve's lowest part, as a limit rises without bound toward the lightest mass."""
    left, right = ax.get_xlim()
    drawn = [line.get_xydata() for line in ax.lines]
    drawn += [
        path.vertices for band in ax.collections if band.zorder <= 0 for path in band.get_paths()
    ]
    curves = [
        y[(x >= left) & (x <= right) & (y > 0) & (y < np.inf)] for x, y in map(np.transpose, drawn)
    ]
    curves = [own for own in curves if own.size]
    top = max(min(own.max(), own.min() * 10**_DECADES_SHOWN) for own in curves)
    ax.set_ylim(min(own.min() for own in curves) / 2, top * 3)


def _add_legend(ax: Axes) -> None:
    """Below the axes, where it can cover no curve."""
    handles, labels = ax.get_legend_handles_labels()
    columns = 1 if len(labels) <= 3 else 2
    place: Any = {"loc": "upper center", "bbox_to_anchor": (0.45, -0.17), "ncols": columns}
    room = min(1.15 * ax.bbox.width, 0.9 * ax.figure.bbox.width)
    for width in range(_LABEL_WIDTH, 15, -4):
        wrapped = [_wrapped(label, width) for label in labels]
        legend = ax.legend(handles, wrapped, frameon=False, fontsize="small", **place)
        if legend.get_window_extent().width < room:
            break
