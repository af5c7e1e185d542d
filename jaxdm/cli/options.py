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


def check_outputs(
    file: Path, out: Path | None, *plots: Path | None, overwrite: bool, resumes: bool = False
) -> None:
    """Raise, before any work, unless every output can be written, and none replaces ``file``.

    If the command ``resumes``, the study runner decides whether an existing ``out`` may stay.
    """
    paths = [path.resolve() for path in (file, out, *plots) if path]
    if twice := [path for path in paths if paths.count(path) > 1]:
        raise InputError(
            f"{twice[0]} is named twice, but FILE and the outputs must be different files. Give "
            "each its own."
        )
    if out:
        require_writable(out, overwrite=overwrite or resumes)
    for plot in filter(None, plots):
        from jaxdm.plots.figures import require_figure_path

        require_figure_path(plot, overwrite=overwrite)
