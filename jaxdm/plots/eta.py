"""The halo as each data set sees it: where the bands overlap, they should agree."""

import numpy as np
from matplotlib.axes import Axes

from jaxdm.estimators.eta_band import EtaBands
from jaxdm.physics.halos import Halo, checked_halo
from jaxdm.plots.figures import COLOURS, axes_or_new, wrapped_label
from jaxdm.plots.legends import legend_below

_DECADES = 3


def plot_eta(
    result: EtaBands,
    ax: Axes | None = None,
    *,
    halo: Halo | None = None,
    cross_section: float | None = None,
) -> Axes:
    """The 1σ band of σ η(v_min) from each data set, and the line of all together.

    With a ``cross_section`` in cm², the ``halo`` (by default the standard one) is drawn too.
    """
    ax, joint = axes_or_new(ax), result.joint
    for index, (name, band) in enumerate(result.datasets.items()):
        colour, bounds = (
            COLOURS[index % len(COLOURS)],
            (band.value - band.error, band.value + band.error),
        )
        ax.fill_between(
            band.speeds, *bounds, color=colour, alpha=0.35, lw=0, label=wrapped_label(name, 40)
        )
    ax.plot(joint.speeds, joint.value, color="0.1", linewidth=1.4, label="all together")
    for sign in (-1, 1):
        ax.plot(joint.speeds, joint.value + sign * joint.error, color="0.1", linewidth=0.6)
    if cross_section is not None:
        curve = cross_section * checked_halo(halo).eta(joint.speeds)
        ax.plot(joint.speeds, curve, "--", color="0.4", linewidth=1.2, label="halo")
    top = 2 * max(np.max(band.value) for band in (joint, *result.datasets.values()))
    ax.set(
        yscale="log",
        ylim=(top / 10**_DECADES, top),
        xlim=(0, 1.05 * joint.speeds[-1]),
        xlabel=r"Minimum speed $v_\mathrm{min}$ [km/s]",
        ylabel=r"$\sigma\,\eta(v_\mathrm{min})$ [cm$^2$ s/km]",
    )
    ax.set_title(f"At {result.mass:.3g} GeV, {result.interaction}", fontsize="small", wrap=True)
    legend_below(ax)
    return ax
