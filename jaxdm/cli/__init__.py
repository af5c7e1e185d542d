"""The ``jaxdm`` command. Each subcommand parses, calls the library and prints.

The modules here import the library inside their functions, so that ``--help`` answers at once.
"""

import importlib

import click

from jaxdm import __version__
from jaxdm.cli.encoding import tolerate_any_encoding

_COMMANDS = (
    "analyze",
    "simulate",
    "fit",
    "limit",
    "significance",
    "forecast",
    "study",
    "compare",
    "reproduce",
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        tolerate_any_encoding()
        return super().parse_args(ctx, args)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return getattr(importlib.import_module(f"jaxdm.cli.{cmd_name}"), cmd_name)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="jaxdm")
def main() -> None:
    """Reconstruct the WIMP mass and coupling from recoil energies.

    Energies are in keV, masses in GeV, exposures in kg·day and cross sections in cm².
    """
