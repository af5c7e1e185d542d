"""What every plot shares: axes, colours, plain labels and saving."""

import io
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import LogLocator, NullFormatter

from jaxdm.core.errors import InputError
from jaxdm.core.files import require_writable, write_bytes
from jaxdm.physics.interactions import SpinIndependent

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

MASS_LABEL = r"WIMP mass $m_\chi$ [GeV]"
CROSS_SECTION_LABEL = r"Cross section $\sigma_\mathrm{p}$ [cm$^2$]"
ENERGY_LABEL = r"Recoil energy $Q$ [keV]"
SPEED_LABEL = r"WIMP speed $v$ [km/s]"


def cross_section_label(interaction: str) -> str:
    """Only the usual interaction's cross section is sure to be the proton's."""
    is_usual = interaction == str(SpinIndependent())
    return CROSS_SECTION_LABEL if is_usual else r"Cross section $\sigma$ [cm$^2$]"


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        _, ax = plt.subplots(figsize=(5.6, 4.0), layout="constrained")
    ax.tick_params(which="both", direction="in", top=True, right=True)
    return ax


def plain_mass_ticks(ax: Axes) -> None:
    """Label a logarithmic x axis 5, 10, 20, once its limits are set."""
    ax.xaxis.set_major_formatter("{x:g}")
    decades = np.ptp(np.log10(ax.get_xlim()))
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2.5 else (1,)))
    ax.xaxis.set_minor_formatter("{x:g}" if decades < 0.7 else NullFormatter())


def plain_label(text: object) -> str:
    """A user's name as Matplotlib must get it to draw it as it is, in a legend too."""
    label = "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def wrapped_label(text: object, width: int) -> str:
    """``plain_label`` in lines of this many characters, and cut short after three."""
    return "\n".join(map(plain_label, textwrap.wrap(str(text), width, max_lines=3)))


def require_figure_path(path: str | Path, *, overwrite: bool) -> Path:
    path = require_writable(path, overwrite=overwrite)
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path} names no image format. End it in .png, .pdf or .svg.")
    return path


def save_figure(drawn: Axes | Figure | SubFigure, path: str | Path) -> None:
    """Write the whole figure atomically, and close it."""
    figure = drawn.get_figure(root=True)
    assert isinstance(figure, Figure)
    image = io.BytesIO()
    try:
        figure.savefig(image, format=Path(path).suffix[1:].lower() or None, dpi=150)
    finally:
        plt.close(figure)
    write_bytes(path, image.getvalue())
