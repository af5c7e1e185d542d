"""The analysis file: data sets with their detectors, and the halo and interaction to assume."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from jaxdm.core.errors import InputError, located, warn
from jaxdm.core.validation import non_negative, positive
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import DEFAULT_FIRST_BIN, Detector
from jaxdm.io import specs
from jaxdm.io.readers import read_events, read_spectrum
from jaxdm.io.toml_files import Spec, read_spec, resolve_path
from jaxdm.physics.halos import Halo, StandardHalo
from jaxdm.physics.interactions import Interaction, SpinIndependent
from jaxdm.physics.targets import Target

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Analysis:
    """What an analysis file holds.

    Attributes:
        datasets: by name, those that have events or a spectrum.
        halo: the halo to assume.
        mass: a known WIMP mass in GeV, if there is one.
        mass_error: its 1σ error in GeV.
        priors: the ``[priors]`` table as written.
        interaction: the interaction to assume.
        detectors: by name, that of every ``[[dataset]]``, with data or without.
    """

    datasets: dict[str, Dataset]
    halo: Halo = field(default_factory=StandardHalo)
    mass: float | None = None
    mass_error: float = 0.0
    priors: dict[str, Any] = field(default_factory=dict)
    interaction: Interaction = field(default_factory=SpinIndependent)
    detectors: dict[str, Detector] = field(default_factory=dict)

    def __post_init__(self) -> None:
        of_data = {name: dataset.detector for name, dataset in self.datasets.items()}
        object.__setattr__(self, "detectors", self.detectors | of_data)


class _EventFile(specs.FileOptions):
    file: str


_Events = Annotated[
    list[float] | str | _EventFile,
    specs.one_of("a list of energies or a path", {list: list[float], str: str, dict: _EventFile}),
]
_Spectrum = Annotated[
    str | specs.CurveFile, specs.one_of("a path", {str: str, dict: specs.CurveFile})
]


class _DatasetSpec(specs.CurveOptions):
    name: str | None = None
    target: str
    events: _Events | None = None
    spectrum: _Spectrum | None = None
    exposure: specs.Exposure
    window: specs.Pair
    form_factor: str | None = None
    first_bin: specs.FirstBin = DEFAULT_FIRST_BIN
    efficiency: specs.EfficiencySpec = 1.0
    resolution: specs.ResolutionSpec | None = None
    background: specs.BackgroundsSpec = None

    @model_validator(mode="after")
    def _options_have_a_file(self) -> Self:
        if self.events is not None and self.spectrum is not None:
            raise InputError("Give events or spectrum, not both.")
        usable = specs.FileOptions.model_fields if isinstance(self.events, str) else ()
        idle = [
            key for key in specs.given(self, *specs.CurveOptions.model_fields) if key not in usable
        ]
        if idle and not isinstance(self.spectrum, str):
            key = "spectrum" if self.spectrum or idle[0].startswith("value") else "events"
            raise InputError(
                f'{", ".join(idle)} can only go with {key} = "a path". Energies in a list are in '
                "keV, and another file's options go in its own table: { file = ..., unit = ... }."
            )
        return self

    def detector(self, folder: Path, form_factor: str) -> Detector:
        return Detector(
            self.target,
            self.exposure,
            self.window,
            form_factor=form_factor if self.form_factor is None else self.form_factor,
            first_bin=self.first_bin,
            efficiency=specs.build_efficiency(self.efficiency, folder),
            resolution=specs.build_resolution(self.resolution),
            background=specs.build_backgrounds(self.background, folder),
        )

    def dataset(self, detector: Detector, folder: Path) -> Dataset | None:
        source = self.events if self.spectrum is None else self.spectrum
        if source is None or isinstance(source, list):
            return None if source is None else Dataset(detector, source)
        file, spec = (source, self) if isinstance(source, str) else (source.file, source)
        path = resolve_path(file, folder)
        if isinstance(spec, specs.CurveOptions) and self.spectrum is not None:
            return Dataset.binned(detector, *read_spectrum(path, **spec.reader_options(folder)))
        options = specs.given(spec, *specs.FileOptions.model_fields)
        return Dataset(detector, read_events(path, **options))


def _as_list(datasets: Any) -> Any:
    return [datasets] if isinstance(datasets, dict) else datasets


class _AnalysisSpec(Spec):
    form_factor: str = "helm"
    mass: float | None = None
    mass_error: float = 0.0
    halo: specs.HaloSpec | None = None
    interaction: specs.InteractionSpec = None
    priors: dict[str, Any] | None = None
    dataset: Annotated[list[_DatasetSpec], BeforeValidator(_as_list)] | None = None


def read_analysis(path: str | Path, require_data: bool = True) -> Analysis:
    """Read an analysis file and every file that it names. Paths in it are relative to it.

    Args:
        path: the TOML file.
        require_data: with ``False``, a ``[[dataset]]`` may have neither ``events`` nor a
            ``spectrum``, as for a planned experiment. It then stands only in ``detectors``.
    """
    spec = read_spec(path, _AnalysisSpec, format_version=FORMAT_VERSION)
    folder = Path(path).parent
    with located(f"{path}, halo"):
        halo = spec.halo.build(folder) if spec.halo else StandardHalo()
    with located(path):
        if spec.mass is None and spec.mass_error:
            raise InputError("mass_error needs a mass. Add it, or remove mass_error.")
        mass = None if spec.mass is None else positive("mass (GeV)", spec.mass)
        mass_error = non_negative("mass_error (GeV)", spec.mass_error)
        interaction = specs.build_interaction(spec.interaction)
    detectors, datasets = _experiments(Path(path), spec, require_data)
    return Analysis(datasets, halo, mass, mass_error, spec.priors or {}, interaction, detectors)


def _experiments(
    path: Path, spec: _AnalysisSpec, require_data: bool
) -> tuple[dict[str, Detector], dict[str, Dataset]]:
    if not spec.dataset:
        raise InputError(
            f"{path} has no data set. Add [[dataset]] with target, events, exposure and window."
        )
    detectors, datasets = {}, {}
    for number, entry in enumerate(spec.dataset, 1):
        with located(f"{path}, dataset {number}"):
            name = entry.name or Target.parse(entry.target).name
            if name in detectors:
                raise InputError(f"The name {name!r} is taken. Give each data set its own name.")
            detectors[name] = entry.detector(path.parent, spec.form_factor)
            dataset = entry.dataset(detectors[name], path.parent)
            if dataset is None and require_data:
                raise InputError(
                    "events is missing. Add it (events = [] if none were seen), or spectrum = "
                    '"..." for counts in bins. Only forecasts and expected limits need none.'
                )
        if dataset is None:
            continue
        datasets[name] = dataset
        if dataset.outside and not dataset.count:
            warn(
                f"All {dataset.outside:g} events of {name!r} lie outside its window. Check that "
                "the window is in keV, and the unit of the events."
            )
    return detectors, datasets
