"""A study's result: each point's arrays, and the xarray Dataset made of them all."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxdm import __version__
from jaxdm.core.estimate import Status
from jaxdm.physics.wimp import Wimp
from jaxdm.studies.chunks import ToyResults
from jaxdm.studies.methods import Outcome
from jaxdm.studies.settings import settings_text
from jaxdm.studies.study import Study
from jaxdm.studies.summary import STATISTICS, WITH_UNITS, summarise

FORMAT, FORMAT_VERSION = "jaxdm study", 1

Point = dict[str, NDArray]
"""The arrays of one point of the grid."""


class _Quantity(NamedTuple):
    source: str
    units: str
    is_root: bool = False

    def of(self, numbers: Any) -> Any:
        return np.sqrt(np.maximum(numbers, 0.0)) if self.is_root else numbers

    def truth(self, wimp: Wimp) -> float:
        return float(self.of(getattr(wimp, self.source)))


QUANTITIES = {
    "mass": _Quantity("mass", "GeV"),
    "fp": _Quantity("fp2", "GeV-2", is_root=True),
    "fp2": _Quantity("fp2", "GeV-4"),
    "cross_section": _Quantity("cross_section", "cm2"),
}


def summarise_point(toys: ToyResults, wimp: Wimp, *, keep_toys: bool) -> Point:
    leading = toys.status.shape[:2]
    statistics = np.empty((*leading, len(QUANTITIES), len(STATISTICS), 2))
    counts = np.empty((*leading, len(QUANTITIES), len(Status)), np.int64)
    for place in np.ndindex(leading):
        mass_status = toys.status[(*place, Outcome._fields.index("mass"))]
        for index, quantity in enumerate(QUANTITIES.values()):
            source = (*place, Outcome._fields.index(quantity.source))
            numbers, status = quantity.of(toys.numbers[source]), toys.status[source]
            truth = quantity.truth(wimp)
            statistics[(*place, index)] = summarise(numbers, status, truth, mass_status)
            counts[(*place, index)] = np.bincount(status, minlength=len(Status))
    kept: Point = {"numbers": toys.numbers, "status": toys.status} if keep_toys else {}
    return {"statistics": statistics, "counts": counts, "seconds": toys.seconds, **kept}


def assemble(study: Study, points: Sequence[Point], *, timed: bool) -> xr.Dataset:
    arrays = {
        key: np.stack([point[key] for point in points]).reshape(*study.shape, *array.shape)
        for key, array in points[0].items()
    }
    coords: dict[str, Any] = {name: list(axis) for name, axis in study.axes.items()}
    coords |= {"estimator": list(study.methods), "coupling_target": study.coupling_targets}
    dims = list(coords)
    variables: dict[str, Any] = {}
    wimps = [Wimp(mass, study.cross_section) for mass in study.axes["mass"]]

    def add(name: str, values: NDArray, extra: Sequence[str] = (), **attrs: Any) -> None:
        variable = xr.Variable([*dims, *extra], values, attrs)
        # The mass does not depend on which target gives the coupling.
        variables[name] = variable.isel(coupling_target=0) if name.startswith("mass") else variable

    for index, (name, quantity) in enumerate(QUANTITIES.items()):
        truths = [quantity.truth(wimp) for wimp in wimps]
        variables[f"{name}_true"] = ("mass", truths, {"units": quantity.units})
        for row, (statistic, meaning) in enumerate(STATISTICS.items()):
            value, error = np.moveaxis(arrays["statistics"][..., index, row, :], -1, 0)
            units = quantity.units if statistic in WITH_UNITS else "1"
            add(f"{name}_{statistic}", value, units=units, long_name=meaning)
            add(f"{name}_{statistic}_error", error, units=units, long_name="Monte Carlo error")
        add(f"{name}_status_count", arrays["counts"][..., index, :], ["status"], units="1")

    for index, name in enumerate(Outcome._fields if study.keep_toys else ()):
        units = QUANTITIES[name].units
        for row, part in enumerate(("value", "lower", "upper")):
            add(f"{name}_toy_{part}", arrays["numbers"][..., index, row, :], ["toy"], units=units)
        meaning = "index into the status coordinate"
        add(f"{name}_toy_status", arrays["status"][..., index, :], ["toy"], long_name=meaning)
    if timed:
        variables["seconds_per_toy"] = (dims[:-1], arrays["seconds"] / study.toys, {"units": "s"})
    result = xr.Dataset(variables, coords | {"status": [status.label for status in Status]})
    result["mass"].attrs["units"] = "GeV"
    result["window"].attrs["units"] = "keV"
    return result.assign_attrs(
        format=FORMAT,
        format_version=FORMAT_VERSION,
        jaxdm_version=__version__,
        seed=study.seed,
        toys=study.toys,
        confidence=study.confidence,
        settings=settings_text(study, timed=timed),
    )
