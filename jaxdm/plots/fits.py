"""Plots of a likelihood fit."""

import itertools
import math
import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree
from scipy.stats import chi2, iqr, poisson

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.estimate import ONE_SIGMA, TWO_SIGMA
from jaxdm.likelihood.region import Region
from jaxdm.likelihood.results import Fit
from jaxdm.physics.halos import Halo
from jaxdm.physics.wimp import Wimp
from jaxdm.plots.figures import (
    COLOURS,
    ENERGY_LABEL,
    MASS_LABEL,
    SPEED_LABEL,
    axes_or_new,
    cross_section_label,
    plain_label,
    plain_mass_ticks,
)

_LEVELS = (ONE_SIGMA, TWO_SIGMA)
_OPACITIES = (0.45, 0.2)
_POSTERIOR, _PROFILE, _OTHER = COLOURS[:3]


def plot_region(fit: Fit, ax: Axes | None = None, *, truth: Wimp | None = None) -> Axes:
    """The 68% and 95% regions of mass and cross section: the posterior's and the profile's."""
    has_draws = "posterior" in fit.groups and np.ptp(fit.draws("mass")) > 0
    if fit.region is None and not has_draws:
        raise InputError(
            "This fit has no region to draw: it failed, its mass is fixed, or it was saved "
            "without a posterior. Fit again with a range of masses."
        )
    ax = axes_or_new(ax)
    ax.use_sticky_edges = False
    label = cross_section_label(fit.interaction)
    ax.set(xscale="log", yscale="log", xlabel=MASS_LABEL, ylabel=label)
    ax.set_title(plain_label(textwrap.fill(fit.interaction, 45)), fontsize="medium")
    if has_draws:
        _mark_posterior(ax, fit.draws("mass"), fit.draws("cross_section"))
    if fit.region is not None:
        _outline_profile(ax, fit.region)
    best = fit.best_fit
    if np.isfinite(best.mass.value):
        ax.plot(best.mass.value, best.cross_section.value, "o", color=_PROFILE, label="best fit")
    if truth is not None:
        ax.plot(truth.mass, truth.cross_section, "k*", markersize=10, label="truth")
    plain_mass_ticks(ax)
    # The legend has the top of the panel to itself.
    low, high = ax.get_ylim()
    ax.set_ylim(low, high * (high / low) ** 0.25)
    legend = ax.legend(frameon=False, fontsize="small", loc="upper center", ncols=2)
    for handle in legend.legend_handles:
        if isinstance(handle, PathCollection):
            handle.set_sizes([20])
    return ax


def _mark_posterior(ax: Axes, mass: np.ndarray, cross_section: np.ndarray) -> None:
    """The draws, shaded by their density. Smoothed contours would widen a thin, bent region."""
    points = np.log(np.column_stack([mass, cross_section]))
    points /= iqr(points, axis=0, keepdims=True) + 1e-12
    distance, _ = KDTree(points).query(points, [math.isqrt(len(points))])
    rank = distance[:, 0].argsort().argsort() / len(points)
    for (low, high), opacity in zip(itertools.pairwise((0, *_LEVELS)), (0.8, 0.25), strict=True):
        shown = (rank >= low) & (rank < high)
        style: dict[str, Any] = {
            "s": 4,
            "color": _POSTERIOR,
            "alpha": opacity,
            "linewidths": 0,
            "rasterized": True,
        }
        ax.scatter(mass[shown], cross_section[shown], label=f"posterior, {high:.0%}", **style)


def _outline_profile(ax: Axes, region: Region) -> None:
    levels, heights = chi2.ppf(_LEVELS, 2), np.clip(region.delta_chi2, 0.0, 1e3)
    grid = region.mass, region.cross_section
    drawn = ax.dataLim.get_points().copy()
    # The root is nearly linear between the grid's points.
    ax.contour(*grid, heights**0.5, levels**0.5, colors=_PROFILE, linestyles=["-", "--"])
    ax.plot([], [], color=_PROFILE, label="profile, 68% and 95%")
    shown = heights < 1.5 * levels[-1]
    # A contour sets the limits to its whole grid, most of which is far from the region.
    ax.dataLim.set_points(drawn)
    ax.update_datalim(np.column_stack([axis[shown] for axis in grid]))
    ax.autoscale_view()


def plot_predictive_spectrum(fit: Fit, dataset: str | None = None, ax: Axes | None = None) -> Axes:
    """One data set's events in bins, over the counts that repeats of the run would give.

    They come from the posterior, or from the best fit if there is none.
    """
    if (predictions := fit.predictions) is None:
        raise InputError(
            "This plot needs a posterior, or a best fit that was not saved, of a model that calls "
            "observe."
        )
    names = list(fit.groups["observed_data"]["dataset"].values)
    dataset = names[0] if dataset is None else dataset
    if dataset not in names:
        raise unknown_name("data set", dataset, names)
    ax, observed = axes_or_new(ax), fit.groups["observed_data"].sel(dataset=dataset)
    widths = (observed["bin_stop"] - observed["bin_start"]).values
    shown = {"dataset": dataset, "bin": np.flatnonzero(widths > 0)}
    observed, widths = observed.sel(bin=shown["bin"]), widths[widths > 0]
    edges = np.append(observed["bin_start"], observed["bin_stop"][-1])
    mean = predictions.sel(shown).mean(("chain", "draw"))
    total, repeats = mean["signal"] + mean["background"], fit.groups.get("posterior_predictive")
    for level, opacity in zip(_LEVELS, _OPACITIES, strict=True):
        if repeats is None:
            low, high = poisson.interval(level, total.values + 1e-12)
        else:
            low, high = _band(repeats["counts"].sel(shown), level)
        style: dict[str, Any] = {"fill": True, "color": _POSTERIOR, "alpha": opacity}
        ax.stairs(high, edges, baseline=low, label=f"predicted, {level:.0%}", **style)
    label = "best fit" if repeats is None else "mean"
    ax.stairs(total, edges, baseline=None, color=_POSTERIOR, linewidth=1.5, label=label)
    if mean["background"].any():
        ax.stairs(mean["background"], edges, baseline=None, color=_PROFILE, label="background")
    centres = (edges[1:] + edges[:-1]) / 2
    ax.plot(centres, observed["counts"], "ko", markersize=4, clip_on=False, label="events")
    per = f"{widths[0]:.3g} keV" if np.allclose(widths, widths[0], atol=0) else "bin"
    # The legend has the top of the panel to itself.
    ax.set(xlabel=ENERGY_LABEL, ylabel=f"Events per {per}", xlim=edges[[0, -1]])
    ax.set_ylim(0, 1.35 * ax.get_ylim()[1])
    ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.legend(frameon=False, fontsize="small", loc="upper right", ncols=2)
    ax.set_title(_spectrum_title(fit, dataset), fontsize="medium")
    return ax


def _spectrum_title(fit: Fit, dataset: str) -> str:
    best, name = fit.best_fit, plain_label(textwrap.fill(dataset, 45))
    if dataset not in best.expected_events:
        return name
    counts = best.observed_events[dataset], best.expected_events[dataset]
    return f"{name}\n{counts[0]:.7g} events seen, {counts[1]:.4g} expected by the best fit"


def plot_speed_band(fit: Fit, ax: Axes | None = None, *, truth: Halo | None = None) -> Axes:
    """The posterior of f₁(v). For ``free-halo`` it is that of the WIMPs that can be seen."""
    draws = 1e3 * _predictions(fit)["speed_distribution"]
    ax, speeds = axes_or_new(ax), draws["speed"].values
    is_fitted = np.any(draws != draws[0, 0])
    for level, opacity in zip(_LEVELS, _OPACITIES, strict=True) if is_fitted else ():
        style: dict[str, Any] = {"color": _POSTERIOR, "alpha": opacity, "linewidth": 0}
        ax.fill_between(speeds, *_band(draws, level), label=f"posterior, {level:.0%}", **style)
    median = draws.median(("chain", "draw"))
    ax.plot(speeds, median, color=_POSTERIOR, label="median" if is_fitted else "assumed")
    if truth is not None:
        ax.plot(speeds, 1e3 * truth.speed_distribution(speeds), "--", color=_OTHER, label="truth")
    ax.set(xlabel=SPEED_LABEL, ylabel=r"$f_1(v)$ [$10^{-3}$ s/km]")
    ax.set(xlim=speeds[[0, -1]], ylim=(0, 1.2 * ax.get_ylim()[1]))
    ax.legend(frameon=False, fontsize="small", loc="upper right", ncols=2)
    return ax


def plot_fit(fit: Fit) -> Figure:
    """Every plot that this fit allows, in one figure."""
    names = [] if fit.predictions is None else list(fit.predictions["dataset"].values)
    has_speeds = "predictions" in fit.groups
    has_region = not names or fit.best_fit.mass.lower != fit.best_fit.mass.upper
    panels = has_region + len(names) + has_speeds
    columns = 2 if panels == 4 else min(panels, 3)
    rows = -(-panels // columns)
    figure = plt.figure(figsize=(4.8 * columns, 4.2 * rows), layout="constrained")
    axes = (figure.add_subplot(rows, columns, number + 1) for number in range(panels))
    if has_region:
        plot_region(fit, next(axes))
    if has_speeds:
        plot_speed_band(fit, next(axes))
    for name in names:
        plot_predictive_spectrum(fit, name, next(axes))
    figure.suptitle(_verdict(fit), fontsize="medium", wrap=True)
    return figure


def _verdict(fit: Fit) -> str:
    best, parts = fit.best_fit, [fit.model, fit.interaction]
    if np.isfinite(best.p_value):
        parts.append(f"goodness of fit p = {best.p_value:.2g}")
    parts += [best.mass.status_name] * (not best.mass.ok) + ["weak signal"] * bool(best.is_weak)
    return plain_label("; ".join(parts))


def _predictions(fit: Fit) -> xr.Dataset:
    if "predictions" not in fit.groups:
        raise InputError(
            "This plot needs a posterior. Fit with sampling, and a model with observe."
        )
    return fit.groups["predictions"]


def _band(draws: xr.DataArray, level: float) -> np.ndarray:
    shares = [(1 - level) / 2, (1 + level) / 2]
    return draws.quantile(shares, ("chain", "draw"), method="nearest").values
