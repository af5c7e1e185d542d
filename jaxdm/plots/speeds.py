"""The reconstructed speed distribution, with the targets overlaid."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.estimators.speed_distribution import SpeedDistribution
from jaxdm.physics.halos import Halo, checked_halo
from jaxdm.plots.figures import COLOURS, SPEED_LABEL, axes_or_new, wrapped_label
from jaxdm.plots.legends import legend_below

_LABELS = {
    "f1": (SPEED_LABEL, r"$f_1(v)$ [$10^{-3}$ s/km]"),
    "eta": (r"Minimum speed $v_\mathrm{min}$ [km/s]", r"$\eta(v_\mathrm{min})$ [$10^{-3}$ s/km]"),
}
_MARKERS = "osD^v"


def plot_speeds(
    results: SpeedDistribution | Mapping[str, SpeedDistribution],
    ax: Axes | None = None,
    *,
    quantity: str = "f1",
    halo: Halo | None = None,
) -> Axes:
    """``"f1"`` or ``"eta"`` with 1σ errors, for one result or several by name.

    Horizontal bars span the bins. A ``halo`` is drawn as it is, so points from a data set with a
    threshold, which are normalised to the WIMPs seen, lie above it.
    """
    if quantity not in _LABELS:
        raise unknown_name("quantity", quantity, _LABELS)
    named = results if isinstance(results, Mapping) else {"reconstructed": results}
    if any(np.ndim(result.f1) != 1 for result in named.values()):
        raise InputError("This draws one run, not a batch. Pick it first: result[0].")
    ax = axes_or_new(ax)
    if halo is not None:
        speeds = np.linspace(0, float(checked_halo(halo).max_speed), 400)
        curve = halo.speed_distribution(speeds) if quantity == "f1" else halo.eta(speeds)
        ax.plot(speeds, 1e3 * curve, color="0.2", linewidth=1.2, label="halo")
    for name, result in named.items():
        index = len(ax.containers)
        speeds, edges = np.asarray(result.speeds), np.asarray(result.speed_edges)
        ax.errorbar(
            speeds,
            1e3 * getattr(result, quantity),
            yerr=1e3 * getattr(result, f"{quantity}_error"),
            xerr=np.abs([speeds - edges[:-1], edges[1:] - speeds]),
            fmt=_MARKERS[index % len(_MARKERS)],
            color=COLOURS[index % len(COLOURS)],
            markersize=4,
            elinewidth=1,
            label=wrapped_label(name, 40),
        )
    if not any(np.isfinite(result.f1).any() for result in named.values()):
        ax.text(0.5, 0.5, "No bin has a result", ha="center", transform=ax.transAxes)
    ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    ax.set(xlabel=_LABELS[quantity][0], ylabel=_LABELS[quantity][1])
    ax.set_xlim(0, None, auto=None)
    ax.set_title(", ".join({own.interaction for own in named.values()}), fontsize="small")
    legend_below(ax)
    return ax
