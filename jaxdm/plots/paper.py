"""The ten figures of arXiv:1103.4049."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, LogLocator, NullLocator, ScalarFormatter

from jaxdm.plots.figures import COLOURS, ENERGY_LABEL, MASS_LABEL, axes_or_new
from jaxdm.studies.paper.reproduction import Reproduction
from jaxdm.studies.paper.setups import GERMANIUM, KNOWN, LARGE, RECONSTRUCTED, SILICON, Family

_STYLES: dict[float, dict[str, Any]] = {
    0.0: {"color": COLOURS[2], "marker": "o"},
    0.05: {"color": COLOURS[3], "marker": "v"},
    0.1: {"color": COLOURS[0], "marker": "s"},
    0.2: {"color": COLOURS[1], "marker": "^"},
    0.4: {"color": COLOURS[4], "marker": "D"},
}
_NUCLEI = {GERMANIUM: r"$^{76}$Ge", SILICON: r"$^{28}$Si"}
_SHAPES = {
    "exponential": "exponential, 0–100 keV",
    "low": "exponential, 0–50 keV",
    "high": "exponential, 50–100 keV",
    "constant": "constant, 0–100 keV",
}
_ALL, _USUAL, _SMALL = tuple(_STYLES), (0.0, 0.1, 0.2, 0.4), (0.0, 0.05, 0.1)
_FP2_UNIT = 1e-17


class _Panel(NamedTuple):
    setup: Family
    fractions: Sequence[float] = _USUAL
    target: str = GERMANIUM


def _figure(
    columns: int, rows: int = 1, *, height: float = 3.7, titled: bool = False
) -> tuple[Figure, list[Axes]]:
    """With fixed margins, since a layout engine would double the time to draw it."""
    width, height = 0.9 + 3.9 * columns, 0.6 + (height - 0.6) * rows + 0.3 * titled
    figure = Figure(figsize=(width, height))
    margins = {"left": 0.75 / width, "right": 1 - 0.2 / width, "wspace": 0.14, "hspace": 0.08}
    margins |= {"bottom": 0.55 / height, "top": 1 - (0.12 + 0.3 * titled) / height}
    grid = figure.subplots(
        rows, columns, sharex=True, sharey=True, squeeze=False, gridspec_kw=margins
    )
    return figure, [axes_or_new(ax) for ax in grid.flat]


def _caption(ax: Axes, text: str, corner: tuple[float, float] = (0.04, 0.96)) -> None:
    align = "left" if corner[0] < 0.5 else "right"
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5}
    ax.text(*corner, text, transform=ax.transAxes, ha=align, va="top", fontsize=9, bbox=box)


def _mass_axis(ax: Axes) -> None:
    ax.set(xscale="log", xlim=(10, 1000), xlabel=MASS_LABEL)
    ax.xaxis.set_major_formatter(ScalarFormatter())
    # Ticks are half of the time to draw a figure.
    ax.xaxis.set_minor_locator(LogLocator(subs=(2, 5)))


def _bands(ax: Axes, run: Reproduction, panel: _Panel, quantity: str, unit: float) -> None:
    curves = run.curves(panel.setup, panel.target)
    masses = curves.mass.values
    for fraction in panel.fractions:
        point, style = curves.sel(background_fraction=fraction), _STYLES[fraction]
        # An open bound leaves through the edge of the frame.
        median, lower, upper = (
            np.clip(point[f"{quantity}_{part}"].values / unit, 1e-6, 1e9)
            for part in ("median", "lower", "upper")
        )
        ax.plot(masses, median, markersize=3, linewidth=1.5, label=f"{fraction:.0%}", **style)
        ax.plot(masses, np.transpose([lower, upper]), "--", color=style["color"], linewidth=0.7)
    ax.plot(masses, curves[f"{quantity}_true"] / unit, "k:", linewidth=1.5, label="true")
    ax.plot([], [], "--", color="grey", linewidth=0.7, label=r"1$\sigma$ bounds")
    ax.set_yscale("log")
    _mass_axis(ax)


def _legend(ax: Axes, place: Any, columns: int) -> None:
    ax.legend(loc=place, ncols=columns, fontsize=8, frameon=False, columnspacing=1.0)


def _couplings(run: Reproduction, *panels: _Panel, ticks: Sequence[float]) -> Figure:
    figure, axes = _figure(len(panels), titled=True)
    for ax, panel in zip(axes, panels, strict=True):
        _bands(ax, run, panel, "fp2", _FP2_UNIT)
        setup = panel.setup
        source = "mass known to 5%" if setup.mass_source == "known" else "reconstructed mass"
        ax.set_title(
            f"{_NUCLEI[panel.target]}, {setup.events} events, {source}\n"
            f"background: {_SHAPES[setup.shape]}",
            fontsize=9,
            y=1,
        )
        _legend(ax, "lower left", 3)
        ax.set_ylim(ticks[0], ticks[-1])
        ax.yaxis.set(major_locator=FixedLocator(ticks), minor_locator=NullLocator())
        ax.yaxis.set_major_formatter("{x:g}")
    axes[0].set_ylabel(r"$|f_\mathrm{p}|^2$ [$10^{-17}$ GeV$^{-4}$]")
    return figure


def _spectra(run: Reproduction) -> Figure:
    figure, axes = _figure(3, 2, height=3.2)
    for ax, spectrum in zip(axes, run.spectra, strict=True):
        ax.stairs(
            spectrum.measured,
            spectrum.edges,
            color=COLOURS[1],
            linewidth=1.6,
            baseline=None,
            label="toys' mean",
        )
        ax.plot(spectrum.energies, spectrum.signal, ":", color=COLOURS[0], label="signal")
        ax.plot(spectrum.energies, spectrum.background, "--", color=COLOURS[2], label="background")
        ax.set(yscale="log", xlim=(0, 100), ylim=(2e-3, 500))
        ax.set(xlabel=ENERGY_LABEL, ylabel="Events / keV")
        ax.label_outer()
        _caption(ax, rf"$m_\chi$ = {spectrum.mass:g} GeV", (0.96, 0.96))
    title = f"{_NUCLEI[GERMANIUM]}, 500 events,\n20% background"
    axes[0].legend(loc=(0.55, 0.42), title=title, fontsize=9, title_fontsize=9, frameon=False)
    return figure


def _masses(run: Reproduction) -> Figure:
    figure, axes = _figure(2, height=4.2, titled=True)
    for ax, shape in zip(axes, ("exponential", "constant"), strict=True):
        _bands(ax, run, _Panel(RECONSTRUCTED._replace(shape=shape), _ALL), "mass", 1.0)
        pair = " + ".join(_NUCLEI.values())
        ax.set_title(f"{pair}, 50 events each\nbackground: {_SHAPES[shape]}", fontsize=9, y=1)
        _legend(ax, "lower right", 2)
        ax.set_ylim(5, 5000)
        ax.yaxis.set_major_formatter("{x:g}")
    axes[0].set_ylabel("Reconstructed mass [GeV]")
    return figure


def _rate_product(run: Reproduction, target: str) -> Figure:
    figure, (ax,) = _figure(1)
    masses, values = run.rate_products[target]
    for fraction in _ALL[1:]:
        product = fraction / (1 - fraction) * values
        ax.plot(
            masses,
            product,
            markevery=40,
            markersize=3,
            label=f"{fraction:.0%}",
            **_STYLES[fraction],
        )
    _mass_axis(ax)
    ax.set_ylim(0, 1.25 * product.max())
    ax.set_ylabel(
        r"$\frac{r_\mathrm{bg}}{1 - r_\mathrm{bg}}\,R_\mathrm{sg}\,(m_\chi + m_\mathrm{N})$"
        " [GeV / (kg day)]"
    )
    _caption(ax, f"{_NUCLEI[target]}, 0–100 keV")
    _legend(ax, "upper right", 2)
    return figure


def _with_shapes(setup: Family, *fractions: Sequence[float]) -> list[_Panel]:
    shapes = zip(("low", "high", "constant"), fractions, strict=True)
    return [_Panel(setup._replace(shape=shape), own) for shape, own in shapes]


_NARROW, _WIDE = (1.2, 1.5, 2, 3, 4, 5, 7), (0.3, 0.5, 1, 2, 3, 5, 10, 20)
FIGURES: dict[int, Callable[[Reproduction], Figure]] = {
    1: _spectra,
    2: _masses,
    3: lambda run: _couplings(run, _Panel(KNOWN), ticks=_NARROW),
    4: lambda run: _rate_product(run, GERMANIUM),
    5: lambda run: _couplings(run, _Panel(RECONSTRUCTED), ticks=_WIDE),
    6: lambda run: _couplings(run, *_with_shapes(KNOWN, _USUAL, _USUAL, _USUAL), ticks=_NARROW),
    7: lambda run: _couplings(
        run, *_with_shapes(RECONSTRUCTED, _USUAL, _SMALL, _SMALL), ticks=_WIDE
    ),
    8: lambda run: _couplings(
        run, *(_Panel(setup, target=SILICON) for setup in (KNOWN, RECONSTRUCTED)), ticks=_WIDE
    ),
    9: lambda run: _rate_product(run, SILICON),
    10: lambda run: _couplings(
        run, *(_Panel(LARGE, _SMALL, t) for t in _NUCLEI), ticks=(0.7, 1, 1.5, 2, 3, 4, 5)
    ),
}
"""Each figure's number in the paper, and the function that draws it."""
