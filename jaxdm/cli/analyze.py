"""``jaxdm analyze``: the mass and the coupling, with no halo model."""

from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import click

from jaxdm.cli.cache import stored_code
from jaxdm.cli.command import Command, json_option, overwrite_option
from jaxdm.cli.options import check_outputs, interaction_option, refuse_options
from jaxdm.cli.startup import lasting_imports
from jaxdm.core.errors import InputError

if TYPE_CHECKING:
    from jaxdm.cli.analyze_output import Extras, Speeds
    from jaxdm.estimators.report import Report
    from jaxdm.io.analysis_file import Analysis

_FILE = click.Path(path_type=Path)
_PLOTS = ("plot_spectrum", "plot_mass", "plot_speeds", "plot_sensitivity")


class _MassName(click.Choice):
    """The registry's names, read only when one is given, so that ``--help`` need not load JAX."""

    def __init__(self) -> None:
        self.case_sensitive = True

    @property
    def choices(self) -> tuple[str, ...]:  # type: ignore[override]
        with lasting_imports():
            from jaxdm.estimators.settings import variants
        return tuple(variants())


@click.command(cls=Command)
@click.argument("file", type=_FILE)
@click.option("--mass", type=float, help="A known WIMP mass in GeV, for the couplings.")
@click.option("--mass-error", type=float, help="Its 1σ error in GeV.")
@click.option(
    "--method",
    type=_MassName(),
    metavar="NAME",
    default="score",
    help="Report this mass too, and take each data set's own coupling from it: projection, score, "
    "chi2, moment, moment_-1, moment_2 or rate.  [default: score, where it applies]",
)
@click.option("--all-methods", is_flag=True, help="Report the moment and rate masses too.")
@click.option(
    "--matching",
    default="algorithmic",
    metavar="HOW",
    help="How the paper's methods match the cut-offs: algorithmic (the default), lighter (only "
    "the lighter target's), none, or at a mass in GeV.",
)
@interaction_option
@click.option("--confidence", type=float, help="The level of the intervals.  [default: 0.683, 1σ]")
@click.option("--density", type=float, help="In GeV/cm³.  [default: the analysis file's, or 0.3]")
@click.option("--first-bin", metavar="WIDTH", help="In keV, or adaptive, for every data set.")
@click.option(
    "--form-factor", type=click.Choice(["helm", "woods-saxon"]), help="For every data set."
)
@click.option("--target", help="For an event file: an isotope (Ge76) or a natural element (Xe).")
@click.option("--exposure", help='For an event file: kg·day, or text such as "1.3 tonne year".')
@click.option("--window", type=float, nargs=2, metavar="LO HI", help="For an event file: in keV.")
@click.option("--efficiency", help="For an event file: a number, or a file with a table.")
@click.option("--column", help="For an event file: the energies' column, by name or from 1.")
@click.option("--unit", help="For an event file: eV, keV or MeV, if its header gives none.")
@click.option(
    "--decimal", type=click.Choice([".", ","]), help="For an event file: its decimal mark."
)
@click.option("--check-errors", is_flag=True, help="Compare autodiff, closed forms and bootstrap.")
@click.option(
    "--resamples",
    type=click.IntRange(min=20),
    default=2000,
    show_default=True,
    help="For --check-errors.",
)
@click.option("--speeds", is_flag=True, help="Reconstruct eta(v_min), and f1(v) in bins.")
@click.option(
    "--bins", type=click.IntRange(min=1), default=5, show_default=True, help="For --speeds."
)
@click.option("--sensitivity", is_flag=True, help="Scan over an assumed, undeclared background.")
@click.option(
    "--fractions",
    default="0,0.05,0.1,0.2,0.3,0.4",
    show_default=True,
    metavar="F1,F2,...",
    help="For --sensitivity: the background's shares of the events.",
)
@click.option("--plot-spectrum", type=_FILE, help="Draw the spectra to a .png, .pdf or .svg file.")
@click.option("--plot-mass", type=_FILE, help="Draw each method's z or χ² against the mass.")
@click.option("--plot-speeds", type=_FILE, help="Do --speeds, and draw the result.")
@click.option("--plot-sensitivity", type=_FILE, help="Do --sensitivity, and draw the result.")
@overwrite_option
@json_option
def analyze(file: Path, **given: Any) -> None:
    """Reconstruct the WIMP mass and cross section, assuming no halo model.

    FILE is an analysis file (.toml), or a list of recoil energies, which needs --target,
    --exposure, --window and --mass. The mass can be reconstructed only from two or more targets.
    The projection method takes any detectors. The others follow where they apply.
    """
    with lasting_imports():
        from jaxdm.cli.analyze_output import Extras, print_report, print_report_json
        from jaxdm.core.executables import quick_compilation

    options = SimpleNamespace(**given)
    options.speeds |= bool(options.plot_speeds)
    options.sensitivity |= bool(options.plot_sensitivity)
    _refuse_idle_options(options)
    plots = [given[name] for name in _PLOTS]
    check_outputs(file, None, *plots, overwrite=options.overwrite)
    fractions = _fractions(options.fractions)
    read = _read_analysis_file if file.suffix.lower() == ".toml" else _read_event_file
    with stored_code(), quick_compilation():
        report = _report(read(file, options), options)
        extras = Extras(
            report.error_check(options.resamples) if options.check_errors else None,
            _speeds(report, options.bins) if options.speeds else None,
            report.sensitivity(fractions) if options.sensitivity else None,
        )
        (print_report_json if options.as_json else print_report)(report, extras)
        if any(plots):
            _draw(report, extras, options)


def _speeds(report: "Report", bins: int) -> "Speeds":
    from jaxdm.cli.analyze_output import Speeds

    in_bins = report.speed_distributions(bins) if report.has_own_couplings else {}
    try:
        return Speeds(in_bins, report.eta_bands(), None)
    except InputError as error:
        return Speeds(in_bins, None, str(error))


def _refuse_idle_options(options: SimpleNamespace) -> None:
    if not options.check_errors:
        refuse_options("resamples", "it goes with --check-errors.")
    if not options.speeds:
        refuse_options("bins", "it goes with --speeds.")
    if not options.sensitivity:
        refuse_options("fractions", "it goes with --sensitivity.")


def _fractions(text: str) -> list[float]:
    from jaxdm.core.validation import fraction

    try:
        shares = [float(share) for share in text.strip(", ").split(",")]
    except ValueError:
        raise InputError(
            f"--fractions takes numbers with commas between them, as in 0,0.1,0.2, not {text!r}."
        ) from None
    return [fraction("Each of --fractions", share) for share in shares]


def _number_or_text(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text


def _read_analysis_file(file: Path, options: SimpleNamespace) -> "Analysis":
    from jaxdm.io.analysis_file import read_analysis

    refuse_options(
        "target exposure window efficiency column unit decimal",
        f"{file} is an analysis file. Set this in its [[dataset]] tables.",
    )
    return read_analysis(file)


def _read_event_file(file: Path, options: SimpleNamespace) -> "Analysis":
    from jaxdm.experiment.dataset import Dataset
    from jaxdm.experiment.detector import Detector
    from jaxdm.io.analysis_file import Analysis
    from jaxdm.io.readers import read_efficiency, read_events

    missing = [f"--{n}" for n in ("target", "exposure", "window") if getattr(options, n) is None]
    if missing:
        raise InputError(
            f"{file} is taken as a list of events, since its name does not end in .toml, and "
            f"needs {', '.join(missing)}. For example: --target Ge76 --exposure 3e4 --window 0 100 "
            "--mass 100."
        )
    efficiency = 1.0 if options.efficiency is None else _number_or_text(options.efficiency)
    if isinstance(efficiency, str):
        efficiency = read_efficiency(efficiency)
    detector = Detector(options.target, options.exposure, options.window, efficiency=efficiency)
    column = int(options.column) if (options.column or "").isdecimal() else options.column
    energies = read_events(file, column=column, unit=options.unit, decimal=options.decimal)
    return Analysis({file.stem: Dataset(detector, energies)})


def _report(analysis: "Analysis", options: SimpleNamespace) -> "Report":
    from jaxdm.core.estimate import ONE_SIGMA
    from jaxdm.estimators import report as library
    from jaxdm.estimators.mass import has_two_targets
    from jaxdm.estimators.settings import variants

    if not has_two_targets(list(analysis.datasets.values())):
        refuse_options(
            "all_methods matching plot_mass",
            "the mass is reconstructed only from two or more targets, in an analysis file.",
        )
        if options.method != library.LEADING:
            refuse_options("method", "a mass needs two or more targets, in an analysis file.")
    changes = {
        name: _number_or_text(value)
        for name in ("first_bin", "form_factor")
        if (value := getattr(options, name)) is not None
    }
    datasets = {
        name: dataset.with_detector(dataset.detector.replace(**changes))
        for name, dataset in analysis.datasets.items()
    }
    # The file's error belongs to the file's mass.
    mass, error = (
        (analysis.mass, analysis.mass_error) if options.mass is None else (options.mass, 0)
    )
    return library.analyze(
        datasets,
        mass=mass,
        mass_error=error if options.mass_error is None else options.mass_error,
        method=options.method,
        methods=variants() if options.all_methods else library.DEFAULT_METHODS,
        matching=_number_or_text(options.matching),
        density=float(analysis.halo.density) if options.density is None else options.density,
        confidence=ONE_SIGMA if options.confidence is None else options.confidence,
        interaction=options.interaction or analysis.interaction,
    )


def _draw(report: "Report", extras: "Extras", options: SimpleNamespace) -> None:
    from jaxdm.estimators.report import DEFAULT_METHODS, LEADING
    from jaxdm.plots import report as figures
    from jaxdm.plots.figures import save_figure

    if options.plot_spectrum:
        save_figure(figures.spectra_figure(report.datasets), options.plot_spectrum)
    if options.plot_mass:
        curves = report.mass_curves([LEADING, *DEFAULT_METHODS])
        save_figure(figures.mass_figure(curves), options.plot_mass)
    if options.plot_speeds and extras.speeds:
        figure = figures.speeds_figure(extras.speeds.in_bins, bands=extras.speeds.bands)
        save_figure(figure, options.plot_speeds)
    if options.plot_sensitivity and extras.sensitivity:
        save_figure(figures.sensitivity_figure(extras.sensitivity), options.plot_sensitivity)
