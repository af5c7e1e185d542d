"""The errors that planned detectors can expect, from the Fisher information and with no toys."""

import functools
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.errors import unknown_name, warn
from jaxdm.core.estimate import (
    RunResult,
    Status,
    first_failure,
    has_numbers,
    table,
)
from jaxdm.core.executables import call_stored
from jaxdm.core.validation import Numbers, is_traced
from jaxdm.estimators.mass_axis import MassAxis
from jaxdm.estimators.method import interaction_label
from jaxdm.estimators.projection import require_two_targets
from jaxdm.estimators.projection_views import (
    BINS,
    BinnedBackgrounds,
    Nuclei,
    View,
    cross_section_unit,
    mass_axis,
    reference_factor,
    view_of,
)
from jaxdm.estimators.projection_weights import HATS, Projector, Trial
from jaxdm.experiment.dataset import warn_of_short_tables
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.naming import named_detectors
from jaxdm.physics.backgrounds import Background, BackgroundSum
from jaxdm.physics.halos import Halo, ShiftedMaxwellian, StandardHalo, checked_halo
from jaxdm.physics.interactions import require_felt
from jaxdm.physics.rates import checked_wimp, spectrum_scale
from jaxdm.physics.wimp import Wimp

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("projection", "fixed-halo")
# Finer than the estimator's, so that a window's edge passing a knot leaves no ripple in a gradient.
_BINS, _HATS = 3 * BINS, 3 * HATS - 2
_NUMBERS = ("mass", "mass_error", "cross_section", "cross_section_error", "slowest_speed")
_SETTINGS = ("exposure", "threshold", "cut-off", "resolution", "background")
_ROUGH = 0.5
"""From this relative error of the mass on, a symmetric error is a poor guide."""


class Forecast(RunResult):
    """The expected 1σ errors: ``mass_error`` in GeV and ``cross_section_error`` in cm².

    The projection measures ``cross_section``, the true one times the share of WIMPs faster than
    ``slowest_speed`` in km/s. ``events`` and ``background`` are the expected counts by detector,
    on a last axis in the order of ``names``.
    """

    mass: Numbers
    mass_error: Numbers
    cross_section: Numbers
    cross_section_error: Numbers
    slowest_speed: Numbers
    events: Numbers
    background: Numbers
    status: Numbers
    names: tuple[str, ...] = eqx.field(static=True)
    method: str = eqx.field(static=True)
    interaction: str = eqx.field(static=True)

    def to_pandas(self) -> "pd.DataFrame":
        """One row, or one for each of a ``vmap``."""
        events = {f"events_{n}": np.asarray(self.events)[..., k] for k, n in enumerate(self.names)}
        rest = {"status": self.status_name, "method": self.method, "interaction": self.interaction}
        return table(**{name: getattr(self, name) for name in _NUMBERS}, **events, **rest)

    def to_dict(self) -> dict[str, Any]:
        """One forecast as JSON data, with ``None`` for what is not finite."""
        numbers = {name: float(getattr(self, name)) for name in _NUMBERS}
        counts = zip(self.names, self.events, self.background, strict=True)
        return {name: x if np.isfinite(x) else None for name, x in numbers.items()} | {
            "status": self.status_name,
            "method": self.method,
            "interaction": self.interaction,
            "datasets": {n: {"events": float(s), "background": float(b)} for n, s, b in counts},
        }

    def __repr__(self) -> str:
        if not has_numbers(self.mass_error, self.status):
            return super().__repr__()
        if np.ndim(self.mass_error):
            return self.to_pandas().to_string()
        seen = f", from WIMPs above {self.slowest_speed:.0f} km/s" if self.slowest_speed > 0 else ""
        events = (f"{name} {n:.3g}" for name, n in zip(self.names, self.events, strict=True))
        return (
            f"{self.method} forecast{'' if self.ok else f' ({self.status_name})'}\n"
            f"  mass [GeV]: {self.mass:.4g} ± {self.mass_error:.3g}\n"
            f"  {self.interaction} cross section [cm²]: {self.cross_section:.3g} ± "
            f"{self.cross_section_error:.3g}{seen}\n  signal events: {', '.join(events)}"
        )


def forecast(
    detectors: Any, wimp: Wimp, halo: Halo | None = None, *, method: str = "projection"
) -> Forecast:
    """The 1σ errors of the mass (GeV) and of the cross section (cm²) that detectors can expect.

    With λ the expected counts, t = (∂λ/∂ln m)/λ, and w the part of t that the nuisance parameters
    cannot mimic, the error of ln m is 1/√(Σ t w λ). It is differentiable in every number of the
    detectors, the WIMP and the halo, and works under ``jit`` and ``vmap``. docs/projection.md
    derives it.

    Args:
        detectors: one, a list or a dict. A free background counts with its ``events``.
        wimp: the true WIMP, with its interaction.
        halo: the true halo; by default the standard one.
        method: ``"projection"`` leaves η free. ``"fixed-halo"`` takes it as known, as a fit does.

    Examples:
        >>> import jaxdm
        >>> plan = [jaxdm.Detector("Si28", 2e5, (0, 100)), jaxdm.Detector("Ge76", 3.6e4, (0, 100))]
        >>> print(f"{jaxdm.forecast(plan, jaxdm.Wimp(50, 1e-44)).mass_error:.0f} GeV")
        10 GeV
    """
    if method not in METHODS:
        raise unknown_name("forecast method", method, METHODS)
    named = named_detectors(detectors)
    listed = list(named.values())
    wimp, halo = checked_wimp(wimp, *listed), checked_halo(halo)
    require_felt(wimp.interaction, *(detector.target for detector in listed))
    if method == "projection":
        require_two_targets(listed, wimp.interaction)
        _warn_of_features(halo)
    for detector in listed:
        warn_of_short_tables(detector)
    views = tuple(view_of(detector, bins=_BINS) for detector in listed)
    free = [own.events * own.free for d in listed for own in d.backgrounds.values()]
    numbers = call_stored(_forecast, (mass_axis(listed), method), views, wimp, halo, free)
    result = Forecast(
        **numbers,
        names=tuple(named),
        method=method,
        interaction=interaction_label(wimp.interaction),
    )
    if not is_traced(result) and result.ok and result.mass_error > _ROUGH * result.mass:
        warn(
            f"The forecast error of the mass is {result.mass_error / result.mass:.0%} of it. So "
            "wide an interval is lopsided, and often open above. Check it with toys."
        )
    return result


def _warn_of_features(halo: Halo) -> None:
    others = [w for w, part in halo.parts if not isinstance(part, StandardHalo | ShiftedMaxwellian)]
    if not is_traced(others) and any(others):
        warn(
            "The forecast draws on every feature of this halo, such as a stream's step, while the "
            "projection's weights assume a smooth one. Its real errors can be a third larger: "
            "check with toys."
        )


def gains(
    detectors: Any, wimp: Wimp, halo: Halo | None = None, *, method: str = "projection"
) -> dict[str, dict[str, float]]:
    """d ln(mass error) / d ln(setting), by detector and setting.

    Backgrounds keep their rate per exposure and energy as the exposure or the window changes.
    A resolution that is a function cannot be scaled, and gets NaN.
    """
    named = named_detectors(detectors)

    def logarithm(factors: Array) -> Array:
        changed = [_changed(own, *row) for own, row in zip(named.values(), factors, strict=True)]
        return jnp.log(forecast(changed, wimp, halo, method=method).mass_error)

    slopes = np.array(jax.jit(jax.grad(logarithm))(jnp.ones((len(named), len(_SETTINGS)))))
    by_function = [bool(own.resolution and own.resolution.function) for own in named.values()]
    slopes[by_function, _SETTINGS.index("resolution")] = np.nan
    return {
        n: dict(zip(_SETTINGS, row.tolist(), strict=True))
        for n, row in zip(named, slopes, strict=True)
    }


def _changed(
    detector: Detector, exposure: Array, low: Array, high: Array, width: Array, size: Array
) -> Detector:
    """The detector with its settings times these factors, which are right to first order in 1."""
    old, window = detector.window, (low * detector.window[0], high * detector.window[1])

    def moved(background: Background) -> Background:
        ends = zip(background.edges, old, window, strict=True)
        edges = tuple(new if own == end else own for own, end, new in ends)
        gained = [
            background.rate(own) * (new - own)
            for own, new in zip(background.edges, edges, strict=True)
        ]
        events = exposure * size * (background.events - gained[0] + gained[1])
        return eqx.tree_at(lambda own: own.window, background.with_events(events), edges)

    backgrounds = [moved(own) for own in detector.backgrounds.values()]
    resolution = jax.tree.map(lambda term: width * term, detector.resolution)
    return eqx.tree_at(
        lambda own: (own.exposure, own.window, own.resolution, own.background),
        detector,
        (
            exposure * detector.exposure,
            window,
            resolution,
            BackgroundSum(tuple(backgrounds), tuple(detector.backgrounds)),
        ),
        is_leaf=lambda own: own is None,
    )


@functools.partial(jax.jit, static_argnums=0)
def _forecast(
    static: tuple[MassAxis, str], views: tuple[View, ...], wimp: Wimp, halo: Halo, free: list[Array]
) -> dict[str, Numbers]:
    axis, method = static
    nuclei, backgrounds = Nuclei.of(views, wimp.interaction, axis), BinnedBackgrounds.of(views)
    free_events, position = jnp.array(free), axis.position(wimp.mass)

    def signal_at(mass: Array) -> Array:
        eta = halo.eta(reference_factor(axis, mass) * nuclei.speeds(axis.position(mass)))
        scale = wimp.cross_section * spectrum_scale(mass, halo.density)
        return scale * nuclei.counts(eta[..., None])[:, 0]

    def true_eta(speed: Array) -> Array:
        return halo.eta(reference_factor(axis, wimp.mass) * speed)

    mass = jnp.asarray(wimp.mass, float)
    signal, by_log_mass = jax.jvp(signal_at, (mass,), (mass,))
    model = functools.partial(
        Trial.at, nuclei, backgrounds, position, true_eta, signal.sum(), free_events
    )
    if method == "projection":
        fine = model(_HATS)
        weights, information = fine.mass_weights(fine.projector())
        variance = fine.mean @ weights**2 + (fine.shifts(weights[:, None]) ** 2).sum()
        error = jnp.sqrt(variance) / (information * mass * jax.grad(axis.position)(mass))
        covered, relative = _covered_cross_section(model(HATS), wimp, halo, error)
        slowest = reference_factor(axis, mass) * nuclei.seen(position)[0]
    else:
        columns, trial = jnp.stack([by_log_mass, signal], axis=1), model(HATS)
        weights = Projector.of(columns, backgrounds, trial.inverse_mean).estimators(jnp.eye(2))
        shifts = backgrounds.errors[:, None] * (backgrounds.shapes.T @ weights)
        error, relative = jnp.sqrt(trial.mean @ weights**2 + (shifts**2).sum(axis=0))
        covered, slowest = jnp.asarray(wimp.cross_section), 0.0

    valid = jnp.stack([view.valid for view in views]).all() & ~jnp.isnan(signal.sum())
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (signal.sum() <= 0, Status.OUT_OF_REACH),
        (~jnp.isfinite(error), Status.NO_SHARED_SPEEDS),
    )
    unknown = jnp.where(valid, jnp.inf, jnp.nan)
    background = backgrounds.shapes @ (backgrounds.events + free_events)
    return {
        "mass": mass,
        "mass_error": jnp.where(status == 0, mass * error, unknown),
        "cross_section": covered,
        "cross_section_error": jnp.where(status == 0, covered * relative, unknown),
        "slowest_speed": slowest,
        "events": signal.reshape(len(views), -1).sum(axis=1),
        "background": background.reshape(len(views), -1).sum(axis=1),
        "status": status,
    }


def _covered_cross_section(
    trial: Trial, wimp: Wimp, halo: Halo, error: Array
) -> tuple[Array, Array]:
    """The cross section that the projection reports, and its relative error with the mass's."""
    axis, mass = trial.nuclei.axis, jnp.asarray(wimp.mass, float)
    weights, shifts = trial.cross_section_weights()
    amount = weights @ trial.powers[:, 0]

    def logarithm(trial_mass: Array) -> Array:
        """To first order, which is all that the slope needs."""
        position = axis.position(trial_mass)
        moved = weights @ trial.by_position * (position - trial.position)
        wanted = trial._replace(position=position).covered_hats().sum()
        return jnp.log((wanted - moved) * cross_section_unit(axis, trial_mass, halo.density))

    variance = (trial.mean @ weights**2 + shifts @ shifts) / amount**2
    relative = jnp.sqrt(variance + (mass * jax.grad(logarithm)(mass) * error) ** 2)
    return amount * cross_section_unit(axis, mass, halo.density), relative
