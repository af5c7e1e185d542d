"""A study's result: each point's arrays, and the xarray Dataset made of them all."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxdm import __version__
from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.estimate import Status
from jaxdm.physics.halos import Halo
from jaxdm.physics.wimp import Wimp
from jaxdm.studies.axes import usual
from jaxdm.studies.chunks import ToyResults
from jaxdm.studies.methods import Outcome
from jaxdm.studies.scenario import Scenario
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
    "visible_cross_section": _Quantity("cross_section", "cm2"),
}
VISIBLE = "visible_cross_section"
"""The same estimates, judged by the truth times the share of WIMPs that the method can see."""
USUAL_QUANTITY = usual("fp")


def interaction_of(result: xr.Dataset) -> str:
    """Results that name none are from before there was a choice."""
    return result.attrs.get("interaction", "spin-independent")


def checked_quantity(result: xr.Dataset, quantity: str = USUAL_QUANTITY) -> str:
    """A quantity of a study's result. By default the coupling that is fair to judge it by."""
    if quantity not in QUANTITIES:
        raise unknown_name("quantity", quantity, QUANTITIES)
    variables = getattr(result, "data_vars", ())
    held = [name for name in QUANTITIES if f"{name}_true" in variables]
    if quantity is USUAL_QUANTITY:
        quantity = next((name for name in (VISIBLE, "fp", "cross_section") if name in held), "fp")
    if not held:
        raise InputError("Expected the result of jaxdm.run_study or of jaxdm.load_study.")
    _require_among(held, quantity, interaction_of(result))
    return quantity


def require_quantity(study: Study, quantity: str) -> None:
    """Refuse, before any work, one that the study's result will not have."""
    _require_among(list(_quantities(study)), quantity, str(study.interaction))


def _require_among(held: list[str], quantity: str, interaction: str) -> None:
    if quantity not in held:
        raise InputError(
            f"This study, {interaction}, has no {quantity}. Choose from: {', '.join(held)}."
        )


def _quantities(study: Study) -> dict[str, _Quantity]:
    has_fp2 = bool(study.interaction.fp2_per_cross_section(1.0))
    is_joint = any(getattr(method, "is_joint", False) for method in study.methods.values())
    wanted = {"fp": has_fp2, "fp2": has_fp2, VISIBLE: is_joint or study.has_whole_detectors}
    return {name: quantity for name, quantity in QUANTITIES.items() if wanted.get(name, True)}


@eqx.filter_jit
def _share_faster(halo: Halo, speed: NDArray) -> Any:
    """∫ f₁ dv by parts, as η is smooth where a cold stream's f₁ is a spike."""
    speeds = jnp.linspace(speed, jnp.maximum(speed, halo.max_speed), 4001)
    eta = halo.eta(speeds)
    return speed * eta[0] + jnp.trapezoid(eta, speeds)


def _visible_truths(study: Study, scenario: Scenario) -> NDArray:
    """By method and coupling target; NaN where no WIMP is fast enough."""

    def share(speed: float) -> float:
        return float(_share_faster(scenario.halo, np.asarray(speed))) if speed else 1.0

    speeds = [
        [method.slowest_speed(scenario, role) for role in scenario.coupling_roles]
        for method in study.methods.values()
    ]
    shares = np.array([list(map(share, row)) for row in speeds])
    return np.where(shares > 0, shares * study.cross_section, np.nan)


def summarise_point(toys: ToyResults, study: Study, scenario: Scenario) -> Point:
    leading, quantities = toys.status.shape[:2], _quantities(study)
    kept: Point = {"numbers": toys.numbers, "status": toys.status} if study.keep_toys else {}
    if VISIBLE in quantities:
        kept["visible"] = _visible_truths(study, scenario)
    if study.has_whole_detectors:
        signal, *background = np.sum([scenario.expected(role) for role in scenario.roles], axis=0)
        kept["expected"] = np.array([signal, sum(background)])
    statistics = np.empty((*leading, len(quantities), len(STATISTICS), 2))
    counts = np.empty((*leading, len(quantities), len(Status)), np.int64)
    for place in np.ndindex(leading):
        mass_status = toys.status[(*place, Outcome._fields.index("mass"))]
        for index, (name, quantity) in enumerate(quantities.items()):
            source = (*place, Outcome._fields.index(quantity.source))
            numbers, status = quantity.of(toys.numbers[source]), toys.status[source]
            truth: Any = (
                kept["visible"][place] if name == VISIBLE else quantity.truth(scenario.wimp)
            )
            statistics[(*place, index)] = summarise(numbers, status, truth, mass_status)
            counts[(*place, index)] = np.bincount(status, minlength=len(Status))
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
    wimps = [Wimp(mass, study.cross_section, study.interaction) for mass in study.axes["mass"]]
    quantities = _quantities(study)

    def add(name: str, values: NDArray, extra: Sequence[str] = (), **attrs: Any) -> None:
        variable = xr.Variable([*dims, *extra], values, attrs)
        # The mass does not depend on which target gives the coupling.
        variables[name] = variable.isel(coupling_target=0) if name.startswith("mass") else variable

    for index, (name, quantity) in enumerate(quantities.items()):
        truths = ("mass", [quantity.truth(wimp) for wimp in wimps])
        by_dims = (dims, arrays["visible"]) if name == VISIBLE else truths
        variables[f"{name}_true"] = (*by_dims, {"units": quantity.units})
        for row, (statistic, meaning) in enumerate(STATISTICS.items()):
            value, error = np.moveaxis(arrays["statistics"][..., index, row, :], -1, 0)
            units = quantity.units if statistic in WITH_UNITS else "1"
            add(f"{name}_{statistic}", value, units=units, long_name=meaning)
            add(f"{name}_{statistic}_error", error, units=units, long_name="Monte Carlo error")
        add(f"{name}_status_count", arrays["counts"][..., index, :], ["status"], units="1")

    for index, name in enumerate(Outcome._fields if study.keep_toys else ()):
        if name not in quantities:
            continue
        units = QUANTITIES[name].units
        for row, part in enumerate(("value", "lower", "upper")):
            add(f"{name}_toy_{part}", arrays["numbers"][..., index, row, :], ["toy"], units=units)
        meaning = "index into the status coordinate"
        add(f"{name}_toy_status", arrays["status"][..., index, :], ["toy"], long_name=meaning)
    for index, name in enumerate(("signal", "background") if "expected" in arrays else ()):
        about = {"units": "1", "long_name": f"expected {name} events in all data sets together"}
        variables[f"{name}_events"] = (dims[:-2], arrays["expected"][..., index], about)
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
        interaction=str(study.interaction),
        settings=settings_text(study, timed=timed),
    )
