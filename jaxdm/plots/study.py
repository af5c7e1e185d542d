"""A study's medians against the true mass."""

import itertools
import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.plots.figures import COLOURS, MASS_LABEL, axes_or_new, plain_mass_ticks, wrapped_label
from jaxdm.studies.results import USUAL_QUANTITY, checked_quantity, interaction_of

MAX_PANELS = 24
_SYMBOLS = {
    "mass": r"$m_\chi$",
    "fp": r"$|f_\mathrm{p}|$",
    "fp2": r"$|f_\mathrm{p}|^2$",
    "cross_section": r"$\sigma$",
    "visible_cross_section": r"Visible $\sigma$",
}
_DRAWN_AXES = ("background_fraction", "mass")
_LINE_STYLES = ("-", "--", ":", "-.")
_HIGHEST_SHOWN = 4.0
_LEGEND: dict[str, Any] = {
    "title": "Background",
    "frameon": False,
    "fontsize": "small",
    "title_fontsize": "small",
}


def plot_study(
    result: xr.Dataset, quantity: str = USUAL_QUANTITY, ax: Axes | None = None, **selection: Any
) -> Axes:
    """The median over the truth, in a band between the medians of the bounds.

    There is a line for each background fraction. An open band runs off the top.

    Args:
        quantity: as for ``acceptable_background``, with the same default.
        selection: one label for each other axis that has several, such as ``estimator="score"``.
    """
    quantity = checked_quantity(result, quantity)
    ax = _draw(_selected(_ratios(result, quantity), selection), quantity, ax)
    ax.set_title(wrapped_label(interaction_of(result), 60), fontsize="small")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), **_LEGEND)
    return ax


def _draw(ratios: xr.DataArray, quantity: str, ax: Axes | None) -> Axes:
    ax = axes_or_new(ax)
    finite = ratios.values[np.isfinite(ratios.values)]
    top = 1.05 * max(1.0, min(finite.max(initial=1.0), _HIGHEST_SHOWN), _highest_median(ratios))
    ax.axhline(1.0, color="0.4", linewidth=0.8)
    masses = ratios["mass"].values
    styles = itertools.cycle(itertools.product(_LINE_STYLES, COLOURS))
    for fraction in ratios["background_fraction"].values:
        style, colour = next(styles)
        median, lower, upper = ratios.sel(background_fraction=fraction).values
        label = f"{100 * fraction:.3g}%"
        ax.plot(masses, median, style, color=colour, marker="o", markersize=3, label=label)
        band = np.minimum([lower, upper], 10 * top)
        ax.fill_between(masses, *band, color=colour, alpha=0.07, linewidth=0)
        ax.plot(masses, band.T, style, color=colour, linewidth=0.5, alpha=0.6)
        if len(masses) == 1:
            ax.vlines(masses, *band, color=colour, alpha=0.4)
    ax.set(xscale="log", xlabel=f"True {MASS_LABEL}", ylabel=f"{_SYMBOLS[quantity]}: median / true")
    plain_mass_ticks(ax)
    ax.set_ylim(max(0.0, finite.min(initial=1.0) - 0.05 * top), top)
    return ax


def plot_study_panels(result: xr.Dataset, quantity: str = USUAL_QUANTITY) -> Figure:
    """``plot_study`` for every combination of the other axes."""
    quantity = checked_quantity(result, quantity)
    ratios = _ratios(result, quantity)
    others = _other_axes(ratios)
    panels = list(itertools.product(*(ratios[name].values.tolist() for name in others)))
    require_few_panels(len(panels))
    columns = math.ceil(math.sqrt(len(panels)))
    rows = math.ceil(len(panels) / columns)
    figure = plt.figure(figsize=(4.6 * columns + 1, 3.7 * rows), layout="constrained")
    for index, labels in enumerate(panels):
        selection = dict(zip(others, labels, strict=True))
        ax = figure.add_subplot(rows, columns, index + 1)
        _draw(_selected(ratios, selection), quantity, ax)
        title = ", ".join(f"{name} {label}" for name, label in selection.items())
        ax.set_title(wrapped_label(title, 55), fontsize="small")
    figure.suptitle(wrapped_label(interaction_of(result), 50 * columns), fontsize="medium")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", **_LEGEND)
    return figure


def require_few_panels(panels: int) -> None:
    if panels > MAX_PANELS:
        raise InputError(
            f"The plot would have {panels:,} panels, past the limit of {MAX_PANELS}. Draw a part "
            "of the result with jaxdm.plots.study.plot_study."
        )


def _ratios(result: xr.Dataset, quantity: str) -> xr.DataArray:
    names = [f"{quantity}_{part}" for part in ("median", "lower", "upper")]
    return result[names].to_dataarray("part") / result[f"{quantity}_true"]


def _other_axes(ratios: xr.DataArray) -> list[str]:
    drawn = ("part", *_DRAWN_AXES)
    return [str(name) for name, size in ratios.sizes.items() if size > 1 and name not in drawn]


def _selected(ratios: xr.DataArray, selection: dict[str, Any]) -> xr.DataArray:
    """By (median, lower, upper), background fraction and mass."""
    for name, label in selection.items():
        if name not in ratios.dims:
            raise unknown_name("axis", name, map(str, ratios.dims[1:]))
        try:
            ratios = ratios.sel({name: label})
        except (KeyError, ValueError):
            raise unknown_name(name, label, map(str, ratios[name].values)) from None
    if others := _other_axes(ratios):
        example = ", ".join(f"{name}={ratios[name].values.tolist()[0]!r}" for name in others)
        raise InputError(
            f"The result still has several values of {', '.join(others)}. Select one of each, as "
            f"in plot_study(result, {example})."
        )
    ratios = ratios.squeeze().expand_dims([n for n in _DRAWN_AXES if ratios[n].size == 1])
    return ratios.sortby(list(_DRAWN_AXES)).transpose("part", *_DRAWN_AXES)


def _highest_median(ratios: xr.DataArray) -> float:
    medians = ratios.values[0]
    return medians[np.isfinite(medians)].max(initial=1.0)
