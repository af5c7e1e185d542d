"""``jaxdm limit``: upper limits on the cross section, and those to expect."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxdm.cli.command import Command, json_option, overwrite_option
from jaxdm.cli.options import check_outputs, interaction_option, refuse_options
from jaxdm.core.errors import warn

if TYPE_CHECKING:
    from jaxdm.io.analysis_file import Analysis
    from jaxdm.limits.results import ExpectedLimits, UpperLimits

_FILE = click.Path(path_type=Path)
_HEADINGS = {
    "cross_section": "cross section [cm²]",
    "signal_events": "signal events",
    "lower": "lower end",
    "error": "Monte Carlo error",
    "unconstrained": "before the constraint",
    "median": "median [cm²]",
    "lower_68": "68% from",
    "upper_68": "to",
    "lower_95": "95% from",
    "upper_95": "to",
    "discovery": "3σ reach",
}


def _parse_masses(_context: Any, _option: Any, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(mass) for mass in text.strip(", ").split(",")]
    except ValueError:
        raise click.BadParameter(
            f"It takes numbers in GeV with commas between them, as in 5,10,100, not {text!r}."
        ) from None


def _parse_power(_context: Any, _option: Any, text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise click.BadParameter(
            f"It takes a number such as 0.16, or none, not {text!r}."
        ) from None


def scan_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The options of a scan over the mass with toys, named as the library takes them."""
    options = [
        click.option(
            "--masses",
            metavar="M1,M2,...",
            callback=_parse_masses,
            help="WIMP masses in GeV.  "
            "[default: 12 a decade, from the lightest within reach to 1000]",
        ),
        interaction_option,
        click.option("--seed", default=0, show_default=True, help="Fixes the toys."),
        click.option("--workers", type=int, help="Threads to use.  [default: all cores]"),
        click.option("--scheduler", "client", metavar="ADDRESS", help="Run on this Dask cluster."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def with_assumptions(options: dict[str, Any], analysis: "Analysis") -> dict[str, Any]:
    interaction = options["interaction"] or analysis.interaction
    progress = sys.stderr.isatty()
    return options | {"halo": analysis.halo, "interaction": interaction, "progress": progress}


@click.command(cls=Command)
@click.argument("file", type=_FILE)
@click.option(
    "--method",
    type=click.Choice(["max-gap", "optimum-interval", "poisson", "profile"]),
    default="max-gap",
    show_default=True,
    help="max-gap and optimum-interval hold for any background; poisson subtracts a declared one, "
    "and profile fits it.",
)
@click.option("--confidence", default=0.9, show_default=True, help="The confidence level.")
@click.option(
    "--expected", is_flag=True, help="Add the expected limit, its bands and the 3σ reach."
)
@scan_options
@click.option(
    "--toys",
    type=int,
    help="For each signal, and for the band.  [default: 4000 for profile, else 2000]",
)
@click.option(
    "--power-constraint",
    default="0.16",
    show_default=True,
    metavar="QUANTILE|none",
    callback=_parse_power,
    help="No profile limit falls below this quantile of the expected ones.",
)
@click.option(
    "--asymptotic", is_flag=True, help="Take the profile's critical values from a formula."
)
@click.option("--plot", type=_FILE, help="Draw the exclusion plot to this .png, .pdf or .svg file.")
@click.option(
    "--overlay", type=_FILE, multiple=True, help="A table of masses and cross sections to draw too."
)
@click.option(
    "--overlay-unit",
    type=click.Choice(["cm2", "pb", "fb", "zb"]),
    help="Of the overlays' cross sections, if their files do not say.",
)
@click.option("--csv", type=_FILE, help="Write the limits to this CSV file.")
@overwrite_option
@json_option
def limit(
    file: Path,
    expected: bool,
    plot: Path | None,
    overlay: tuple[Path, ...],
    overlay_unit: str | None,
    csv: Path | None,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Set upper limits on the cross section against the WIMP mass.

    FILE is an analysis file. Its data sets are combined. With --expected it needs no events.
    """
    from jaxdm.io.analysis_file import read_analysis
    from jaxdm.io.limit_table import read_limit_curve, write_limits

    _refuse_idle_options(options["method"], expected=expected, plots=bool(plot))
    for given in (file, *overlay):
        check_outputs(given, csv, plot, overwrite=overwrite)
    stems = [path.stem for path in overlay]
    curves = {
        path.stem if stems.count(path.stem) == 1 else str(path): read_limit_curve(
            path, value_unit=overlay_unit
        )
        for path in overlay
    }
    analysis = read_analysis(file, require_data=not expected)
    limits, band = _compute(analysis, with_assumptions(options, analysis), expected=expected)
    (_print_json if as_json else _print_tables)(analysis, limits, band)
    name, first = " + ".join(analysis.detectors), limits or band
    assert first is not None
    if csv:
        write_limits(first, csv, name=name, overwrite=overwrite, expected=band)
    if plot:
        from jaxdm.plots.figures import save_figure
        from jaxdm.plots.limits import plot_limits

        save_figure(plot_limits(first, label=name, expected=band, overlays=curves), plot)


def _refuse_idle_options(method: str, *, expected: bool, plots: bool) -> None:
    if method != "profile":
        refuse_options("power_constraint asymptotic", "it belongs to --method profile.")
        if not expected:
            refuse_options("toys seed workers client", "only profile and --expected draw toys.")
    if not plots:
        refuse_options("overlay overlay_unit", "there is no --plot to draw it in.")


def _compute(
    analysis: "Analysis", options: dict[str, Any], *, expected: bool
) -> tuple["UpperLimits | None", "ExpectedLimits | None"]:
    from jaxdm.limits.exclusion import upper_limits
    from jaxdm.limits.expected import sensitivity

    if missing := [name for name in analysis.detectors if name not in analysis.datasets]:
        if analysis.datasets:
            warn(f"{missing[0]} has no events or spectrum, so only the expected limit is given.")
        return None, sensitivity(analysis.detectors, **options)
    limits = upper_limits(analysis.datasets, **options)
    return limits, sensitivity(analysis.datasets, **options) if expected else None


def _print_json(
    analysis: "Analysis", limits: "UpperLimits | None", band: "ExpectedLimits | None"
) -> None:
    from jaxdm.cli.output import dataset_counts, print_json

    first = limits or band
    assert first is not None
    settings = first.settings or (band and band.settings)
    failures = {
        "failed_toys": first.failed_toys + (band.failed_toys if band and band is not first else 0)
    }
    print_json(
        {
            "masses": first.masses,
            **(limits.columns() if limits else {}),
            "status": first.status_name,
            "method": first.method,
            "confidence": first.confidence,
            "interaction": first.interaction.to_dict(),
            **(settings._asdict() | failures if settings else {}),
            **({"expected": band.columns()} if band else {}),
            "datasets": dataset_counts(analysis),
        }
    )


def print_data(analysis: "Analysis", method: str) -> None:
    from jaxdm.cli.output import dataset_counts, print_table

    def described(background: Any) -> str:
        if method not in ("poisson", "profile") or (background.free and method == "poisson"):
            return f"{background.events:g}, not used"
        if method == "poisson":
            return f"{background.events:g}, subtracted"
        error = background.events * background.uncertainty if background.events else 0
        return (
            "free"
            if background.free
            else f"{background.events:g}" + f" ± {error:.3g}" * (error > 0)
        )

    rows, counts = [], dataset_counts(analysis)
    for name, detector in analysis.detectors.items():
        (low, high), parts = detector.window, detector.backgrounds
        backgrounds = (f"{key}: " * (len(parts) > 1) + described(own) for key, own in parts.items())
        set_up = name, detector.target, f"{detector.exposure:g}", f"{low:g} to {high:g}"
        seen = counts[name].values() if name in counts else ("-", "-")
        rows.append([*set_up, *seen, "\n".join(backgrounds) or "none"])
    print_table(
        "Data" if len(rows) == 1 else "Data, combined as one experiment",
        ["name", "target", "kg·day", "window [keV]", "events", "outside", "background"],
        rows,
    )


def _print_tables(
    analysis: "Analysis", limits: "UpperLimits | None", band: "ExpectedLimits | None"
) -> None:
    from jaxdm.cli.output import number, print_table

    results = [own for own in (limits, band) if own is not None]
    print_data(analysis, results[0].method)
    for result in results:
        columns = {key: list(map(number, own)) for key, own in result.columns().items()}
        if columns.pop("power_constrained", None) and limits:
            raw = zip(columns.pop("unconstrained"), limits.power_constrained, strict=True)
            if limits.power_constrained.any():
                columns["unconstrained"] = [cell if acted else "" for cell, acted in raw]
        print_table(
            result.title[0].upper() + result.title[1:],
            ["mass [GeV]", *map(_HEADINGS.__getitem__, columns), "status"],
            zip(
                map("{:g}".format, result.masses),
                *columns.values(),
                result.status_name,
                strict=True,
            ),
        )
