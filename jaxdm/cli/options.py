"""Refusing options that would have no effect."""

import click
from click.core import ParameterSource

from jaxdm.core.errors import InputError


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
