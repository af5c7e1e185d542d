"""``jaxdm limit``: upper limits on the cross section."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from jaxdm.cli.command import Command, json_option, overwrite_option
from jaxdm.cli.options import check_outputs
from jaxdm.core.errors import InputError

if TYPE_CHECKING:
    from jaxdm.io.analysis_file import Analysis
    from jaxdm.limits.exclusion import UpperLimits

_FILE = click.Path(path_type=Path)


@click.command(cls=Command)
@click.argument("file", type=_FILE)
@click.option(
    "--masses",
    metavar="M1,M2,...",
    help="WIMP masses in GeV.  [default: 12 a decade, from the lightest within reach to 1000]",
)
@click.option(
    "--method",
    type=click.Choice(["max-gap", "optimum-interval", "poisson"]),
    default="max-gap",
    show_default=True,
    help="max-gap and optimum-interval hold for any background; poisson subtracts a declared one.",
)
@click.option("--confidence", default=0.9, show_default=True, help="The confidence level.")
@click.option("--plot", type=_FILE, help="Draw the exclusion plot to this .png, .pdf or .svg file.")
@click.option("--csv", type=_FILE, help="Write the limits to this CSV file.")
@overwrite_option
@json_option
def limit(
    file: Path,
    masses: str | None,
    method: str,
    confidence: float,
    plot: Path | None,
    csv: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Set upper limits on the cross section against the WIMP mass.

    FILE is an analysis file. Its data sets are combined as one experiment.
    """
    from jaxdm.io.analysis_file import read_analysis
    from jaxdm.io.limit_table import write_limits
    from jaxdm.limits.exclusion import upper_limits

    chosen_masses = None if masses is None else _parse_masses(masses)
    check_outputs(file, csv, plot, overwrite=overwrite)
    analysis = read_analysis(file)
    limits = upper_limits(
        analysis.datasets, chosen_masses, method=method, confidence=confidence, halo=analysis.halo
    )
    name = " + ".join(analysis.datasets)
    if csv:
        write_limits(limits, csv, name=name, overwrite=overwrite)
    if plot:
        from jaxdm.plots.figures import save_figure
        from jaxdm.plots.limits import plot_limits

        save_figure(plot_limits(limits, label=name), plot)
    (_print_json if as_json else _print_tables)(analysis, limits)


def _parse_masses(text: str) -> list[float]:
    try:
        return [float(mass) for mass in text.strip(", ").split(",")]
    except ValueError:
        raise InputError(
            f"--masses takes numbers in GeV with commas between them, as in 5,10,100, not {text!r}."
        ) from None


def _print_json(analysis: "Analysis", limits: "UpperLimits") -> None:
    from jaxdm.cli.output import print_json

    print_json(
        {
            "masses": limits.masses,
            "cross_section": limits.cross_section,
            "signal_events": limits.signal_events,
            "status": limits.status_name,
            "method": limits.method,
            "confidence": limits.confidence,
            "datasets": {
                name: {"events": int(dataset.count), "outside": int(dataset.outside)}
                for name, dataset in analysis.datasets.items()
            },
        }
    )


def _print_tables(analysis: "Analysis", limits: "UpperLimits") -> None:
    from jaxdm.cli.output import number, print_table

    use = "subtracted" if limits.method == "poisson" else "not used"
    rows = []
    for name, dataset in analysis.datasets.items():
        detector, (low, high) = dataset.detector, dataset.detector.window
        background = f"{detector.background.events:g}, {use}" if detector.background else "none"
        set_up = name, detector.target, f"{detector.exposure:g}", f"{low:g} to {high:g}"
        rows.append([*set_up, int(dataset.count), int(dataset.outside), background])
    print_table(
        "Data" if len(rows) == 1 else "Data, combined as one experiment",
        ["name", "target", "kg·day", "window [keV]", "events", "outside", "background"],
        rows,
    )
    results = limits.masses, limits.cross_section, limits.signal_events, limits.status_name
    print_table(
        limits.description,
        ["mass [GeV]", "cross section [cm²]", "signal events", "status"],
        (
            [f"{mass:g}", number(cross_section), number(events), status]
            for mass, cross_section, events, status in zip(*results, strict=True)
        ),
    )
