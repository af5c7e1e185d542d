"""How a TOML file describes an interaction, a halo, backgrounds, an efficiency and a resolution.

Paths are relative to the ``folder`` of the TOML file.
"""

import functools
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from jaxdm.core.errors import InputError, located, unknown_name
from jaxdm.core.units import parse_exposure
from jaxdm.experiment.resolution import Resolution
from jaxdm.io.halo_tables import checked_distribution
from jaxdm.io.readers import read_background, read_efficiency, read_halo
from jaxdm.io.toml_files import Spec, resolve_path
from jaxdm.physics import backgrounds, halos, interactions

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
            raise InputError(f"Each {what} is a table with a kind, one of: {', '.join(kinds)}.")
        kind = content.get("kind", default)
        if not isinstance(kind, str) or kind not in kinds:
            raise unknown_name(f"kind of {what}", kind, kinds)
        return kinds[kind].model_validate(content)

    return BeforeValidator(check)


def one_or_several(spec: Any) -> BeforeValidator:
    """A table or an array of tables, as a list. Only in an array does a message number them."""

    def check(value: Any) -> Any:
        if isinstance(value, list):
            return TypeAdapter(list[spec]).validate_python(value)
        return [TypeAdapter(spec).validate_python(value)]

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


class CurveOptions(FileOptions):
    value_column: Column | None = None
    value_file: str | None = None
    value_unit: str | None = None

    def reader_options(self, folder: Path) -> dict[str, Any]:
        options = given(self, *CurveOptions.model_fields)
        if self.value_file is not None:
            options["value_file"] = resolve_path(self.value_file, folder)
        return options


class CurveFile(CurveOptions):
    file: str

    def read(self, reader: Callable[..., Any], folder: Path) -> Any:
        return reader(resolve_path(self.file, folder), **self.reader_options(folder))


class _Curve(CurveOptions):
    """A curve from a ``file``, or from rows in a ``table``."""

    file: str | None = None
    table: Rows | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.file is None) == (self.table is None):
            raise InputError('Give either file = "name.csv" or table = [[x, y], ...].')
        if self.table is not None and (options := given(self, *CurveOptions.model_fields)):
            raise InputError(f"{', '.join(options)} can only go with a file. Remove it.")
        return self


def _file_table(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


def _rows_or_product(value: list[Any]) -> Any:
    """A list of pairs is one curve. In any other list, each item is a factor."""
    is_rows = all(
        isinstance(row, int | float) or (isinstance(row, list) and list not in map(type, row))
        for row in value
    )
    return TypeAdapter(Rows if is_rows else list[_Factor]).validate_python(value, strict=True)


def _file_or_elements(value: dict[str, Any]) -> Any:
    """Elements start with a capital, and a file's options do not."""
    is_file = "file" in value or any(len(key) > 2 for key in value)
    return TypeAdapter(CurveFile if is_file else dict[str, OneEfficiency]).validate_python(value)


_EFFICIENCY = "a number, a path, rows of [energy, efficiency], or a list of these to multiply"
_FROM_FILE = Annotated[CurveFile, BeforeValidator(_file_table)]
_FACTORS: dict[type, Any] = {float: float, list: Rows, str: _FROM_FILE, dict: _FROM_FILE}
_Factor = Annotated[Any, one_of(_EFFICIENCY, _FACTORS)]
_PRODUCTS = _FACTORS | {list: Annotated[Any, BeforeValidator(_rows_or_product)]}
OneEfficiency = Annotated[Any, one_of(_EFFICIENCY, _PRODUCTS)]
EfficiencySpec = Annotated[
    Any, one_of(_EFFICIENCY, _PRODUCTS | {dict: Annotated[Any, BeforeValidator(_file_or_elements)]})
]


def build_efficiency(spec: EfficiencySpec, folder: Path) -> Any:
    """What ``Detector`` takes as its efficiency."""
    if isinstance(spec, dict):
        return {element: build_efficiency(part, folder) for element, part in spec.items()}
    if isinstance(spec, list):
        return [build_efficiency(part, folder) for part in spec]
    return spec.read(read_efficiency, folder) if isinstance(spec, CurveFile) else spec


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
    uncertainty: Annotated[float | str, one_of('a number or "free"', {float: float, str: str})] = (
        0.0
    )
    window: Pair | None = None
    name: str | None = None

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


class LineBackgroundSpec(_BackgroundSpec):
    kind: Literal["line"] = "line"
    energy: float
    width: float

    def build(self, folder: Path) -> backgrounds.Background:
        return backgrounds.LineBackground(self.energy, self.width, **self.size)


class TabulatedBackgroundSpec(_Curve, _BackgroundSpec):
    kind: Literal["tabulated"] = "tabulated"

    def build(self, folder: Path) -> backgrounds.Background:
        if self.file is None:
            return backgrounds.TabulatedBackground(*np.array(self.table).T, **self.size)
        options = self.size | self.reader_options(folder)
        return read_background(resolve_path(self.file, folder), **options)


_Backgrounds = (
    ConstantBackgroundSpec
    | ExponentialBackgroundSpec
    | LineBackgroundSpec
    | TabulatedBackgroundSpec
)
BackgroundSpec = Annotated[_Backgrounds, by_kind("background", lambda: _Backgrounds)]
BackgroundsSpec = Annotated[Any, one_or_several(BackgroundSpec)]


def build_backgrounds(spec: BackgroundsSpec, folder: Path) -> list[backgrounds.Background]:
    built = []
    for number, part in enumerate(spec or [], 1):
        with located(f"background {number}" if len(spec) > 1 else "background"):
            built.append(part.build(folder))
    return built


class SpinIndependentSpec(Spec):
    kind: Literal["spin-independent"] = "spin-independent"
    proton: float | None = None
    neutron: float | None = None

    def build(self) -> interactions.Interaction:
        return interactions.SpinIndependent(**given(self, "proton", "neutron"))


class SpinDependentSpec(Spec):
    kind: Literal["spin-dependent"] = "spin-dependent"
    proton: float | None = None
    neutron: float | None = None
    structure: str | None = None
    spins: dict[str, list[float]] | None = None

    def build(self) -> interactions.Interaction:
        if self.proton and self.neutron is None:
            raise InputError("Give neutron too: neutron = 0 for a coupling to protons alone.")
        return interactions.SpinDependent(**given(self, "proton", "neutron", "structure", "spins"))


_Interactions = SpinIndependentSpec | SpinDependentSpec
InteractionSpec = Annotated[
    Any, one_or_several(Annotated[_Interactions, by_kind("interaction", lambda: _Interactions)])
]


def build_interaction(spec: InteractionSpec) -> interactions.Interaction:
    """The sum of the parts, or the usual interaction if there are none."""
    with located("interaction"):
        parts = [part.build() for part in spec or [SpinIndependentSpec()]]
    return functools.reduce(operator.add, parts)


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
            corners = checked_distribution("table", *np.array(self.table).T)
            return halos.TabulatedHalo(*corners, **density)
        return read_halo(resolve_path(self.file, folder), **density, **self.reader_options(folder))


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
