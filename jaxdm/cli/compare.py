"""``jaxdm compare``."""

import click

from jaxdm.cli.command import Command


@click.command(cls=Command)
def compare() -> None:
    """Set the estimators beside likelihood fits, on the same events."""
    raise click.ClickException("compare is not finished yet.")
