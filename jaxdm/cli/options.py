"""Options that several commands share, and refusing those that could have no effect."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.files import require_writable

_SHORT_NAMES = {
    "si": "spin-independent",
    "sd-proton": "spin-dependent:proton=1,neutron=0",
    "sd-neutron": "spin-dependent:proton=0,neutron=1",
}


def _interaction(text: str) -> Any:
    from jaxdm.physics.interactions import SpinDependent, SpinIndependent

    kinds = {"spin-independent": SpinIndependent, "spin-dependent": SpinDependent}
    name, _, changes = text.partition(":")
    kind, _, implied = _SHORT_NAMES.get(name.lower(), name).partition(":")
    if kind not in kinds:
        raise unknown_name("interaction", kind, [*kinds, *_SHORT_NAMES])
    known = ["proton", "neutron", *["structure"] * (kind == "spin-dependent")]
    given: dict[str, Any] = {}
    for entry in filter(None, f"{implied},{changes}".split(",")):
        key, _, value = map(str.strip, entry.partition("="))
        if key not in known:
            raise unknown_name("setting", key, known)
        try:
            given[key] = value if key == "structure" else float(value)
        except ValueError:
            raise InputError(f"{key} takes a number, as in {key}=1, not {value!r}.") from None
    if kind == "spin-dependent" and not {"proton", "neutron"} <= given.keys():
        raise InputError(
            "Give both couplings, as in spin-dependent:proton=0,neutron=1, or write sd-proton or "
            "sd-neutron."
        )
    return kinds[kind](**given)


def _summed_interactions(_context: Any, _option: Any, texts: tuple[str, ...]) -> Any:
    try:
        parts = list(map(_interaction, texts))
    except InputError as error:
        raise click.BadParameter(str(error)) from error
    return sum(parts[1:], parts[0]) if parts else None


interaction_option = click.option(
    "--interaction",
    metavar="KIND[:KEY=VALUE,...]",
    multiple=True,
    callback=_summed_interactions,
    help="In place of the file's: si, sd-proton, sd-neutron, or with couplings, as in "
    "spin-independent:neutron=-0.7 or spin-dependent:proton=1,neutron=1,structure=zero-momentum. "
    "Repeat it for a sum.  [default: si]",
)
"""Gives the command ``interaction``: an ``Interaction``, or ``None`` if the user named none."""


def is_given(name: str) -> bool:
    """Whether the user gave the option with this parameter name."""
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE


def refuse_options(names: str, reason: str) -> None:
    """Raise if the user gave any of the options with these parameter names."""
    context = click.get_current_context()
    given = [
        parameter.opts[0]
        for parameter in context.command.params
        if parameter.name in names.split() and is_given(parameter.name)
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

        is_ours = resumes and out is not None and _drawn_by_stopped_run(plot, out)
        require_figure_path(plot, overwrite=overwrite or is_ours)


def _drawn_by_stopped_run(plot: Path, out: Path) -> bool:
    unfinished = out.with_name(f"{out.name}.checkpoint").exists()
    exist = unfinished and out.exists() and plot.exists()
    return exist and plot.stat().st_mtime >= out.stat().st_mtime
