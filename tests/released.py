"""What version 0.1.0 (commit dc61b57) promised, described in a way that any version can run.

``test_released.py`` compares today's descriptions with those in ``data/released``. They were
written by ``python tests/released.py`` with 0.1.0 on the path, and are never written again.
"""

import contextlib
import dataclasses
import importlib
import inspect
import json
import pkgutil
import tempfile
from pathlib import Path

import numpy as np
from click.testing import CliRunner

import jaxdm
from jaxdm.cli import main
from jaxdm.likelihood import priors

DATA = Path(__file__).parent / "data"
RECORDS = DATA / "released"

# What the docs, the examples and the model files import by its module.
PATHS = {
    "cli.study_output": "records",
    "core.correlated": "chi_square",
    "core.lookup": "",
    "core.prefix_sums": "",
    "core.search": "",
    "estimators.closed_forms": "*",
    "estimators.error_check": "check_errors",
    "estimators.sensitivity": "background_sensitivity",
    "estimators.speed_distribution": "estimate_speed_distribution",
    "experiment.batches": "map_runs",
    "io.limit_table": "write_limits",
    "likelihood.best_fits": "BestFit best_fit",
    "likelihood.pieces": "Datasets observe sample sample_backgrounds",
    "likelihood.posteriors": "Posteriors sample_posteriors",
    "likelihood.priors": "Dirichlet Fixed LogNormal LogUniform Normal Priors Uniform",
    "limits.exclusion": "UpperLimits",
    "physics.form_factors": "helm woods_saxon",
    "plots.comparison": "plot_comparison plot_estimates plot_statistic",
    "plots.figures": "COLOURS MASS_LABEL axes_or_new save_figure",
    "plots.fits": "plot_predictive_spectrum plot_region plot_speed_band",
    "plots.limits": "plot_limits",
    "plots.mass_curve": "plot_mass_curve",
    "plots.report": "sensitivity_figure speeds_figure",
    "plots.sensitivity": "plot_sensitivity",
    "plots.spectrum": "plot_spectrum",
    "plots.speeds": "plot_speeds",
    "plots.study": "plot_study",
    "studies.methods": "Method",
    "studies.scenario": "Toys",
}
# Classes that users meet as results, and never import.
RESULTS = """
    Diagnostics ErrorCheck ErrorRow Fit MassCurve Reconstruction Report Reproduction Sensitivity
    SpeedDistribution Statistics
"""


def parameters(function):
    """[name, kind, default] of each, where a default that is no plain value is ``"..."``."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        is_plain = value is None or isinstance(value, str | int | float | tuple)
        return repr(value) if is_plain else "..."

    found = inspect.signature(function).parameters.values()
    return [[own.name, own.kind.name, default(own.default)] for own in found]


def described(thing):
    """A function's parameters, or a class's attributes with the parameters of its methods."""
    if inspect.isfunction(inspect.unwrap(thing)):
        return {"": parameters(thing)}
    if not inspect.isclass(thing) or not thing.__module__.startswith("jaxdm."):
        return {}
    ours = [base for base in thing.__mro__ if base.__module__.startswith("jaxdm.")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    members = {}
    for name in sorted(name for name in names if not name.startswith("_")):
        member = getattr(thing, name, None)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        members[name] = parameters(member) if is_method else None
    if dataclasses.is_dataclass(thing) or "__init__" in vars(thing):
        members[""] = parameters(thing.__init__)
    return members


def result_class(name):
    for layer in ("estimators", "likelihood", "studies"):
        package = importlib.import_module(f"jaxdm.{layer}")
        for found in pkgutil.walk_packages(package.__path__, f"jaxdm.{layer}."):
            if inspect.isclass(thing := getattr(importlib.import_module(found.name), name, None)):
                return thing
    raise LookupError(name)


def resolved(path):
    """The thing behind a key of the record of names."""
    if path in RESULTS.split():
        return result_class(path)
    module, _, name = path.partition(":")
    return getattr(importlib.import_module(module), name) if name else importlib.import_module(path)


def names():
    paths = [f"jaxdm:{name}" for name in jaxdm.__all__] + RESULTS.split()
    for short, listed in PATHS.items():
        module = importlib.import_module(f"jaxdm.{short}")
        own = [k for k, x in vars(module).items() if getattr(x, "__module__", 0) == module.__name__]
        chosen = [name for name in own if name[0] != "_"] if listed == "*" else listed.split()
        paths += [module.__name__, *(f"{module.__name__}:{name}" for name in chosen)]
    return {path: described(resolved(path)) for path in paths}


def flags(command):
    def entry(option):
        default = option.default if isinstance(option.default, str | int | float) else None
        choices = list(getattr(option.type, "choices", ()))
        return {"default": default or None, "values": option.nargs, "choices": choices}

    options = main.get_command(None, command).params
    return {flag: entry(own) for own in options for flag in own.opts if flag.startswith("-")}


COMMANDS = {
    "analyze": "analyze {data}/released/pair.toml --all-methods",
    "analyze extras": "analyze {data}/ge76.txt --target Ge76 --exposure 29290 --window 0 100 "
    "--mass 100 --check-errors --resamples 20 --speeds --sensitivity",
    "simulate": "simulate --out {out}/mock",
    "fit": "fit {data}/released/pair.toml --chains 2 --warmup 100 --draws 50",
    "limit": "limit {data}/released/pair.toml --masses 50",
    "study": "study {data}/study-v1.toml --toys 16 --out {out}/study.nc",
    "compare data": "compare {data}/released/pair.toml --method chi2",
    "compare study": "compare {data}/study-v1.toml --toys 16 --method chi2 --out {out}/both.nc",
    "reproduce": "reproduce --quick --toys 16",
}


def printed(name, out):
    words = [word.format(data=DATA, out=out) for word in COMMANDS[name].split()]
    run = CliRunner().invoke(main, [*words, "--json", "--no-cache"], catch_exceptions=False)
    assert run.exit_code == 0, run.output
    return json.loads(run.stdout)


def json_keys(content, path=""):
    """The path of each key. Counts by status have a key only for a status that occurred."""
    if isinstance(content, list):
        return {key for item in content for key in json_keys(item, f"{path}[]")}
    if not isinstance(content, dict) or path.endswith("status_count"):
        return {path}
    return {path}.union(*(json_keys(item, f"{path}.{key}") for key, item in content.items()))


def toys():
    """The events of three runs in each of several set-ups."""
    wimp, rising = jaxdm.Wimp(50, 1e-44), [(0, 0.1), (10, 0.8), (60, 0.9)]
    flat = jaxdm.ConstantBackground(events=8, uncertainty=0.2)
    xenon = {"efficiency": rising, "resolution": jaxdm.Resolution(0.3, 0.4), "background": flat}
    crystal = {"efficiency": {"Ca": 0.5, "W": 1, "O": rising}, "resolution": 0.3}
    falling = {"undeclared": jaxdm.ExponentialBackground(events=5), "stream": 1, "first_run": 4}
    cases = {
        "ideal": (jaxdm.Detector("Ge76", 1e4, (0, 100), form_factor="woods-saxon"), None, falling),
        "xenon": (jaxdm.Detector("Xe", 2e4, (3, 50), **xenon), None, {}),
        "crystal": (jaxdm.Detector("CaWO4", 1e4, (1, 40), **crystal), jaxdm.halo_with_stream(), {}),
    }
    batches = {
        name: jaxdm.simulate(detector, wimp, halo, seed=11, runs=3, **options)
        for name, (detector, halo, options) in cases.items()
    }
    return {name: [own[k].events.tolist() for k in range(3)] for name, own in batches.items()}


def studies():
    """Studies of two masses, which between them have every kind of setting."""
    speeds = np.linspace(0, 700, 15)
    halos = {
        "standard": jaxdm.StandardHalo(v0=230),
        "shifted": jaxdm.ShiftedMaxwellian(),
        "stream": jaxdm.halo_with_stream(),
        "table": jaxdm.TabulatedHalo(speeds, speeds**2 * (700 - speeds)),
    }
    shapes = {
        "table": jaxdm.BackgroundShape("tabulated", table=[(0, 3), (100, 1)]),
        "mixed": {"Si28": "none", "default": jaxdm.BackgroundShape("constant", window=(0, 50))},
    }
    curve = jaxdm.TabulatedEfficiency([0, 100], [0.5, 0.9])
    ranges = {"mass": priors.LogUniform(5, 500), "cross_section": (1e-47, 1e-41)}
    one = {"targets": "Ge76", "mass_sources": "known"}
    settings = {
        "halos": {**one, "halos": halos},
        "estimators": {
            "methods": ["chi2", "score", jaxdm.Estimator("moment", order=2, matching="true-mass")],
            "coupling_targets": ["heaviest", "lightest"],
            "keep_toys": True,
        },
        "backgrounds": {
            "backgrounds": shapes,
            "background_fractions": 0.2,
            "declared": True,
            "background_uncertainty": 0.1,
            "windows": {"Si28": (0, 100), "default": (0, 60)},
        },
        "detectors": {
            **one,
            "windows": (2, 100),
            "form_factor": jaxdm.woods_saxon,
            "first_bin": "adaptive",
            "resolution": jaxdm.Resolution(0.05, 0.01),
            "detectors": {"Ge76": {"efficiency": curve}},
        },
        "likelihood": {
            **one,
            "methods": jaxdm.Likelihood(
                jaxdm.read_model("uncertain-halo"), halo=jaxdm.StandardHalo(), priors=ranges
            ),
        },
    }
    return {
        name: jaxdm.Study(masses=[30, 100], toys=16, seed=5, **own)
        for name, own in settings.items()
    }


def points_kept(study, out, stop_after=None):
    """Start or resume it, and stop it past that many points, or else before any new work."""
    done = []

    def stop(toys, _total):
        done.append(toys)
        if stop_after is None or toys > stop_after * study.toys:
            raise KeyboardInterrupt

    with contextlib.suppress(KeyboardInterrupt):
        jaxdm.run_study(study, out, progress=stop)
    return done[0] // study.toys


def write_records():
    def write(name, content):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        with (RECORDS / f"{name}.json").open("x") as file:
            file.write("{\n" + ",\n".join(lines) + "\n}\n")

    write("names", names())
    write("flags", {command: flags(command) for command in main.list_commands(None)})
    write("toys", toys())
    for name, study in studies().items():
        points_kept(study, RECORDS / f"{name}.nc", stop_after=1)
        (RECORDS / f"{name}.nc.checkpoint" / "lock").unlink()
    jaxdm.run_study(studies()["estimators"], RECORDS / "finished.nc")
    with tempfile.TemporaryDirectory() as out:
        write("json", {name: sorted(json_keys(printed(name, out))) for name in COMMANDS})


if __name__ == "__main__":
    write_records()
