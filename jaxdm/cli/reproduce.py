"""``jaxdm reproduce``."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from jaxdm.cli.command import Command, json_option, overwrite_option
from jaxdm.cli.output import print_json, print_table, print_text

if TYPE_CHECKING:
    from jaxdm.studies.paper.reproduction import Reproduction

_DEFAULT_FOLDER = Path("reproduction")
_TABLES, _POINTS = "tables.md", "points.csv"


@click.command(cls=Command)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    help=f"The folder for figures, tables and points.  [default: {_DEFAULT_FOLDER}]",
)
@click.option("--quick", is_flag=True, help="Only the headline table; saved only with --out.")
@click.option("--toys", type=int, default=5000, show_default=True, help="Toys a point.")
@click.option("--seed", type=int, default=0, show_default=True)
@click.option(
    "--format",
    "image_format",
    type=click.Choice(["png", "pdf", "svg"]),
    default="png",
    show_default=True,
    help="The figures' format.",
)
@overwrite_option
@json_option
def reproduce(
    out: Path | None,
    quick: bool,
    toys: int,
    seed: int,
    image_format: str,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Reproduce the figures and numbers of arXiv:1103.4049."""
    from jaxdm.core.files import require_writable, write_text
    from jaxdm.studies.paper import reproduction
    from jaxdm.studies.paper.numbers import headlines
    from jaxdm.studies.paper.tables import comparison_tables

    folder = out or (None if quick else _DEFAULT_FOLDER)
    figures = {} if quick else {n: f"figure-{n:02d}.{image_format}" for n in range(1, 11)}
    names = [_TABLES, _POINTS, *figures.values()]
    files = [require_writable(folder / n, overwrite=overwrite) for n in names] if folder else []

    run = reproduction.reproduce(quick=quick, toys=toys, seed=seed, progress=True)
    tables = comparison_tables(run)
    # It is printed first, so that a full disk does not lose the numbers.
    if as_json:
        print_json(
            {
                "toys": toys,
                "seed": seed,
                "headlines": [row.to_dict() for row in headlines(run)],
                "tables": [table._asdict() for table in tables],
                "files": [str(path) for path in files],
            }
        )
    else:
        for table in tables:
            print_table(*table)
    if folder:
        write_text(folder / _TABLES, "\n".join(table.markdown() for table in tables))
        write_text(folder / _POINTS, run.points().to_csv(index=False, lineterminator="\n"))
        if figures:
            _draw(run, folder, figures)
    if not as_json:
        saved = f" Saved in {folder}." if folder else ""
        print_text(f"{toys:,} toys a point, seed {seed}.{saved}")


def _draw(run: "Reproduction", folder: Path, figures: dict[int, str]) -> None:
    from jaxdm.plots.figures import save_figure
    from jaxdm.plots.paper import FIGURES

    for number, name in figures.items():
        save_figure(FIGURES[number](run), folder / name)
