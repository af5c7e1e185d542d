"""A place for a legend that covers no data, wherever the data lie."""

from matplotlib.axes import Axes


def legend_below(ax: Axes) -> None:
    short = all(len(label) < 24 for label in ax.get_legend_handles_labels()[1])
    columns, below = 2 if short else 1, (0.5, -0.17)
    ax.legend(
        frameon=False, fontsize="small", loc="upper center", bbox_to_anchor=below, ncols=columns
    )
