"""The exclusion plot."""

import numpy as np
from matplotlib.axes import Axes

from jaxdm.limits.exclusion import UpperLimits
from jaxdm.plots.figures import (
    COLOURS,
    CROSS_SECTION_LABEL,
    MASS_LABEL,
    axes_or_new,
    plain_label,
    plain_mass_ticks,
)

_DECADES_SHOWN = 7


def plot_limits(limits: UpperLimits, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """The limit against mass, shaded on the excluded side. Pass ``ax`` again to add another."""
    ax = axes_or_new(ax)
    ax.set(xscale="log", yscale="log", xlabel=MASS_LABEL, ylabel=CROSS_SECTION_LABEL)
    order = np.argsort(limits.masses)
    masses, cross_sections = limits.masses[order], limits.cross_section[order]
    name = limits.description if label is None else f"{label}: {limits.description}"
    if np.isnan(cross_sections).all():
        ax.text(0.5, 0.5, "No mass is within reach", ha="center", transform=ax.transAxes)
        return ax
    colour = COLOURS[len(ax.lines) % len(COLOURS)]
    marker = "o" if np.isfinite(cross_sections).sum() < 12 else ""
    ax.plot(
        masses, cross_sections, color=colour, marker=marker, markersize=4, label=plain_label(name)
    )
    _frame_curves(ax)
    ceiling = np.maximum(cross_sections, 1.0)
    ax.fill_between(masses, cross_sections, ceiling, color=colour, alpha=0.12, linewidth=0)
    plain_mass_ticks(ax)
    ax.legend(frameon=False, fontsize="small", loc="upper right")
    return ax


def _frame_curves(ax: Axes) -> None:
    """Show each curve's lowest part: toward the lightest mass a limit rises without bound."""
    curves = [np.asarray(line.get_ydata(), float) for line in ax.lines]
    bottom = min(np.nanmin(curve) for curve in curves)
    top = max(min(np.nanmax(curve), np.nanmin(curve) * 10**_DECADES_SHOWN) for curve in curves)
    ax.set_ylim(bottom / 3, top * 10)
