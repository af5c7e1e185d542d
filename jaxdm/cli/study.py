"""``jaxdm study``."""

import itertools
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from jaxdm.cli import study_output as shown
from jaxdm.cli.command import Command, json_option, overwrite_option
from jaxdm.cli.options import check_outputs, interaction_option
from jaxdm.cli.output import number, print_json, print_table, print_text

if TYPE_CHECKING:
    import xarray as xr

    from jaxdm.studies.study import Study

_FILE_KEYS = ("masses", "cross_section", "interaction", "toys", "seed", "keep_toys")


@click.command(cls=Command)
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--out", type=click.Path(path_type=Path), help="The result.  [default: FILE.nc]")
@click.option(
    "--mass",
    "masses",
    type=float,
    multiple=True,
    help="A true mass in GeV, in place of the file's. May be repeated.",
)
@click.option("--cross-section", type=float, help="The true one in cm², in place of the file's.")
@interaction_option
@click.option("--toys", type=int, help="Toys a point, in place of the file's.")
@click.option("--seed", type=int, help="The seed, in place of the file's.")
@click.option("--keep-toys", is_flag=True, default=None, help="Save each toy's estimates too.")
@click.option(
    "--criterion",
    type=click.Choice(["band", "deviation", "coverage"]),
    default="band",
    show_default=True,
    help="When a background fraction is acceptable.",
)
@click.option("--limit", type=float, help="The largest deviation, or the lowest coverage.")
@click.option(
    "--quantity",
    type=click.Choice(["fp", "fp2", "cross_section", "visible_cross_section", "mass"]),
    default="fp",
    help="What the criterion judges and the plot shows.  [default: the coupling of the table]",
)
@click.option("--plot", type=click.Path(path_type=Path), help="Draw the medians in this image.")
@shown.runner_options
@overwrite_option
@json_option
def study(
    file: Path,
    out: Path | None,
    criterion: str,
    limit: float | None,
    quantity: str,
    plot: Path | None,
    as_json: bool,
    **running: Any,
) -> None:
    """Run the Monte Carlo study that a TOML file describes.

    FILE is a study file, or an analysis file, whose detectors are then studied at --mass and
    --cross-section. If it is stopped, the same command resumes it.
    """
    from jaxdm.io.study_file import read_study
    from jaxdm.studies.acceptance import acceptable_background, checked_limit
    from jaxdm.studies.results import USUAL_QUANTITY, interaction_of, require_quantity
    from jaxdm.studies.runner import run_study

    checked_limit(criterion, limit, quantity)
    changes = {key: running.pop(key) for key in _FILE_KEYS}
    described = read_study(file, **{key: x for key, x in changes.items() if x not in (None, ())})
    if click.get_current_context().get_parameter_source("quantity") is ParameterSource.DEFAULT:
        quantity = USUAL_QUANTITY
    else:
        require_quantity(described, quantity)
    out = out or file.with_suffix(".nc")
    check_outputs(file, out, plot, overwrite=running["overwrite"], resumes=True)
    if plot:
        _require_drawable(described)

    def draw(result: "xr.Dataset") -> None:
        if plot:
            from jaxdm.plots.figures import save_figure
            from jaxdm.plots.study import plot_study_panels

            save_figure(plot_study_panels(result, quantity), plot)

    with shown.resumable():
        result = run_study(described, out, progress=True, finish=draw, **running)
    acceptable = acceptable_background(result, criterion, limit, quantity)
    if as_json:
        print_json(
            {
                "file": str(out),
                "toys": described.toys,
                "seed": described.seed,
                "interaction": interaction_of(result),
                "points": list(shown.records(result)),
                "criterion": acceptable.attrs["criterion"],
                "acceptable_background": _acceptable_records(acceptable),
            }
        )
        return
    _print_points(result)
    if result.sizes["background_fraction"] > 1:
        _print_acceptable(acceptable, float(result["background_fraction"].max()))
    print_text(f"The whole result, with Monte Carlo errors, is in {out}.")


def _require_drawable(described: "Study") -> None:
    from jaxdm.plots.study import require_few_panels

    per_panel = len(described.axes["mass"]) * len(described.axes["background_fraction"])
    outcomes = len(described.methods) * len(described.coupling_targets)
    require_few_panels(described.points // per_panel * outcomes)


def _print_points(result: "xr.Dataset") -> None:
    from jaxdm.studies.results import VISIBLE, checked_quantity

    coupling = checked_quantity(result)
    medians = result[f"{coupling}_median"]
    varied = shown.varied_dimensions(medians)
    counts = [name for name in ("signal", "background") if f"{name}_events" in result]
    headers = [f"{name} events" for name in counts] + ["median mass [bounds]", "coverage"]
    headers += [f"{shown.SYMBOLS[coupling]} deviation", "coverage", "not ok"]
    rows = [
        [
            *(shown.cell(record[dim]) for dim in varied),
            *(number(record[f"{name}_events"]) for name in counts),
            "{} [{}, {}]".format(
                *(number(record[f"mass_{x}"]) for x in ("median", "lower", "upper"))
            ),
            shown.percent(record["mass_coverage"]),
            shown.percent(record[f"{coupling}_deviation"], signed=True),
            shown.percent(record[f"{coupling}_coverage"]),
            shown.failures(record),
        ]
        for record in itertools.islice(shown.records(result), shown.MAX_ROWS)
    ]
    title = shown.heading(result)
    if len(rows) < medians.size:
        title += f"; the first {len(rows)} of {medians.size:,} rows"
    print_table(title, [*varied, *headers], rows)
    if coupling == VISIBLE:
        print_text(shown.VISIBLE_NOTE)


def _acceptable_records(acceptable: "xr.DataArray") -> list[dict[str, Any]]:
    return acceptable.to_dataframe("fraction").reset_index().to_dict("records")


def _print_acceptable(acceptable: "xr.DataArray", highest: float) -> None:
    def verdict(fraction: float) -> str:
        if math.isnan(fraction):
            return "none"
        return shown.percent(fraction) + (" or more" if fraction == highest else "")

    varied = shown.varied_dimensions(acceptable)
    rows = [
        [*(shown.cell(record[dim]) for dim in varied), verdict(record["fraction"])]
        for record in _acceptable_records(acceptable)[: shown.MAX_ROWS]
    ]
    title = f"Largest acceptable background fraction of the grid ({acceptable.attrs['criterion']})"
    if len(rows) < acceptable.size:
        title += f"; the first {len(rows)} of {acceptable.size:,} rows"
    print_table(title, [*varied, "fraction"], rows)
