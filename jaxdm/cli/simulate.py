"""``jaxdm simulate``: event files with their analysis file."""

import shlex
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import click

from jaxdm.cli.command import Command, json_option, overwrite_option
from jaxdm.cli.options import interaction_option, is_given, refuse_options
from jaxdm.core.errors import InputError

if TYPE_CHECKING:
    from jaxdm.experiment.detector import Detector
    from jaxdm.experiment.mock_data import MockRun
    from jaxdm.physics.wimp import Wimp

_HALOS = (
    "standard",
    "shifted-maxwellian",
    "standard-with-dark-disk",
    "standard-with-stream",
    "stream",
)


@click.command(cls=Command, context_settings={"show_default": True})
@click.argument("file", type=click.Path(path_type=Path), required=False)
@click.option(
    "--target",
    "targets",
    multiple=True,
    default=("Si28", "Ge76"),
    help="An isotope, element or compound. Repeat it for each data set.",
)
@click.option("--mass", default=100.0, help="The WIMP mass in GeV, unless FILE has one.")
@click.option("--cross-section", default=1e-44, help="The cross section per nucleon in cm².")
@interaction_option
@click.option(
    "--events",
    default=50.0,
    help="The expected events in each data set, background included. It sets the exposures.",
)
@click.option(
    "--exposure",
    "exposures",
    multiple=True,
    help='In place of --events: kg·day, or text such as "1.3 tonne year". One for all targets, '
    "or one for each.",
)
@click.option(
    "--window",
    type=float,
    nargs=2,
    default=(0.0, 100.0),
    metavar="LO HI",
    help="Recoil energies in keV.",
)
@click.option("--halo", type=click.Choice(_HALOS), default="standard", help="The true halo.")
@click.option("--form-factor", type=click.Choice(["helm", "woods-saxon"]), default="helm")
@click.option("--background-fraction", default=0.0, help="The background's share of all events.")
@click.option(
    "--background-shape", type=click.Choice(["exponential", "constant"]), default="exponential"
)
@click.option(
    "--declare-background",
    is_flag=True,
    help="Put the background in the analysis file. Otherwise it goes unnoticed, as in the paper.",
)
@click.option(
    "--background-uncertainty", default=0.0, help="The declared background's relative error."
)
@click.option("--seed", default=0, help="The same seed gives the same events.")
@click.option(
    "--out", type=click.Path(path_type=Path), default="simulated", help="The folder to write to."
)
@overwrite_option
@json_option
def simulate(**given: Any) -> None:
    """Simulate one run for each target, and write files that analyze, fit and limit open.

    With an analysis FILE, its detectors are simulated, with their backgrounds, its halo and its
    interaction. It needs no events.
    """
    from jaxdm.io.mock_files import write_mock_runs

    options = SimpleNamespace(**given)
    runs, content = (_from_file if options.file else _from_options)(options)
    interaction = options.interaction.to_dict()
    content["interaction"] = interaction.get("parts", interaction)
    paths = write_mock_runs(
        options.out, runs, content, origin=_origin(options), overwrite=options.overwrite
    )
    (_print_json if options.as_json else _print_table)(options, runs, paths)


def _from_options(options: SimpleNamespace) -> tuple[dict[str, "MockRun"], dict[str, Any]]:
    """The runs, and what their analysis file holds besides the events."""
    from pydantic import TypeAdapter

    from jaxdm.experiment.mock_data import mock_runs, run_names
    from jaxdm.io.mock_files import described, mock_paths
    from jaxdm.io.specs import HaloSpec
    from jaxdm.physics.backgrounds import ConstantBackground, ExponentialBackground

    _refuse_idle_options(options)
    detectors = _detectors(options)
    mock_paths(options.out, run_names(detectors), overwrite=options.overwrite)
    shape = ConstantBackground if options.background_shape == "constant" else ExponentialBackground
    runs = mock_runs(
        detectors,
        _wimp(options, detectors),
        TypeAdapter(HaloSpec).validate_python(options.halo).build(options.out),
        seed=options.seed,
        events=None if options.exposures else options.events,
        shape=shape(events=0.0, uncertainty=options.background_uncertainty, window=None),
        background_fraction=options.background_fraction,
        declared=options.declare_background,
    )
    datasets = [described(run.dataset.detector) for run in runs.values()]
    return runs, {"halo": {"kind": options.halo}, "dataset": datasets}


def _from_file(options: SimpleNamespace) -> tuple[dict[str, "MockRun"], dict[str, Any]]:
    from jaxdm.experiment.mock_data import mock_runs
    from jaxdm.io.analysis_file import read_analysis
    from jaxdm.io.mock_files import mock_paths, settings_of
    from jaxdm.physics.backgrounds import ConstantBackground

    refuse_options(
        "targets events exposures window halo form_factor background_fraction background_shape "
        "declare_background background_uncertainty",
        f"{options.file} describes the detectors and the halo. Set this there.",
    )
    if options.out.resolve() == options.file.parent.resolve():
        raise InputError(f"--out is the folder of {options.file}. Keep simulated data in another.")
    analysis = read_analysis(options.file, require_data=False)
    mock_paths(options.out, analysis.detectors, overwrite=options.overwrite)
    content = settings_of(options.file, options.out)
    halo = content.get("halo", {})
    options.halo = halo if isinstance(halo, str) else halo.get("kind", "standard")
    if options.interaction is None:
        options.interaction = analysis.interaction
    if analysis.mass is not None and not is_given("mass"):
        options.mass = analysis.mass
    elif analysis.mass != options.mass:  # it would be known, and wrong
        content = {key: own for key, own in content.items() if key not in ("mass", "mass_error")}
    detectors = list(analysis.detectors.values())
    drawn = mock_runs(
        detectors,
        _wimp(options, detectors),
        analysis.halo,
        seed=options.seed,
        events=None,
        shape=ConstantBackground(events=0.0, uncertainty=0.0, window=None),
        background_fraction=0.0,
        declared=False,
    )
    runs = {}
    for (name, detector), run in zip(analysis.detectors.items(), drawn.values(), strict=True):
        edges = analysis.datasets[name].edges if name in analysis.datasets else None
        runs[name] = run._replace(
            dataset=run.dataset if edges is None else run.dataset.to_bins(edges),
            background=float(detector.background.events) if detector.background else 0.0,
        )
    return runs, content


def _wimp(options: SimpleNamespace, detectors: list["Detector"]) -> "Wimp":
    from jaxdm.physics.interactions import require_felt
    from jaxdm.physics.wimp import Wimp

    wimp = Wimp(options.mass, options.cross_section, options.interaction)
    require_felt(wimp.interaction, *(detector.target for detector in detectors))
    options.interaction = wimp.interaction
    return wimp


def _refuse_idle_options(options: SimpleNamespace) -> None:
    if options.exposures:
        refuse_options("events", "--exposure sets the number of events. Give one of the two.")
    if not options.background_fraction:
        refuse_options(
            "background_shape declare_background background_uncertainty",
            "there is no background. Add --background-fraction.",
        )
    if not options.declare_background:
        refuse_options("background_uncertainty", "it needs --declare-background.")


def _detectors(options: SimpleNamespace) -> list["Detector"]:
    from jaxdm.experiment.detector import Detector

    targets = options.targets
    exposures = options.exposures or [1.0]
    if len(exposures) not in (1, len(targets)):
        raise InputError(
            f"There are {len(exposures)} exposures for {len(targets)} target(s). Give --exposure "
            "once, or once for each --target."
        )
    return [
        Detector(target, exposure, options.window, form_factor=options.form_factor)
        for target, exposure in zip(targets, exposures * len(targets), strict=False)
    ]


def _origin(options: SimpleNamespace) -> str:
    text = (
        f"Simulated with seed {options.seed}: {options.mass:g} GeV, {options.cross_section:g} cm²"
    )
    text += f", {options.interaction}"
    if options.background_fraction:
        declared = "declared" if options.declare_background else "undeclared"
        share = f"{100 * options.background_fraction:g}%"
        text += f", {share} {declared} {options.background_shape} background"
    return f"{text}, {options.halo} halo."


def _print_json(options: SimpleNamespace, runs: dict[str, "MockRun"], paths: list[Path]) -> None:
    from jaxdm.cli.output import print_json

    datasets = {
        name: {
            "target": str(run.dataset.detector.target),
            "exposure": run.dataset.detector.exposure,
            "events": int(run.dataset.count),
            "expected_signal": run.signal,
            "expected_background": run.background,
            "file": str(path),
        }
        for (name, run), path in zip(runs.items(), paths, strict=False)
    }
    truth = {key: getattr(options, key) for key in ("seed", "mass", "cross_section", "halo")}
    truth["interaction"] = options.interaction.to_dict()
    print_json({"analysis_file": str(paths[-1]), **truth, "datasets": datasets})


def _print_table(options: SimpleNamespace, runs: dict[str, "MockRun"], paths: list[Path]) -> None:
    from jaxdm.cli.output import number, print_table, print_text

    rows = []
    for run, path in zip(runs.values(), paths, strict=False):
        detector = run.dataset.detector
        numbers = number(detector.exposure, 4), number(run.signal), number(run.background)
        rows.append([detector.target, *numbers, int(run.dataset.count), path])
    headers = ["target", "kg·day", "expected signal", "expected background", "events", "file"]
    print_table(_origin(options), headers, rows)
    has_mass = len({run.dataset.detector.target.nuclei for run in runs.values()}) > 1
    is_binned = any(run.dataset.is_binned for run in runs.values())
    command = "fit" if is_binned and not has_mass else "analyze"
    print_text(f"Analyse them with: jaxdm {command} {shlex.quote(str(paths[-1]))}")
