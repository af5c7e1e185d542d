"""The built-in NumPyro models, and what makes a function a model."""

import functools
import hashlib
import sys
import types
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.validation import Numbers, Scalar, is_traced
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector
from jaxdm.likelihood.density import background_parameters
from jaxdm.likelihood.pieces import Datasets, observe, sample
from jaxdm.likelihood.priors import (
    Fixed,
    Free,
    LogNormal,
    LogUniform,
    Normal,
    Prior,
    Priors,
    Smooth,
    unchecked,
)
from jaxdm.physics.constants import ATOMIC_MASS_UNIT
from jaxdm.physics.halos import Halo, ShiftedMaxwellian, StandardHalo
from jaxdm.physics.kinematics import min_speed, speed_factor

MASS_PRIOR = LogUniform(1.0, 3000.0)
CROSS_SECTION_PRIOR = LogUniform(1e-50, 1e-30)


@dataclass(frozen=True)
class Model:
    """A NumPyro model ``function(datasets, halo, priors)``.

    It has the sites ``mass`` and ``cross_section``. ``default_priors(datasets, halo)`` gives the
    priors of its own parameters, and ``note`` is printed with its results.
    """

    name: str
    function: Callable[[Datasets, Halo, Priors], None]
    default_priors: Callable[[Datasets, Halo], dict[str, Any]] | None = None
    note: str = ""
    source: tuple[str, str] | None = None
    """The code and the path of a model file."""

    def __reduce__(self) -> tuple[Any, ...]:
        # A model file travels as its code, so that workers need not see the file.
        if self.source is not None:
            return model_from_source, self.source
        return Model, (self.name, self.function, self.default_priors, self.note)


def common_priors(datasets: Datasets) -> dict[str, Prior]:
    """The default priors of the WIMP and of each declared background."""
    priors: dict[str, Prior] = {"mass": MASS_PRIOR, "cross_section": CROSS_SECTION_PRIOR}
    for name, dataset in datasets.items():
        declared = background_parameters(name, dataset.detector)
        if len(declared) > 1:  # for a model that fits only their sum
            declared[f"background_{name}"] = dataset.detector.background
        priors |= {parameter: _background_prior(own) for parameter, own in declared.items()}
    return priors


def _background_prior(background: Any) -> Prior:
    if background.free:
        return Free()
    events, sigma = background.events, background.events * background.uncertainty
    if is_traced(events, sigma):
        return unchecked(Normal(1.0, 1.0), mean=events, sigma=sigma)
    return Normal(float(events), float(sigma)) if sigma else Fixed(float(events))


def fixed_halo(datasets: Datasets, halo: Halo, priors: Priors) -> None:
    """The mass and the cross section, for the given halo."""
    observe(datasets, sample("mass", priors), halo, priors)


def uncertain_halo(datasets: Datasets, halo: Any, priors: Priors) -> None:
    """The same with v0, the cut in speed and the density uncertain. v_earth moves with v0."""
    mass, v0 = sample("mass", priors), sample("v0", priors)
    v_earth = numpyro.deterministic("v_earth", jnp.abs(halo.v_earth + v0 - halo.v0))
    varied = type(halo)(v0, v_earth, sample(_cut_of(halo), priors), sample("density", priors))
    observe(datasets, mass, varied, priors)


def _cut_of(halo: Halo) -> str:
    if not isinstance(halo, StandardHalo | ShiftedMaxwellian):
        raise InputError(
            f"uncertain-halo varies a Maxwellian, and cannot start from a {type(halo).__name__}. "
            "Give it a standard halo, or use fixed-halo or free-halo."
        )
    return "v_escape" if isinstance(halo, StandardHalo) else "v_max"


def _uncertain_halo_priors(datasets: Datasets, halo: Any) -> dict[str, Any]:
    cut = getattr(halo, _cut_of(halo))
    return {
        "v0": unchecked(Normal(1.0, 20.0), mean=halo.v0, low=halo.v0 / 4),
        _cut_of(halo): unchecked(Normal(1.0, 40.0), mean=cut, low=cut / 4),
        "density": unchecked(LogNormal(1.0, 0.3), median=halo.density),
    }


def free_halo(datasets: Datasets, halo: Halo, priors: Priors) -> None:
    """Any speed distribution, as shares of shells. Only the given halo's density is used.

    The shells start at the slowest speed that reaches a threshold, as the data say nothing of
    slower WIMPs.
    """
    mass = sample("mass", priors)
    top = speed_above_all_events(list(datasets.values()), mass)
    fastest = numpyro.deterministic("fastest_speed", top)
    visible = slowest_visible_speed((dataset.detector for dataset in datasets.values()), mass)
    # Events where the efficiency is zero could otherwise put the two in the wrong order.
    slowest = numpyro.deterministic("slowest_speed", jnp.minimum(visible, 0.999 * fastest))
    if isinstance(prior := priors["shells"], Smooth):
        shape = numpyro.sample("shell_shape", prior.distribution(), infer={"smooths": True})
        # The curve multiplies v², the room that there is for WIMPs of each speed.
        steps = np.maximum(np.arange(prior.size), 1 / 3) / prior.size
        logarithms = prior.polynomials @ shape + 2 * jnp.log(slowest + (fastest - slowest) * steps)
        shares = numpyro.deterministic("shells", jax.nn.softmax(logarithms))
    elif (shares := sample("shells", priors)).ndim != 1:
        raise InputError('The prior of shells must be such as {kind = "smooth", size = 12}.')
    observe(datasets, mass, ShellHalo(shares, slowest, fastest, halo.density), priors)


def _free_halo_priors(datasets: Datasets, halo: Halo) -> dict[str, Any]:
    return {"shells": Smooth(12)}


MODELS = {
    model.name: model
    for model in (
        Model("fixed-halo", fixed_halo),
        Model("uncertain-halo", uncertain_halo, _uncertain_halo_priors),
        Model(
            "free-halo",
            free_halo,
            _free_halo_priors,
            "The cross section and fp2 are the true ones times the share of WIMPs that are fast "
            "enough to reach a threshold (faster than slowest_speed). The mass needs two "
            "different targets.",
        ),
    )
}


def checked_model(model: Any) -> Model:
    """A ``Model`` from a built-in one's name, a ``Model`` or a NumPyro function."""
    if isinstance(model, Model):
        return model
    if callable(model):
        return Model(getattr(model, "__name__", "model"), model)
    if str(model).endswith(".py"):
        raise InputError(f"A model file is code. Load it with jaxdm.read_model({str(model)!r}).")
    if not isinstance(model, str) or model not in MODELS:
        raise unknown_name("model", model, MODELS)
    return MODELS[model]


def knowing_mass(
    model: Model, priors: Mapping[str, Any], mass: float, error: float
) -> tuple[Model, dict[str, Any]]:
    """The model and the priors with the mass fixed, or constrained if it has an error (GeV)."""
    if not error:
        return model, {**priors, "mass": Fixed(mass)}
    constrained = replace(model, function=WithKnownMass(model.function))
    return constrained, {**priors, "known_mass": Normal(mass, error)}


@dataclass(frozen=True)
class WithKnownMass:
    """The constraint is an observation, since a best fit takes only the range of a mass prior."""

    function: Callable[[Datasets, Halo, Priors], None]

    def __call__(self, datasets: Datasets, halo: Halo, priors: Priors) -> None:
        with numpyro.handlers.trace() as sites:
            self.function(datasets, halo, priors)
        measurement = priors["known_mass"].distribution()
        numpyro.sample("known_mass", measurement, obs=sites["mass"]["value"])


@functools.cache
def model_from_source(code: str, path: str) -> Model:
    """Run a model file's code. The same code gives the same model, which is compiled once."""
    module = types.ModuleType(f"jaxdm_model_{hashlib.sha256(code.encode()).hexdigest()[:16]}")
    module.__file__ = path
    sys.modules[module.__name__] = module  # where dataclasses look for their module
    exec(compile(code, path, "exec"), module.__dict__)
    if not callable(function := getattr(module, "model", None)):
        raise InputError(f"{path} must define a function model(datasets, halo, priors).")
    priors, note = getattr(module, "default_priors", None), getattr(module, "NOTE", "")
    return Model(Path(path).stem, function, priors, note, (code, path))


class ShellHalo(Halo):
    """Overlapping shells of speed, evenly spaced from ``slowest``, that end at ``fastest``.

    f₁/v is linear between the shells' centres, so η has no kinks for a fit to catch on.
    ``shares`` are the fractions of the WIMPs in each shell.
    """

    shares: Float[Array, " shells"]
    slowest: Scalar
    fastest: Scalar
    density: Scalar

    @property
    def _spacing(self) -> Scalar:
        return (self.fastest - self.slowest) / len(self.shares)

    def _sum_over_shells(self, profiles: Float[Array, "... shells"]) -> Array:
        index = jnp.arange(len(self.shares))
        centres = self.slowest + self._spacing * index
        # ∫ v × triangle dv over the spacing; the first shell is the upper half of a triangle.
        norms = jnp.where(index == 0, self.slowest / 2 + self._spacing / 6, centres)
        return profiles @ (self.shares / norms)

    def _offsets(self, speed: Numbers) -> Float[Array, "... shells"]:
        position = jnp.maximum((speed - self.slowest) / self._spacing, 0.0)
        return jnp.clip(jnp.subtract.outer(position, jnp.arange(len(self.shares))), -1.0, 1.0)

    def speed_distribution(self, speed: Numbers) -> Array:
        speed = jnp.asarray(speed, float)
        height = self._sum_over_shells(1 - jnp.abs(self._offsets(speed))) / self._spacing
        return jnp.where(speed >= self.slowest, speed * height, 0.0)

    def eta(self, min_speed: Numbers) -> Array:
        offsets = self._offsets(jnp.asarray(min_speed, float))
        beyond = (1 - jnp.abs(offsets)) ** 2 / 2
        return self._sum_over_shells(jnp.where(offsets > 0, beyond, 1 - beyond))

    @property
    def max_speed(self) -> Scalar:
        return self.fastest


def slowest_visible_speed(detectors: Iterable[Detector], mass: Scalar) -> Array:
    """The lowest speed in km/s at which a WIMP gives a recoil above some detector's threshold."""
    speeds = (
        min_speed(
            detector.efficiency_of(nucleus.element).onset(detector.window[0]),
            mass,
            nucleus.mass_number * ATOMIC_MASS_UNIT,
        )
        for detector in detectors
        for nucleus in detector.target.nuclei
    )
    return functools.reduce(jnp.minimum, speeds)


def speed_above_all_events(datasets: Collection[Dataset], mass: Scalar) -> Array:
    """A speed in km/s that can give any target the highest recorded energy, with a little room.

    It scales with the targets' mean α, so that the events span as many shells at every mass. Under
    a fixed top speed they would span more at low masses, which would then always fit better.
    """
    nuclei = [nucleus for dataset in datasets for nucleus in dataset.detector.target.nuclei]
    light, heavy = (f(n.mass_number for n in nuclei) * ATOMIC_MASS_UNIT for f in (min, max))
    highest = jnp.stack([jnp.where(d.weights > 0, d.energies, 0.0).max() for d in datasets]).max()
    cutoff = jnp.array([dataset.detector.window[1] for dataset in datasets]).max()
    energy = jnp.where(highest > 0, highest, cutoff)
    # Neither α exceeds the geometric mean of the two by more than this fourth root.
    room = 1.05 * (heavy / light) ** 0.25
    return room * jnp.sqrt(speed_factor(mass, light) * speed_factor(mass, heavy) * energy)
