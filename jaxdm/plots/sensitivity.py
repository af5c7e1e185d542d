"""A result against the assumed background fraction."""

import numpy as np
from matplotlib.axes import Axes

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.estimate import Estimate
from jaxdm.estimators.sensitivity import Sensitivity
from jaxdm.plots.figures import COLOURS, MASS_LABEL, axes_or_new, cross_section_label, wrapped_label
from jaxdm.plots.legends import legend_below

_QUANTITIES = ("mass", "fp2", "cross_section")
_LABELS = {"mass": MASS_LABEL, "fp2": r"Coupling $|f_\mathrm{p}|^2$ [GeV$^{-4}$]"}


def plot_sensitivity(
    scan: Sensitivity, ax: Axes | None = None, *, quantity: str = "fp2", dataset: int = -1
) -> Axes:
    """``"mass"``, or one data set's ``"fp2"`` or ``"cross_section"``, with a band for each shape.

    An open interval runs off the plot, and a point with no value is left out.
    """
    estimate, ax = _chosen(scan, quantity, dataset), axes_or_new(ax)
    order = np.argsort(scan.fractions)
    percent = 100 * scan.fractions[order]
    numbers = np.array([estimate.value, estimate.lower, estimate.upper])[..., order]
    shown = numbers[np.isfinite(numbers) & (numbers > 0)]
    bottom, top = (shown.min() / 1.3, shown.max() * 1.3) if shown.size else (1, 10)
    if not shown.size:
        ax.text(0.5, 0.5, "No point has a result", ha="center", transform=ax.transAxes)
    for index, shape in enumerate(scan.shapes):
        colour, (value, *band) = COLOURS[index % len(COLOURS)], numbers[:, index]
        ax.plot(percent, value, "o-", markersize=3.5, color=colour, label=wrapped_label(shape, 40))
        ax.fill_between(percent, *np.clip(band, bottom, top), color=colour, alpha=0.15, linewidth=0)
    label = _LABELS.get(quantity, cross_section_label(scan.interaction)) + (
        "" if quantity == "mass" else f", {scan.distinct[0 if scan.is_joint else dataset][1]}"
    )
    ax.set(xlabel="Assumed background [% of the events]", ylabel=label, xmargin=0.02)
    ax.set(yscale="log" if top > 20 * bottom else "linear", ylim=(bottom, top))
    ax.set_title(scan.interaction, fontsize="small")
    legend_below(ax)
    return ax


def _chosen(scan: Sensitivity, quantity: str, dataset: int) -> Estimate:
    if quantity not in _QUANTITIES:
        raise unknown_name("quantity", quantity, _QUANTITIES)
    if quantity == "fp2" and not scan.couplings:
        raise InputError(f'There is no |f_p|² for {scan.interaction}. Draw "cross_section".')
    if quantity != "mass":
        return (scan.couplings if quantity == "fp2" else scan.cross_sections)[dataset]
    if scan.mass is None:
        raise InputError('This scan was given its mass. Draw "fp2" or "cross_section".')
    return scan.mass
