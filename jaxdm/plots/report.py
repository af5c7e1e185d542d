"""The figures of a whole analysis, each made of one or more panels."""

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from jaxdm.estimators.eta_band import EtaBands
from jaxdm.estimators.mass import MassCurve
from jaxdm.estimators.sensitivity import Sensitivity
from jaxdm.estimators.speed_distribution import SpeedDistribution
from jaxdm.experiment.dataset import Dataset
from jaxdm.physics.halos import Halo
from jaxdm.plots.eta import plot_eta
from jaxdm.plots.mass_curve import plot_mass_curve
from jaxdm.plots.sensitivity import plot_sensitivity
from jaxdm.plots.spectrum import plot_spectrum
from jaxdm.plots.speeds import plot_speeds


def _panels(count: int) -> list[Axes]:
    size = (1.4 + 4.0 * count, 4.4)
    return list(plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])


def spectra_figure(datasets: Mapping[str, Dataset]) -> Axes:
    (ax,) = _panels(1)
    for name, dataset in datasets.items():
        plot_spectrum(dataset, ax, label=name)
    return ax


def mass_figure(curves: Sequence[MassCurve]) -> Axes:
    for curve, ax in zip(curves, _panels(len(curves)), strict=True):
        plot_mass_curve(curve, ax)
    return ax


def speeds_figure(
    results: Mapping[str, SpeedDistribution],
    halo: Halo | None = None,
    bands: EtaBands | None = None,
) -> Axes:
    """The ``bands`` of σ η, if there are any; then f₁ and η in bins, if there are ``results``."""
    quantities = ("f1", "eta") if results or not bands else ()
    panels = _panels(bool(bands) + len(quantities))
    if bands:
        plot_eta(bands, panels[0])
    for quantity, ax in zip(quantities, panels[bool(bands) :], strict=True):
        plot_speeds(results, ax, quantity=quantity, halo=halo)
    return panels[-1]


def sensitivity_figure(scan: Sensitivity) -> Axes:
    panels = [] if scan.mass is None else [("mass", 0)]
    panels += [("fp2" if scan.couplings else "cross_section", k) for k, _ in scan.distinct]
    for (quantity, index), ax in zip(panels, _panels(len(panels)), strict=True):
        plot_sensitivity(scan, ax, quantity=quantity, dataset=index)
    return ax
