"""A place for a legend that covers no data, wherever the data lie."""

from matplotlib.axes import Axes


def legend_below(ax: Axes) -> None:
    short = all(len(label) < 24 for label in ax.get_legend_handles_labels()[1])
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.17), "ncols": 2 if short else 1}
    ax.legend(frameon=False, fontsize="small", **place)
