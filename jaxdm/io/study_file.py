"""The TOML file of a study. Its keys are the arguments of ``Study``."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from jaxdm.core.errors import InputError, located
from jaxdm.core.validation import positive, whole_number
from jaxdm.estimators.mass import METHODS as ESTIMATORS
from jaxdm.io import specs
from jaxdm.io.analysis_file import read_analysis
from jaxdm.io.toml_files import Spec, read_spec, read_toml, resolve_path, validated
from jaxdm.studies.axes import OTHER_SETS
from jaxdm.studies.fit_method import Likelihood, as_method
from jaxdm.studies.methods import Estimator, Method
from jaxdm.studies.shapes import BackgroundShape, Shapes, shapes_label
from jaxdm.studies.study import MAX_POINTS, Study

FORMAT_VERSION = 1


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _list_of_lists(value: Any) -> Any:
    """One flat list, such as a window or a set of targets, is a list of one."""
    flat = isinstance(value, list) and not any(isinstance(item, list | dict) for item in value)
    return [value] if flat else [_listed(value)] if isinstance(value, str) else _listed(value)


def _named_by(key: str) -> BeforeValidator:
    return BeforeValidator(lambda value: {key: value} if isinstance(value, str) else value)


def _with_own_name(value: Any) -> Any:
    """A halo's table, with its ``name`` lifted out of it."""
    content = dict(value) if isinstance(value, dict) else {"kind": value}
    return {"name": content.pop("name", content.get("kind", "standard")), "halo": content}


OneOrMore = BeforeValidator(_listed)


class LogRange(Spec):
    """``count`` values from ``start`` to ``stop``, even in the logarithm."""

    start: float
    stop: float
    count: int

    def values(self) -> Any:
        if whole_number("count", self.count, minimum=1) > MAX_POINTS:
            raise InputError(f"count is past the limit of {MAX_POINTS:,} points. Lower it.")
        return np.geomspace(positive("start", self.start), positive("stop", self.stop), self.count)


Uncertainty = Annotated[float | str, specs.one_of('a number or "free"', {float: float, str: str})]


class ShapeSpec(specs.CurveOptions):
    """One shape, or several as its ``parts``."""

    kind: Literal["exponential", "constant", "tabulated", "line", "none"] = "exponential"
    name: str | None = None
    window: specs.Pair | None = None
    scale: float | None = None
    table: specs.Rows | None = None
    file: str | None = None
    fraction: float | None = None
    energy: float | None = None
    width: float | None = None
    weight: float | None = None
    uncertainty: Uncertainty | None = None
    parts: list[Annotated["ShapeSpec", _named_by("kind")]] | None = None

    def build(self, folder: Path) -> Shapes:
        given = self.model_fields_set & set(ShapeSpec.model_fields) - {"name"}
        if self.parts is not None:
            if extra := given - {"parts"}:
                raise InputError(f"A background with parts has no {extra.pop()}. Give it to one.")
            return tuple(part.shape(folder, part.name) for part in self.parts)
        if self.kind == "none":
            if extra := given - {"kind"}:
                raise InputError(f'A background of kind "none" has no {extra.pop()}. Remove it.')
            return None
        return self.shape(folder, None)

    def shape(self, folder: Path, name: str | None) -> BackgroundShape:
        if self.parts is not None:
            raise InputError("A part of a background has no parts of its own. List them all once.")
        source = specs.given(self, "file", "table", *specs.CurveOptions.model_fields)
        table = None
        if source:
            spec = validated(specs.TabulatedBackgroundSpec, {"events": 1, **source}, "background")
            curve: Any = spec.build(folder)
            table = np.column_stack([curve.table.x, curve.table.y])
        options = specs.given(self, "window", "scale", "fraction", "energy", "width", "weight")
        options |= {"table": table, "uncertainty": self.uncertainty, "name": name}
        return BackgroundShape(self.kind, **options)


class BackgroundEntry(ShapeSpec):
    """A shape for all data sets, except those listed under ``datasets``."""

    datasets: dict[str, Annotated[ShapeSpec, _named_by("kind")]] = Field(default_factory=dict)


class HaloEntry(Spec):
    name: str
    halo: specs.HaloSpec


class EstimatorSpec(Spec):
    method: str
    order: int | None = None
    max_order: int | None = None
    matching: (
        Annotated[float | str, specs.one_of("a name or a mass", {float: float, str: str})] | None
    ) = None
    name: str | None = None

    def build(self, folder: Path, models: Mapping[str, Any]) -> Method:
        return Estimator(**specs.given(self, *EstimatorSpec.model_fields))


class LikelihoodSpec(Spec):
    """``method`` names a built-in model, or one that the caller has loaded. It is never a path."""

    method: str
    sample: bool | None = None
    halo: specs.HaloSpec | None = None
    priors: dict[str, Any] | None = None
    background: Literal["declared", "ignore"] | None = None
    sampler: dict[str, Any] | None = None
    name: str | None = None

    def build(self, folder: Path, models: Mapping[str, Any]) -> Method:
        if self.method.endswith(".py"):
            raise InputError(
                f"A study file never runs code. Give {self.method} to jaxdm compare with --model, "
                f'and call it "{Path(self.method).stem}" here.'
            )
        model = models.get(self.method, self.method)
        as_method(model)  # refuses an unknown name, and lists the estimators too
        options = specs.given(self, "sample", "priors", "background", "sampler", "name")
        return Likelihood(model, halo=self.halo.build(folder) if self.halo else None, **options)


def _method_spec(value: Any) -> Any:
    content = {"method": value} if isinstance(value, str) else value
    name = content.get("method") if isinstance(content, dict) else None
    is_fit = isinstance(name, str) and name not in ESTIMATORS
    return (LikelihoodSpec if is_fit else EstimatorSpec).model_validate(content)


MethodSpec = Annotated[EstimatorSpec | LikelihoodSpec, BeforeValidator(_method_spec)]


class DetectorOptions(Spec):
    form_factor: str | None = None
    first_bin: specs.FirstBin | None = None
    efficiency: specs.EfficiencySpec | None = None
    resolution: specs.ResolutionSpec | None = None

    def options(self, folder: Path) -> dict[str, Any]:
        options = specs.given(self, *DetectorOptions.model_fields)
        if self.efficiency is not None:
            options["efficiency"] = specs.build_efficiency(self.efficiency, folder)
        if self.resolution is not None:
            options["resolution"] = specs.build_resolution(self.resolution)
        return options


Masses = Annotated[
    list[float] | float | LogRange,
    specs.one_of("masses or a range", {list: list[float], float: float, dict: LogRange}),
]
Window = Annotated[
    specs.Pair | dict[str, specs.Pair],
    specs.one_of(
        "two energies, or those by target", {list: specs.Pair, dict: dict[str, specs.Pair]}
    ),
]


_BY_NAME = dict[
    str,
    Annotated[
        str | DetectorOptions,
        specs.one_of("an analysis file or a target's options", {str: str, dict: DetectorOptions}),
    ],
]
Detectors = Annotated[
    str | _BY_NAME,
    specs.one_of("an analysis file, or a table of them or of options", {str: str, dict: _BY_NAME}),
]


def _detectors(spec: Any, folder: Path) -> Any:
    if isinstance(spec, dict):
        return {key: _detectors(own, folder) for key, own in spec.items()}
    if isinstance(spec, str):
        return read_analysis(resolve_path(spec, folder), require_data=False)
    return spec.options(folder)


class StudySpec(DetectorOptions):
    masses: Masses | None = None
    background_fractions: Annotated[list[float], OneOrMore] | None = None
    backgrounds: (
        Annotated[list[Annotated[BackgroundEntry, _named_by("kind")]], OneOrMore] | None
    ) = None
    declared: Annotated[list[bool], OneOrMore] | None = None
    events: Annotated[list[float], OneOrMore] | None = None
    targets: Annotated[list[list[str]], BeforeValidator(_list_of_lists)] | None = None
    windows: Annotated[list[Window], BeforeValidator(_list_of_lists)] | None = None
    halos: (
        Annotated[list[Annotated[HaloEntry, BeforeValidator(_with_own_name)]], OneOrMore] | None
    ) = None
    mass_sources: Annotated[list[str], OneOrMore] | None = None
    methods: Annotated[list[MethodSpec], OneOrMore] | None = None
    coupling_targets: Annotated[list[str], OneOrMore] | None = None
    cross_section: float | None = None
    mass_error: float | None = None
    background_uncertainty: Uncertainty | None = None
    detectors: Detectors | None = None
    interaction: specs.InteractionSpec | None = None
    fluctuate: bool | None = None
    toys: int | None = None
    seed: int | None = None
    confidence: float | None = None
    keep_toys: bool | None = None

    def arguments(self, folder: Path, models: Mapping[str, Any]) -> dict[str, Any]:
        arguments = specs.given(self, *StudySpec.model_fields) | self.options(folder)
        if self.detectors is not None:
            arguments["detectors"] = _detectors(self.detectors, folder)
        if self.interaction is not None:
            arguments["interaction"] = specs.build_interaction(self.interaction)
        if isinstance(self.masses, LogRange):
            arguments["masses"] = self.masses.values()
        if self.methods is not None:
            arguments["methods"] = [method.build(folder, models) for method in self.methods]
        if self.halos is not None:
            named = [(entry.name, entry.halo.build(folder)) for entry in self.halos]
            arguments["halos"] = _labelled("halos", named)
        if self.backgrounds is not None:
            shapes = [_background(entry, folder) for entry in self.backgrounds]
            arguments["backgrounds"] = _labelled("backgrounds", shapes)
        return arguments


def _background(entry: BackgroundEntry, folder: Path) -> tuple[str, Any]:
    shapes = {key: own.build(folder) for key, own in entry.datasets.items()}
    common = entry.build(folder)
    label = "mixed" if shapes else shapes_label(common)
    return entry.name or label, {OTHER_SETS: common, **shapes}


def _labelled(what: str, entries: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in entries]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f'Two {what} are called {twice[0]!r}. Give each a name = "...".')
    return dict(entries)


def read_study(path: str | Path, **changes: Any) -> Study:
    """The study that a TOML file describes. ``changes``, such as ``toys=100``, replace its keys.

    An analysis file gives a study of its detectors, for which ``masses`` must be among the changes.
    """
    return located_study(path, study_arguments(path) | changes)


def located_study(path: str | Path, arguments: dict[str, Any]) -> Study:
    with located(path):
        if "masses" not in arguments:
            raise InputError(
                "The true masses are missing. Add masses = [50] to a study file, or give --mass "
                "(masses= in Python)."
            )
        return Study(**arguments)


def study_arguments(path: str | Path, models: Sequence[Any] = ()) -> dict[str, Any]:
    """What the file gives ``Study``. Its methods may name these loaded models."""
    if "dataset" in read_toml(path):
        return {"detectors": read_analysis(path, require_data=False)}
    spec = read_spec(path, StudySpec, format_version=FORMAT_VERSION)
    with located(path):
        return spec.arguments(Path(path).parent, {model.name: model for model in models})
