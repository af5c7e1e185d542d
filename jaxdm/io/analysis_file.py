"""The analysis file: data sets with their detectors, and the halo to assume."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from jaxdm.core.errors import InputError, warn
from jaxdm.core.validation import Numbers, non_negative, positive
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import DEFAULT_FIRST_BIN, Detector
from jaxdm.io import specs
from jaxdm.io.messages import located
from jaxdm.io.readers import read_events
from jaxdm.io.toml_files import Spec, read_spec, resolve_path
from jaxdm.physics.halos import Halo, StandardHalo
from jaxdm.physics.targets import Target

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Analysis:
    """What an analysis file holds. ``priors`` is its ``[priors]`` table as written."""

    datasets: dict[str, Dataset]
    halo: Halo = field(default_factory=StandardHalo)
    mass: float | None = None
    mass_error: float = 0.0
    priors: dict[str, Any] = field(default_factory=dict)


class _EventFile(specs.FileOptions):
    file: str


_Events = Annotated[
    list[float] | str | _EventFile,
    specs.one_of("a list of energies or a path", {list: list[float], str: str, dict: _EventFile}),
]


class _DatasetSpec(specs.FileOptions):
    name: str | None = None
    target: str
    events: _Events
    exposure: specs.Exposure
    window: specs.Pair
    form_factor: str | None = None
    first_bin: specs.FirstBin = DEFAULT_FIRST_BIN
    efficiency: specs.EfficiencySpec = 1.0
    resolution: specs.ResolutionSpec | None = None
    background: specs.BackgroundSpec | None = None

    @property
    def _options(self) -> dict[str, Any]:
        return specs.given(self, *specs.FileOptions.model_fields)

    @model_validator(mode="after")
    def _options_have_a_file(self) -> Self:
        if self._options and not isinstance(self.events, str):
            raise InputError(
                f'{", ".join(self._options)} can only go with events = "a path". Energies in a '
                "list are in keV."
            )
        return self

    def _energies(self, folder: Path) -> Numbers:
        if isinstance(self.events, _EventFile):
            options = self.events.model_dump(exclude={"file"})
            return read_events(resolve_path(self.events.file, folder), **options)
        if isinstance(self.events, str):
            return read_events(resolve_path(self.events, folder), **self._options)
        return self.events

    def build(self, folder: Path, form_factor: str) -> Dataset:
        detector = Detector(
            self.target,
            self.exposure,
            self.window,
            form_factor=form_factor if self.form_factor is None else self.form_factor,
            first_bin=self.first_bin,
            efficiency=specs.build_efficiency(self.efficiency, folder),
            resolution=specs.build_resolution(self.resolution),
            background=self.background.build(folder) if self.background else None,
        )
        return Dataset(detector, self._energies(folder))


def _as_list(datasets: Any) -> Any:
    return [datasets] if isinstance(datasets, dict) else datasets


class _AnalysisSpec(Spec):
    form_factor: str = "helm"
    mass: float | None = None
    mass_error: float = 0.0
    halo: specs.HaloSpec | None = None
    priors: dict[str, Any] | None = None
    dataset: Annotated[list[_DatasetSpec], BeforeValidator(_as_list)] | None = None


def read_analysis(path: str | Path) -> Analysis:
    """Read an analysis file and every file that it names. Paths in it are relative to it."""
    spec = read_spec(path, _AnalysisSpec, format_version=FORMAT_VERSION)
    folder = Path(path).parent
    with located(f"{path}, halo"):
        halo = spec.halo.build(folder) if spec.halo else StandardHalo()
    with located(path):
        if spec.mass is None and spec.mass_error:
            raise InputError("mass_error needs a mass. Add it, or remove mass_error.")
        mass = None if spec.mass is None else positive("mass (GeV)", spec.mass)
        mass_error = non_negative("mass_error (GeV)", spec.mass_error)
    return Analysis(_datasets(Path(path), spec), halo, mass, mass_error, spec.priors or {})


def _datasets(path: Path, spec: _AnalysisSpec) -> dict[str, Dataset]:
    if not spec.dataset:
        raise InputError(
            f"{path} has no data set. Add [[dataset]] with target, events, exposure and window."
        )
    datasets: dict[str, Dataset] = {}
    for number, entry in enumerate(spec.dataset, 1):
        with located(f"{path}, dataset {number}"):
            name = entry.name or Target.parse(entry.target).name
            if name in datasets:
                raise InputError(f"The name {name!r} is taken. Give each data set its own name.")
            dataset = datasets[name] = entry.build(path.parent, spec.form_factor)
        if dataset.outside and not dataset.count:
            warn(
                f"All {dataset.outside} events of {name!r} lie outside its window. Check that "
                "the window is in keV, and the unit of the events."
            )
    return datasets
