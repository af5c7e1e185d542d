"""Refusing options that would have no effect, or whose output could not be saved."""

from pathlib import Path

import click
from click.core import ParameterSource

from jaxdm.core.errors import InputError
from jaxdm.core.files import require_writable


def refuse_options(names: str, reason: str) -> None:
    """Raise if the user gave any of the options with these parameter names."""
    context = click.get_current_context()
    given = [
        parameter.opts[0]
        for parameter in context.command.params
        if parameter.name in names.split()
        and context.get_parameter_source(parameter.name) is ParameterSource.COMMANDLINE
    ]
    if given:
        raise InputError(f"{', '.join(given)} cannot be used here: {reason}")


def check_outputs(option: str, path: Path | None, plot: Path | None, overwrite: bool) -> None:
    """Raise, before any work, unless this option's file and that of --plot can both be written."""
    if path and plot and path.resolve() == plot.resolve():
        raise InputError(f"{option} and --plot name the same file. Give each its own.")
    if path:
        require_writable(path, overwrite=overwrite)
    if plot:
        from jaxdm.plots.figures import require_figure_path

        require_figure_path(plot, overwrite=overwrite)
