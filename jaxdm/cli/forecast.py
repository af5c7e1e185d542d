"""``jaxdm forecast``: the errors that planned detectors can expect."""

from pathlib import Path
from typing import Any

import click

from jaxdm.cli.command import Command, json_option
from jaxdm.cli.options import interaction_option


@click.command(cls=Command)
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--mass", type=float, help="The true WIMP mass in GeV.  [default: the file's]")
@click.option("--cross-section", type=float, required=True, help="The true cross section in cm².")
@click.option(
    "--method",
    type=click.Choice(["projection", "fixed-halo"]),
    default="projection",
    show_default=True,
    help="Leave the halo free, or take the file's as known.",
)
@interaction_option
@json_option
def forecast(
    file: Path,
    mass: float | None,
    cross_section: float,
    method: str,
    interaction: Any,
    as_json: bool,
) -> None:
    """The errors that the detectors of an analysis FILE can expect. It needs no events."""
    from jaxdm.cli.output import print_json, print_table, print_text
    from jaxdm.core.errors import InputError
    from jaxdm.core.estimate import Status
    from jaxdm.estimators.forecast import forecast as make_forecast
    from jaxdm.estimators.forecast import gains
    from jaxdm.io.analysis_file import read_analysis
    from jaxdm.physics.wimp import Wimp

    analysis = read_analysis(file, require_data=False)
    if mass is None and (mass := analysis.mass) is None:
        raise InputError("A forecast needs the true mass. Give it in GeV, as --mass 50.")
    wimp = Wimp(mass, cross_section, interaction or analysis.interaction)
    plan = make_forecast(analysis.detectors, wimp, analysis.halo, method=method)
    gained = gains(analysis.detectors, wimp, analysis.halo, method=method) if plan.ok else {}
    if as_json:
        print_json(plan.to_dict() | {"gains": gained})
        return
    print_text(str(plan))
    if not plan.ok:
        print_text(Status(int(plan.status)).explanation)
        return
    settings = list(next(iter(gained.values())))
    rows = [[name, *(f"{own[key]:+.2f}" for key in settings)] for name, own in gained.items()]
    print_table("Change of the mass error in %, for 1% more of", ["data set", *settings], rows)
