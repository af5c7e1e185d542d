"""``jaxdm compare``: estimators beside likelihood fits."""

import dataclasses
from pathlib import Path
from typing import Any

import click

from jaxdm.cli.command import Command, json_option, overwrite_option
from jaxdm.cli.options import check_outputs, interaction_option, refuse_options
from jaxdm.cli.study_output import resumable, runner_options
from jaxdm.core.errors import InputError

_FILE = click.Path(path_type=Path)


@click.command(cls=Command)
@click.argument("file", type=_FILE)
@click.option(
    "--method",
    "names",
    metavar="NAME",
    multiple=True,
    help="An estimator or a built-in model, in place of the usual methods. May be repeated.",
)
@click.option(
    "--model",
    "models",
    metavar="NAME_OR_FILE",
    multiple=True,
    help="Add a fit: uncertain-halo, free-halo, or a .py file, which is run. May be repeated.",
)
@interaction_option
@click.option("--sample", is_flag=True, help="Add each fit's posterior.")
@click.option("--confidence", type=float, help="Of every interval.  [default: 0.683]")
@click.option("--mass", type=float, help="A known WIMP mass in GeV, for real data.")
@click.option("--mass-error", type=float, help="Its 1σ error in GeV.")
@click.option("--toys", type=int, help="Toys a point, in place of the study file's.")
@click.option("--seed", type=int, help="Of the toys and of the sampler.")
@click.option("--keep-toys", is_flag=True, default=None, help="Save each toy's estimates too.")
@click.option(
    "--out", type=_FILE, help="Save the result as NetCDF.  [default for a study: FILE-compare.nc]"
)
@click.option("--plot", type=_FILE, help="Draw it to this .png, .pdf or .svg file.")
@runner_options
@overwrite_option
@json_option
def compare(
    file: Path,
    names: tuple[str, ...],
    models: tuple[str, ...],
    sample: bool,
    out: Path | None,
    plot: Path | None,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Set the estimators beside likelihood fits, on the same events.

    FILE is an analysis file, for real data, or a study file, for the very same toys. The usual
    methods are the study file's, or else chi2, score and fixed-halo; for a study of whole
    detectors, projection and fixed-halo. If a study is stopped, the same command resumes it.
    """
    from jaxdm.cli import compare_output as shown
    from jaxdm.cli.output import print_json, print_text
    from jaxdm.io.comparison_file import holds_data, read_comparison
    from jaxdm.io.model_files import read_model
    from jaxdm.studies import comparison
    from jaxdm.studies.storage import save_study

    given = {name: value for name, value in options.items() if value is not None}
    if is_data := holds_data(file):
        refuse_options("toys keep_toys workers chunk_size client", f"{file} holds real data.")
        changes = {}
    else:
        refuse_options("mass mass_error", "a study sets its masses and their source in its file.")
        keys = ("toys", "seed", "keep_toys", "confidence", "interaction")
        changes = {key: given.pop(key) for key in keys if key in given}
        out = out or file.with_name(f"{file.stem}-compare.nc")
    check_outputs(file, out, plot, overwrite=overwrite, resumes=not is_data)
    loaded = [read_model(model) for model in models]
    source = read_comparison(file, loaded, **changes)
    usual = list(getattr(source, "methods", {}).values()) or comparison.DEFAULT_METHODS
    methods = _methods(names or usual, loaded, sample)
    if is_data:  # saved only once it is printed, so that a full disk does not lose it
        result = comparison.compare(source, methods, progress=True, **given)
    else:
        given |= {"out": out, "overwrite": overwrite, "finish": lambda done: _draw(done, plot)}
        with resumable():
            result = comparison.compare(source, methods, progress=True, **given)
    if as_json:
        content = shown.data_json(result) if is_data else shown.study_json(result, methods)
        print_json({**content, "file": out and str(out)})
    elif is_data:
        shown.print_data(result)
    else:
        shown.print_study(result, methods)
    if is_data:
        if out:
            save_study(result, out, overwrite=overwrite)
        _draw(result, plot)
    if out and not as_json:
        print_text(f"The whole result is in {out}.")


def _methods(usual: Any, models: list[Any], sample: bool) -> list[Any]:
    """The usual methods, a fit with each model that none of them uses, and the posteriors."""
    from jaxdm.studies.fit_method import Likelihood, as_method

    def fits() -> list[Likelihood]:
        return [method for method in methods if isinstance(method, Likelihood)]

    methods = list(map(as_method, usual))
    for model in models:
        if all(fit.loaded_model != model for fit in fits()):
            methods.append(Likelihood(model))
    if sample and not fits():
        raise InputError("--sample needs a fit among the methods. Add --model fixed-halo.")
    for fit in fits() if sample else ():
        name = fit.name and f"{fit.name} posterior"
        posterior = dataclasses.replace(fit, sample=True, name=name)
        if not fit.sample and all(posterior.label != method.label for method in methods):
            methods.append(posterior)
    return methods


def _draw(result: Any, path: Path | None) -> None:
    if path is None:
        return
    from jaxdm.plots.comparison import plot_comparison
    from jaxdm.plots.figures import save_figure

    save_figure(plot_comparison(result), path)
