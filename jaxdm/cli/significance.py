"""``jaxdm significance``: whether an excess over the declared backgrounds matters."""

from pathlib import Path
from typing import Any

import click

from jaxdm.cli.command import Command, json_option
from jaxdm.cli.limit import print_data, scan_options, with_assumptions


@click.command(cls=Command)
@click.argument("file", type=click.Path(path_type=Path))
@scan_options
@click.option("--toys", default=10_000, show_default=True, help="Background-only experiments.")
@json_option
def significance(file: Path, as_json: bool, **options: Any) -> None:
    """Give the local and global significance of an excess.

    FILE is an analysis file in which every data set declares its background.
    """
    from jaxdm.cli.output import dataset_counts, print_json, print_text
    from jaxdm.io.analysis_file import read_analysis
    from jaxdm.limits.significance import significance as significance_of

    analysis = read_analysis(file)
    found = significance_of(analysis.datasets, **with_assumptions(options, analysis))
    if as_json:
        scan = ("masses", "local_p_by_mass", "toys", "seed", "failed_toys")
        print_json(
            found.summary()
            | {key: getattr(found, key) for key in scan}
            | {"interaction": found.interaction.to_dict(), "datasets": dataset_counts(analysis)}
        )
    else:
        print_data(analysis, "profile")
        print_text(str(found))
