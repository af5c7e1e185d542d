"""``jaxdm study``."""

import itertools
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxdm.cli import study_output as shown
from jaxdm.cli.command import Command, json_option, overwrite_option
from jaxdm.cli.options import check_outputs
from jaxdm.cli.output import number, print_json, print_table, print_text

if TYPE_CHECKING:
    import xarray as xr

    from jaxdm.studies.study import Study


@click.command(cls=Command)
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--out", type=click.Path(path_type=Path), help="The result.  [default: FILE.nc]")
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
    type=click.Choice(["fp", "fp2", "cross_section", "mass"]),
    default="fp",
    show_default=True,
    help="What the criterion judges and the plot shows.",
)
@click.option("--plot", type=click.Path(path_type=Path), help="Draw the medians in this image.")
@shown.runner_options
@overwrite_option
@json_option
def study(
    file: Path,
    out: Path | None,
    toys: int | None,
    seed: int | None,
    keep_toys: bool | None,
    criterion: str,
    limit: float | None,
    quantity: str,
    plot: Path | None,
    as_json: bool,
    **running: Any,
) -> None:
    """Run the Monte Carlo study that a TOML file describes.

    If it is stopped, the same command resumes it.
    """
    from jaxdm.io.study_file import read_study
    from jaxdm.studies.acceptance import acceptable_background, checked_limit
    from jaxdm.studies.runner import run_study

    checked_limit(criterion, limit, quantity)
    changes = {"toys": toys, "seed": seed, "keep_toys": keep_toys}
    described = read_study(file, **{key: x for key, x in changes.items() if x is not None})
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
    varied = shown.varied_dimensions(result["fp_median"])
    headers = ["median mass [bounds]", "coverage", "|f_p| deviation", "coverage", "not ok"]
    rows = [
        [
            *(shown.cell(record[dim]) for dim in varied),
            "{} [{}, {}]".format(
                *(number(record[f"mass_{x}"]) for x in ("median", "lower", "upper"))
            ),
            shown.percent(record["mass_coverage"]),
            shown.percent(record["fp_deviation"], signed=True),
            shown.percent(record["fp_coverage"]),
            shown.failures(record),
        ]
        for record in itertools.islice(shown.records(result), shown.MAX_ROWS)
    ]
    title = f"{result.attrs['toys']:,} toys a point, {result.attrs['confidence']:.1%} intervals"
    if len(rows) < result["fp_median"].size:
        title += f"; the first {len(rows)} of {result['fp_median'].size:,} rows"
    print_table(title, [*varied, *headers], rows)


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
