"""How a TOML file describes a halo, a background, an efficiency and a resolution.

Each spec has ``build(folder)``, where the folder is that of the TOML file.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.experiment.resolution import Resolution
from jaxdm.io.readers import read_background, read_efficiency, read_halo
from jaxdm.io.toml_files import Spec, resolve_path
from jaxdm.io.units import parse_exposure
from jaxdm.physics import backgrounds, halos

Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Rows = Annotated[list[Pair], Field(min_length=2)]
Exposure = Annotated[float, BeforeValidator(parse_exposure)]


def one_of(expected: str, choices: dict[type, Any]) -> BeforeValidator:
    """Check a value as the type that its own TOML type selects, so that it has one error."""

    def check(value: Any) -> Any:
        toml_type = float if type(value) is int and int not in choices else type(value)
        if isinstance(value, Spec):
            return value
        if toml_type not in choices:
            raise InputError(f"Expected {expected}, not {value!r:.60}.")
        return TypeAdapter(choices[toml_type]).validate_python(value, strict=True)

    return BeforeValidator(check)


def by_kind(what: str, specs: Callable[[], Any], default: str | None = None) -> BeforeValidator:
    """Check a table as the one of a union of specs that its ``kind`` names.

    A name alone stands for a table with only that kind.
    """

    def check(value: Any) -> Any:
        content = {"kind": value} if isinstance(value, str) else value
        if isinstance(content, Spec):
            return content
        kinds = {spec.model_fields["kind"].default: spec for spec in get_args(specs())}
        if not isinstance(content, dict) or (default is None and "kind" not in content):
            raise InputError(f"A {what} is a table with a kind, one of: {', '.join(kinds)}.")
        kind = content.get("kind", default)
        if not isinstance(kind, str) or kind not in kinds:
            raise unknown_name(f"kind of {what}", kind, kinds)
        return kinds[kind].model_validate(content)

    return BeforeValidator(check)


Column = Annotated[str | int, one_of("a name or a number from 1", {str: str, int: int})]
FirstBin = Annotated[float | str, one_of('a width in keV or "adaptive"', {float: float, str: str})]


def given(spec: Spec, *names: str) -> dict[str, Any]:
    """Those of these keys that have a value, so that the library's defaults hold for the rest."""
    return {name: value for name in names if (value := getattr(spec, name)) is not None}


class FileOptions(Spec):
    column: Column | None = None
    unit: str | None = None
    decimal: str | None = None


class _Curve(FileOptions):
    """A curve from a ``file``, or from rows in a ``table``."""

    file: str | None = None
    table: Rows | None = None
    value_column: Column | None = None

    @property
    def options(self) -> dict[str, Any]:
        return given(self, *FileOptions.model_fields, "value_column")

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.file is None) == (self.table is None):
            raise InputError('Give either file = "name.csv" or table = [[x, y], ...].')
        if self.table is not None and self.options:
            raise InputError(f"{', '.join(self.options)} can only go with a file. Remove it.")
        return self


class EfficiencyFile(FileOptions):
    file: str
    value_column: Column | None = None
    value_unit: str | None = None


def _file_table(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


def _file_or_elements(value: dict[str, Any]) -> Any:
    """Elements start with a capital, and a file's options do not."""
    is_file = "file" in value or any(len(key) > 2 for key in value)
    return TypeAdapter(EfficiencyFile if is_file else dict[str, OneEfficiency]).validate_python(
        value
    )


_EFFICIENCY = "a number, a path or rows of [energy, efficiency]"
_FROM_FILE = Annotated[EfficiencyFile, BeforeValidator(_file_table)]
_EFFICIENCIES: dict[type, Any] = {float: float, list: Rows, str: _FROM_FILE, dict: _FROM_FILE}
OneEfficiency = Annotated[float | Rows | EfficiencyFile, one_of(_EFFICIENCY, _EFFICIENCIES)]
EfficiencySpec = Annotated[
    float | Rows | EfficiencyFile | dict[str, OneEfficiency],
    one_of(_EFFICIENCY, _EFFICIENCIES | {dict: Annotated[Any, BeforeValidator(_file_or_elements)]}),
]


def build_efficiency(spec: EfficiencySpec, folder: Path) -> Any:
    """What ``Detector`` takes as its efficiency."""
    if isinstance(spec, dict):
        return {element: build_efficiency(part, folder) for element, part in spec.items()}
    if isinstance(spec, EfficiencyFile):
        return read_efficiency(resolve_path(spec.file, folder), **spec.model_dump(exclude={"file"}))
    return spec


class ResolutionTerms(Spec):
    constant: float = 0.0
    statistical: float = 0.0
    proportional: float = 0.0


ResolutionSpec = Annotated[
    float | ResolutionTerms,
    one_of("a σ in keV or a table of terms", {float: float, dict: ResolutionTerms}),
]


def build_resolution(spec: ResolutionSpec | None) -> Resolution | float | None:
    return Resolution(**spec.model_dump()) if isinstance(spec, ResolutionTerms) else spec


class _BackgroundSpec(Spec):
    events: float
    uncertainty: float = 0.0
    window: Pair | None = None

    @property
    def size(self) -> dict[str, Any]:
        return given(self, *_BackgroundSpec.model_fields)


class ConstantBackgroundSpec(_BackgroundSpec):
    kind: Literal["constant"] = "constant"

    def build(self, folder: Path) -> backgrounds.Background:
        return backgrounds.ConstantBackground(**self.size)


class ExponentialBackgroundSpec(_BackgroundSpec):
    kind: Literal["exponential"] = "exponential"
    scale: float | None = None

    def build(self, folder: Path) -> backgrounds.Background:
        return backgrounds.ExponentialBackground(self.scale, **self.size)


class TabulatedBackgroundSpec(_Curve, _BackgroundSpec):
    kind: Literal["tabulated"] = "tabulated"

    def build(self, folder: Path) -> backgrounds.Background:
        if self.file is None:
            return backgrounds.TabulatedBackground(*np.array(self.table).T, **self.size)
        return read_background(resolve_path(self.file, folder), **self.size, **self.options)


_Backgrounds = ConstantBackgroundSpec | ExponentialBackgroundSpec | TabulatedBackgroundSpec
BackgroundSpec = Annotated[_Backgrounds, by_kind("background", lambda: _Backgrounds)]


class _HaloSpec(Spec):
    density: float | None = None


class _Maxwellian(_HaloSpec):
    v0: float | None = None
    v_earth: float | None = None


class _EscapeCut(_Maxwellian):
    v_escape: float | None = None

    @property
    def standard(self) -> halos.StandardHalo:
        return halos.StandardHalo(**given(self, *_EscapeCut.model_fields))


class StandardHaloSpec(_EscapeCut):
    kind: Literal["standard"] = "standard"

    def build(self, folder: Path) -> halos.Halo:
        return self.standard


class ShiftedMaxwellianSpec(_Maxwellian):
    kind: Literal["shifted-maxwellian"] = "shifted-maxwellian"
    v_max: float | None = None

    def build(self, folder: Path) -> halos.Halo:
        return halos.ShiftedMaxwellian(**given(self, *_Maxwellian.model_fields, "v_max"))


class StreamSpec(_HaloSpec):
    kind: Literal["stream"] = "stream"
    speed: float | None = None
    dispersion: float | None = None

    def build(self, folder: Path) -> halos.Halo:
        return halos.Stream(**given(self, "speed", "dispersion", "density"))


class HaloWithStreamSpec(_EscapeCut):
    kind: Literal["standard-with-stream"] = "standard-with-stream"
    share: float | None = None
    speed: float | None = None
    dispersion: float | None = None

    def build(self, folder: Path) -> halos.Halo:
        stream = given(self, "share", "speed", "dispersion")
        return halos.halo_with_stream(**stream, base=self.standard)


class HaloWithDarkDiskSpec(_EscapeCut):
    kind: Literal["standard-with-dark-disk"] = "standard-with-dark-disk"
    share: float | None = None
    lag: float | None = None
    dispersion: float | None = None

    def build(self, folder: Path) -> halos.Halo:
        disk = given(self, "share", "lag", "dispersion")
        return halos.halo_with_dark_disk(**disk, base=self.standard)


class TabulatedHaloSpec(_Curve, _HaloSpec):
    kind: Literal["tabulated"] = "tabulated"

    def build(self, folder: Path) -> halos.Halo:
        density = given(self, "density")
        if self.file is None:
            speeds, values = np.array(self.table).T
            return halos.TabulatedHalo(speeds, values, **density)
        return read_halo(resolve_path(self.file, folder), **density, **self.options)


class HaloMixtureSpec(_HaloSpec):
    kind: Literal["mixture"] = "mixture"
    components: list["HaloSpec"]
    fractions: list[float] | None = None

    def build(self, folder: Path) -> halos.Halo:
        components = [component.build(folder) for component in self.components]
        return halos.HaloMixture(components, self.fractions, self.density)


_Halos = (
    StandardHaloSpec
    | ShiftedMaxwellianSpec
    | StreamSpec
    | HaloWithStreamSpec
    | HaloWithDarkDiskSpec
    | TabulatedHaloSpec
    | HaloMixtureSpec
)
HaloSpec = Annotated[_Halos, by_kind("halo", lambda: _Halos, default="standard")]
