"""The figures of a comparison, on real data or on toys."""

import itertools
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from jaxdm.core.errors import InputError, unknown_name, warn
from jaxdm.core.estimate import Status
from jaxdm.plots.figures import COLOURS, MASS_LABEL, axes_or_new, wrapped_label
from jaxdm.studies.results import checked_quantity, interaction_of

_AXIS_LABELS = {
    "mass": MASS_LABEL,
    "cross_section": r"Cross section $\sigma$ [cm$^2$]",
    "fp2": r"$|f_\mathrm{p}|^2$ [GeV$^{-4}$]",
}
_SYMBOLS = {
    "mass": "Mass",
    "fp": r"$|f_\mathrm{p}|$",
    "cross_section": r"$\sigma$",
    "visible_cross_section": r"Visible $\sigma$",
}
_STATISTICS = {
    "deviation": "bias of the median",
    "width": "interval width",
    "coverage": "coverage",
    "failed": "failed toys",
}
_COORDINATES = {
    "mass": "{:g} GeV",
    "events": "{:g} events",
    "window": "{} keV",
    "mass_source": "{} mass",
}
_MARKERS = "osD^vP"
_MAX_SETUPS = 30


def plot_comparison(result: xr.Dataset) -> Figure:
    """The whole figure for a result of ``compare``."""
    return _data_figure(result) if "seconds" in result else _study_figure(result)


def _data_figure(result: xr.Dataset) -> Figure:
    size = (11.0, 1.2 + 0.45 * result.sizes["estimator"])
    held = [quantity for quantity in _AXIS_LABELS if f"{quantity}_value" in result]
    figure, panels = plt.subplots(1, len(held), sharey=True, figsize=size, layout="constrained")
    for quantity, ax in zip(held, panels, strict=True):
        plot_estimates(result, quantity, ax).set_title("")
    level = f"{result.attrs['confidence']:.1%} intervals; arrows mark open ends"
    figure.suptitle(wrapped_label(f"{interaction_of(result)}; {level}", 110))
    return figure


def plot_estimates(result: xr.Dataset, quantity: str = "mass", ax: Axes | None = None) -> Axes:
    """Each method's ``"mass"``, ``"cross_section"`` or ``"fp2"`` on real data."""
    if quantity not in _AXIS_LABELS:
        raise unknown_name("quantity", quantity, _AXIS_LABELS)
    if f"{quantity}_value" not in result:
        raise InputError(f"This result, {interaction_of(result)}, has no {quantity} on real data.")
    ax = _titled(ax, result)
    numbers = np.array([result[f"{quantity}_{part}"] for part in ("value", "lower", "upper")])
    drawable = numbers[np.isfinite(numbers) & (numbers > 0)]
    left, right = (drawable.min() / 1.5, drawable.max() * 1.5) if drawable.size else (1.0, 10.0)
    statuses = result[f"{quantity}_status"].values
    for row, ((value, lower, upper), status) in enumerate(zip(numbers.T, statuses, strict=True)):
        style: dict[str, Any] = {"color": COLOURS[row % len(COLOURS)], "clip_on": False}
        ax.plot(np.clip([lower, upper], left, right), [row, row], **style)
        marks = {"o": (value, left < value < right), "<": (left, lower <= 0)}
        for marker, (place, is_shown) in {**marks, ">": (right, upper == np.inf)}.items():
            if is_shown:
                ax.plot(place, row, marker, **style)
        if status != Status.OK.label:
            height = row if np.isnan(lower) else row - 0.27
            text = status.replace("_", " ")
            where = ax.get_yaxis_transform()
            ax.text(0.5, height, text, transform=where, ha="center", va="center", size="small")
    ax.set(xscale="log", xlim=(left, right), xlabel=_AXIS_LABELS[quantity])
    _tidy_log_axis(ax, drawable.size > 0)
    _label_rows(ax, [wrapped_label(label, 32) for label in result["estimator"].values])
    return ax


def _titled(ax: Axes | None, result: xr.Dataset) -> Axes:
    ax = axes_or_new(ax)
    ax.set_title(wrapped_label(interaction_of(result), 50), fontsize="small")
    return ax


def _tidy_log_axis(ax: Axes, has_numbers: bool) -> None:
    """Plain labels at 1, 2 and 5, where Matplotlib's own would crowd or be missing."""
    left, right = ax.get_xlim()
    if right < 100 * left:
        # Labels such as 2e-14 are wide.
        span = right / left
        steps = (1, 3) if span > 15 else (1, 2, 5) if span > 6 else (1, 1.5, 2, 3, 5, 7)
        ax.xaxis.set_major_locator(LogLocator(subs=steps))
        ax.xaxis.set_major_formatter("{x:g}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.tick_params(axis="x", labelbottom=has_numbers)


def _label_rows(ax: Axes, labels: list[str]) -> None:
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def _study_figure(result: xr.Dataset) -> Figure:
    setups = len(_setups(result))
    if (points := _medians(result).size // result.sizes["estimator"]) > setups:
        warn(f"The figure shows the first {setups} of {points} set-ups. Select others with .sel.")
    lines = max(label.count("\n") + 1 for label in _setup_labels(_setups(result)))
    height = 1.8 + 2 * max(
        1.3, setups * max(0.12 + 0.075 * result.sizes["estimator"], 0.17 * lines)
    )
    figure, panels = plt.subplots(2, 4, sharey=True, figsize=(11.5, height), layout="constrained")
    quantities = "mass", checked_quantity(result)
    names = list(map("_".join, itertools.product(quantities, _STATISTICS)))
    last = "seconds_per_toy" if "seconds_per_toy" in result else names[-1]
    for ax, name in zip(panels.flat, [*names[:-1], last], strict=True):
        plot_statistic(result, name, ax).set_title("")
    handles, labels = panels[0, 0].get_legend_handles_labels()
    columns = 5 if max(map(len, labels)) < 20 else 3
    title = wrapped_label(interaction_of(result), 110)
    place: dict[str, Any] = {"loc": "outside upper center", "ncols": columns}
    figure.legend(handles, labels, title=title, frameon=False, **place)
    return figure


def plot_statistic(result: xr.Dataset, name: str = "mass_coverage", ax: Axes | None = None) -> Axes:
    """One statistic of a study by set-up and method, with its Monte Carlo errors.

    ``name`` is ``"seconds_per_toy"``, or a quantity such as ``"mass"`` or ``"fp"`` followed by
    ``"_deviation"``, ``"_width"``, ``"_coverage"`` or ``"_failed"``.
    """
    values, errors, label = _statistic(result, name)
    ax = _titled(ax, result)
    setups, methods = _setups(result), result["estimator"].values.tolist()
    for index, method in enumerate(methods):
        x, error = (
            np.array([_at(array, {**setup, "estimator": method}) for setup in setups])
            for array in (values, errors)
        )
        y = np.arange(len(setups)) + 0.8 * ((index + 0.5) / len(methods) - 0.5)
        style: dict[str, Any] = {"color": COLOURS[index % len(COLOURS)], "markersize": 4}
        finite, marker = np.isfinite(x), _MARKERS[index % len(_MARKERS)]
        error = np.where(np.isfinite(error), error, 0.0)[finite]
        ax.errorbar(
            x[finite], y[finite], xerr=error, fmt=marker, label=wrapped_label(method, 36), **style
        )
        if (is_open := x == np.inf).any():
            edge = ax.get_yaxis_transform()
            ax.plot(np.full(is_open.sum(), 0.98), y[is_open], ">", transform=edge, **style)
    for row in range(1, len(setups), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.94", zorder=0)
    if name.endswith(("deviation", "coverage")):
        ideal = 100 * result.attrs["confidence"] if name.endswith("coverage") else 0.0
        ax.axvline(ideal, color="black", linewidth=0.8, zorder=1)
    if name.endswith("deviation"):
        ax.set_xlim(min(-1.0, ax.get_xlim()[0]), max(1.0, ax.get_xlim()[1]))
    if name.endswith(("width", "failed")):
        right = max(5.0, 1.05 * ax.get_xlim()[1])
        ax.set_xlim(-0.03 * right, right)
    if name == "seconds_per_toy" and (values > 0).any():
        ax.set_xscale("log")
        _tidy_log_axis(ax, has_numbers=True)
    ax.set_xlabel(label)
    _label_rows(ax, _setup_labels(setups))
    return ax


def _statistic(result: xr.Dataset, name: str) -> tuple[xr.DataArray, xr.DataArray, str]:
    """Its values and errors as they are drawn, and the axis label."""
    if name == "seconds_per_toy":
        return 1e3 * result[name], 0 * result[name], "Time for a toy [ms]"
    quantity, _, statistic = name.rpartition("_")
    if quantity not in _SYMBOLS or statistic not in _STATISTICS:
        known = map("_".join, itertools.product(_SYMBOLS, _STATISTICS))
        raise unknown_name("statistic", name, [*known, "seconds_per_toy"])
    if name not in result:
        checked_quantity(result, quantity)  # says what it has
    label = f"{_SYMBOLS[quantity]}: {_STATISTICS[statistic]} [%]"
    return 100 * result[name], 100 * result[f"{name}_error"], label


def _medians(result: xr.Dataset) -> xr.DataArray:
    """A variable that has all the axes."""
    return result["fp_median" if "fp_median" in result else "cross_section_median"]


def _setups(result: xr.Dataset) -> list[dict[str, Any]]:
    """The coordinates that tell the points apart; of a single point, its mass."""
    sizes = _medians(result).sizes
    varied = [str(dim) for dim, size in sizes.items() if size > 1 and dim != "estimator"] or [
        "mass"
    ]
    points = itertools.product(*(np.atleast_1d(result[dim]).tolist() for dim in varied))
    return [dict(zip(varied, x, strict=True)) for x in itertools.islice(points, _MAX_SETUPS)]


def _at(array: xr.DataArray, place: dict[str, Any]) -> float:
    return array.sel({dim: x for dim, x in place.items() if dim in array.dims}).item()


def _setup_labels(setups: list[dict[str, Any]]) -> list[str]:
    texts = (", ".join(itertools.starmap(_described, own.items())) for own in setups)
    return [wrapped_label(text, 36) for text in texts]


def _described(dim: str, value: Any) -> str:
    if dim == "declared":
        return "declared" if value else "undeclared"
    if dim == "background_fraction":
        return f"{100 * value:.3g}% background"
    return _COORDINATES.get(dim, "{}").format(value)
