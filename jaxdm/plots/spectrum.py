"""The recorded spectrum of one run."""

import numpy as np
from matplotlib.axes import Axes
from scipy.special import gammaincinv

from jaxdm.core.errors import InputError
from jaxdm.core.estimate import ONE_SIGMA
from jaxdm.core.validation import Numbers
from jaxdm.estimators.speed_distribution import widening_bins
from jaxdm.experiment.dataset import Dataset, single_run
from jaxdm.plots.figures import COLOURS, ENERGY_LABEL, axes_or_new, wrapped_label
from jaxdm.plots.legends import legend_below

_MOST_TICKS = 200


def plot_spectrum(
    dataset: Dataset, ax: Axes | None = None, *, label: str | None = None, edges: Numbers = None
) -> Axes:
    """Events per keV with 68% Poisson intervals, and a declared background as a dashed line.

    The bins are those of a binned spectrum, or widen linearly, unless their ``edges`` are given.
    Pass ``ax`` again to add another run.
    """
    ax, detector = axes_or_new(ax), single_run(dataset, takes_bins=True).detector
    earlier = len(ax.containers)
    colour = COLOURS[earlier % len(COLOURS)]
    name = wrapped_label(detector.target if label is None else label, 40)
    low, high = detector.window
    if dataset.is_binned:
        edges = dataset.edges if edges is None else _among(edges, dataset.edges)
    elif edges is None:
        count = int(np.clip(np.sqrt(dataset.count), 4, 30))
        edges = widening_bins(low, high, count, (high - low) / (3 * count))
    counts, edges = np.histogram(dataset.energies, edges, weights=dataset.weights)
    widths, tail = np.diff(edges), (1 - ONE_SIGMA) / 2
    lower, upper = np.nan_to_num(gammaincinv(counts, tail)), gammaincinv(counts + 1, 1 - tail)
    ax.stairs(counts / widths, edges, color=colour, linewidth=1.2)
    # Off the centre, so that the bars of runs with the same bins do not hide each other.
    places = edges[:-1] + widths * (0.45 + 0.1 * (earlier % 5))
    errors = np.array([counts - lower, upper - counts]) / widths
    legend = f"{name}: {dataset.count:.0f} events"
    ax.errorbar(places, counts / widths, errors, fmt="o", markersize=3, color=colour, label=legend)
    if detector.background is not None:
        energies = np.linspace(low, high, 400)
        rates = detector.background.rate(energies)
        ax.plot(energies, rates, "--", color=colour, label=f"{name}: declared background")
    has_events = not (dataset.is_binned or dataset.is_weighted)
    if has_events and len(events := dataset.events) <= _MOST_TICKS:
        height = np.full(len(events), 0.98 - 0.035 * earlier)
        ax.plot(events, height, "|", color=colour, transform=ax.get_xaxis_transform())
    ax.set(xlabel=ENERGY_LABEL, ylabel="Recorded events per keV", xmargin=0)
    ax.set_ylim(0, ax.dataLim.y1 * 1.15)
    legend_below(ax)
    return ax


def _among(edges: Numbers, own: Numbers) -> Numbers:
    if not np.isclose(np.ravel(edges)[:, None], np.asarray(own)[None]).any(axis=1).all():
        raise InputError("Bins can be joined, but not cut. Take edges from dataset.edges.")
    return edges
