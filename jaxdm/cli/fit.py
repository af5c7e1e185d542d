"""``jaxdm fit``: a likelihood fit."""

import math
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxdm.cli.command import Command, json_option, overwrite_option
from jaxdm.cli.options import check_outputs, interaction_option
from jaxdm.core.errors import InputError, warn

if TYPE_CHECKING:
    from jaxdm.io.analysis_file import Analysis
    from jaxdm.likelihood.results import Fit

_FILE = click.Path(path_type=Path)
_LABELS = {"mass": "mass [GeV]", "cross_section": "cross section [cm²]", "fp2": "fp2 [GeV⁻⁴]"}


@click.command(cls=Command)
@click.argument("file", type=_FILE)
@click.option(
    "--model",
    metavar="NAME_OR_FILE",
    default="fixed-halo",
    show_default=True,
    help="fixed-halo, uncertain-halo, free-halo, or a .py file with a model, which is run.",
)
@click.option(
    "--background",
    type=click.Choice(["declared", "ignore"]),
    default="declared",
    show_default=True,
    help="Fit the declared backgrounds, or take every event for signal.",
)
@click.option(
    "--prior",
    "prior_texts",
    metavar="NAME=LOW,HIGH",
    multiple=True,
    help="A parameter's range, or NAME=VALUE to fix it, in place of the file's. May be repeated.",
)
@click.option("--confidence", type=float, help="Of every interval.  [default: 0.683]")
@interaction_option
@click.option(
    "--toys", default=0, help="Calibrate the best fit's intervals on so many toys, for few events."
)
@click.option("--no-sample", is_flag=True, help="Stop at the best fit and its intervals.")
@click.option("--chains", default=4, show_default=True, help="NUTS chains.")
@click.option("--warmup", default=500, show_default=True, help="Warm-up steps in each chain.")
@click.option("--draws", default=1000, show_default=True, help="Draws in each chain.")
@click.option(
    "--target-acceptance", default=0.9, show_default=True, help="Nearer to 1 diverges less."
)
@click.option("--seed", default=0, show_default=True, help="Of the sampler and of the toys.")
@click.option("--out", type=_FILE, help="Save the result to this NetCDF file.")
@click.option("--plot", type=_FILE, help="Draw the fit to this .png, .pdf or .svg file.")
@overwrite_option
@json_option
def fit(
    file: Path,
    model: str,
    prior_texts: tuple[str, ...],
    interaction: Any,
    no_sample: bool,
    out: Path | None,
    plot: Path | None,
    overwrite: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Fit the WIMP mass and cross section by likelihood, and sample their posterior.

    FILE is an analysis file. All of its data sets are fitted together, and its [priors] table
    changes the priors.
    """
    from jaxdm.cli.cache import stored_code
    from jaxdm.cli.output import dataset_counts, print_json
    from jaxdm.io.analysis_file import read_analysis
    from jaxdm.io.fit_files import save_fit
    from jaxdm.io.model_files import read_model
    from jaxdm.likelihood import fitting

    check_outputs(file, out, plot, overwrite=overwrite)
    analysis = read_analysis(file)
    priors = analysis.priors | dict(map(_parse_prior, prior_texts))
    if analysis.mass is not None and "mass" not in priors:
        warn(
            f"The known mass in {file} is not used: this command fits the mass. Fix it with "
            f"--prior mass={analysis.mass:g}, or use jaxdm compare, which includes its error."
        )
    loaded = read_model(model)
    with stored_code() if loaded.source is None else nullcontext():
        result = fitting.fit(
            analysis.datasets,
            model=loaded,
            halo=analysis.halo,
            priors=priors,
            interaction=analysis.interaction if interaction is None else interaction,
            sample=not no_sample,
            progress=sys.stderr.isatty(),
            **{name: value for name, value in settings.items() if value is not None},
        )
    try:
        if as_json:
            print_json(result.to_dict() | {"datasets": dataset_counts(analysis)})
        else:
            _print_tables(analysis, result)
    finally:  # neither a closed pipe nor a full disk may cost the whole fit
        if out:
            save_fit(result, out, overwrite=overwrite)
    if plot:
        _draw(result, plot)


def _parse_prior(text: str) -> tuple[str, Any]:
    name, _, numbers = text.rpartition("=")  # a data set's name may hold an equals sign
    try:
        values = [float(number) for number in numbers.split(",")]
    except ValueError:
        values = []
    if not (name.strip() and values):
        raise InputError(
            f"--prior takes a range, as in mass=1,100, or a value, as in mass=50, not {text!r}."
        )
    return name.strip(), values[0] if len(values) == 1 else values


def _draw(result: "Fit", path: Path) -> None:
    from jaxdm.plots.figures import save_figure
    from jaxdm.plots.fits import plot_fit

    if result.region is None and result.predictions is None and "posterior" not in result.groups:
        warn(f"{path} was not written: this fit has no region, spectrum or posterior to draw.")
    else:
        save_figure(plot_fit(result), path)


def _print_tables(analysis: "Analysis", result: "Fit") -> None:
    from jaxdm.cli.output import dataset_counts, estimate_cells, number, print_table, print_text

    best = result.best_fit
    counts = [
        [name, row["events"], number(expected, 4), row["outside"]]
        for (name, row), expected in zip(
            dataset_counts(analysis).items(), best.expected_events.values(), strict=True
        )
    ]
    print_table("Data", ["name", "events", "expected by the best fit", "outside"], counts)
    print_table(
        f"Priors of the model {result.model}, background {result.settings['background']}",
        ["parameter", "prior"],
        result.priors.items(),
    )
    level = f"{100 * result.settings['confidence']:.3g}%"
    rows = [[_LABELS[name], *estimate_cells(own)] for name, own in best.estimates.items()]
    rows += [
        [name, number(value)]
        for name, value in result.parameters.items()
        if name not in _LABELS and isinstance(value, float)
    ]
    headers = ["parameter", "value", "lower", "upper", "status"]
    print_table(f"Best fit, with {level} {best.mass.method}-likelihood intervals", headers, rows)
    print_text(f"Interaction: {result.interaction}")
    print_text(f"Goodness of fit: p = {number(best.p_value, 2)}")
    gain = (
        number(best.gain) if best.gain < math.inf else "infinite, as some event has no background"
    )
    print_text(f"2 Δ ln L over no WIMP: {gain}" + ", a weak signal" * bool(best.is_weak))
    if estimates := result.posterior_estimates:
        rows = [[_LABELS.get(name, name), *estimate_cells(e)] for name, e in estimates.items()]
        print_table(f"Posterior medians, with {level} central intervals", headers, rows)
    if (found := result.diagnostics) is not None:
        print_table(
            f"Chains: {found.divergences} of {found.draws} draws diverged",
            ["parameter", "R-hat", "effective draws"],
            (
                [name, f"{r_hat:.3f}", f"{found.ess[name]:.0f}"]
                for name, r_hat in found.r_hat.items()
            ),
        )
    if result.note:
        print_text(result.note)
