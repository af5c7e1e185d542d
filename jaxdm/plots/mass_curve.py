"""The curve from which a method takes the mass: χ², or the score z."""

import numpy as np
from matplotlib.axes import Axes

from jaxdm.core.errors import InputError
from jaxdm.core.estimate import sigmas
from jaxdm.estimators.mass import MassCurve
from jaxdm.plots.figures import COLOURS, MASS_LABEL, axes_or_new


def plot_mass_curve(curve: MassCurve, ax: Axes | None = None) -> Axes:
    """The statistic against the trial mass, with its accepted band and the interval shaded."""
    if np.ndim(curve.values) != 1:
        raise InputError(
            "This draws the curve of one run. Pick it first: mass_curve(si[0], ge[0])."
        )
    ax, estimate = axes_or_new(ax), curve.estimate
    masses, values = np.asarray(curve.masses), np.asarray(curve.values)
    limit, is_score = sigmas(estimate.confidence), curve.statistic == "z"
    colour = COLOURS[0 if is_score else 1]
    if is_score:
        ax.set(ylabel="$z$", ylim=(-limit - 4, limit + 4))
        levels = [-limit, limit]
    else:
        lowest = values[np.isfinite(values)].min() if np.isfinite(values).any() else 0.0
        ax.set(ylabel=r"$\chi^2$", ylim=(max(0, lowest - 1), lowest + limit**2 + 10))
        levels = [lowest + limit**2]
    for level in levels:
        ax.axhline(level, color="0.4", linestyle=":", linewidth=1)
    ax.plot(masses, values, color=colour)
    ends = np.clip([estimate.lower, estimate.upper], masses.min(), masses.max())
    if np.isfinite(ends).all():
        ax.axvspan(*ends, color=colour, alpha=0.12, linewidth=0)
    if np.isfinite(estimate.value):
        ax.axvline(float(estimate.value), color=colour, linestyle="--", linewidth=1)
    ax.set(xscale="log", xlabel=MASS_LABEL, xlim=(masses.min(), masses.max()))
    ax.set_title(
        f"{estimate.method} mass in GeV: {estimate}\n{curve.interaction}", fontsize="small"
    )
    return ax
