"""Refusals and warnings for data that the one-nucleus methods cannot take, or take only roughly."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.errors import InputError, warn
from jaxdm.core.estimate import Estimate
from jaxdm.core.validation import Numbers, is_traced, whole_number
from jaxdm.estimators.spectra import spectrum_dataset
from jaxdm.estimators.sums import normalisation
from jaxdm.estimators.weighting import efficiency, strength
from jaxdm.experiment.batches import map_runs
from jaxdm.experiment.dataset import Dataset, checked_dataset
from jaxdm.experiment.detector import AdaptiveBin, Detector
from jaxdm.experiment.efficiency import ConstantEfficiency, blind_energy
from jaxdm.physics.form_factors import FormFactor
from jaxdm.physics.interactions import Interaction, checked_interaction, require_felt
from jaxdm.physics.kinematics import speed_factor
from jaxdm.physics.targets import Target

_HIGHEST_ORDER = 6
_TOLERABLE_RESOLUTION_BIAS = 0.02
# A few percent of a Galactic halo's WIMPs are slower than this.
_NEGLIGIBLE_SPEED = 150.0  # km/s
# With this share of the first bin's recoils in its lowest quarter, it spans five decay lengths.
_STEEP_SHARE = 0.7
_CELLS, _SAMPLED_EVENTS = 16, 50_000


def checked_order(order: int) -> int:
    order = whole_number("A moment's order", order, minimum=-1)
    if order == 0 or order > _HIGHEST_ORDER:
        raise InputError(f"A moment's order must be -1, or 1 to {_HIGHEST_ORDER}, not {order}.")
    return order


def check_dataset(
    dataset: Dataset, interaction: Interaction | None, *, needs_rate: bool = False
) -> Interaction:
    """Everything for an estimator of one data set. Above a threshold, all need the first bin."""
    interaction = checked_interaction(interaction, checked_dataset(dataset))
    check_detector(dataset.detector, interaction)
    warn_of_resolution([dataset])
    warn_of_first_bins([dataset], at_zero_threshold=needs_rate)
    return interaction


def check_detector(
    detector: Detector, interaction: Interaction, *, divides_by_response: bool = True
) -> None:
    """All estimators but the score divide each event by F² and by the efficiency."""
    target = detector.target
    if target.is_compound:
        raise InputError(
            f"{target} is a compound, and this method needs to know which nucleus recoiled. Use "
            'method="projection", a likelihood fit or an upper limit.'
        )
    if free := [name for name, own in detector.backgrounds.items() if own.free]:
        raise InputError(
            f"The size of {free[0]!r} in {target} is free, and this method subtracts a known "
            'background. Give it an uncertainty, or use method="projection" or a likelihood fit.'
        )
    require_felt(interaction, target)
    if len(target.nuclei) > 1:
        warn(
            f"The score and the paper's estimators treat natural {target} as its mean nucleus, A = "
            f'{target.mass_number:.2f}. method="projection" and likelihood fits use every isotope.'
        )
    if divides_by_response and not is_traced(detector.window):
        _check_response(detector, interaction)


def _check_response(detector: Detector, interaction: Interaction) -> None:
    target, (low, high) = detector.target, map(float, detector.window)
    if (blind := blind_energy(efficiency(detector), detector.window)) is not None:
        raise InputError(
            f"The efficiency of {target} is zero at {blind:g} keV, inside the window of {low:g} to "
            f"{high:g} keV, and events are weighted by 1/efficiency. Narrow the window to where "
            'the efficiency is well above zero, or use method="projection".'
        )
    if is_traced(interaction):
        return
    leaves, structure = jax.tree.flatten(interaction)
    numbers = tuple((np.shape(leaf), *np.ravel(leaf).tolist()) for leaf in leaves)
    if (
        zero := _first_zero(target, detector.form_factor, low, high, structure, numbers)
    ) is not None:
        remedy = f"End the window below about {0.7 * zero:.0f}" if zero else "Start it above 0"
        warn(
            f"The window of {target} reaches a zero of the form factor at {zero:.0f} keV. Events "
            f"near it get huge weights 1/F², so results and errors are unreliable. {remedy} keV, "
            'or use method="projection". The score mass is not affected.'
        )


@functools.lru_cache(maxsize=256)
def _first_zero(
    target: Target, form_factor: FormFactor, low: float, high: float, structure: Any, numbers: Any
) -> float | None:
    """The lowest energy at which the strength vanishes. The interaction comes in hashable parts."""
    leaves = [np.reshape(values, shape) for shape, *values in numbers]
    bare = Detector(target, 1.0, (low, high), form_factor=form_factor).for_any_isotope()
    energies = np.linspace(low, high, 8193)
    # The answer is needed as a Python number even when the caller is under jit.
    with jax.ensure_compile_time_eval():
        values = np.asarray(
            map_runs(_strength, (), (), (bare, structure.unflatten(leaves), energies), quick=True)
        )
    inner, peak = values[1:-1], np.nanmax(values[1:])
    dips = (inner < values[:-2]) & (inner <= values[2:]) & (inner < 1e-5 * peak)
    zeros = energies[np.pad(dips, 1) | ~(values > 0)]
    return float(zeros[0]) if zeros.size else None


def _strength(_: Any, detector: Detector, interaction: Interaction, energies: Array) -> Array:
    return strength(detector, interaction, energies)


def check_targets(detectors: Sequence[Detector], method: str, *, takes_pair: bool) -> None:
    """Whether a method can find a mass from these targets."""
    names = ", ".join(str(detector.target) for detector in detectors)
    if len(detectors) < 2:
        raise InputError(
            "A mass needs two data sets with different targets, such as Si28 and Ge76."
        )
    if len({detector.target.mass_number for detector in detectors}) < 2:
        raise InputError(
            f"The targets {names} have the same nuclear mass, and the WIMP mass comes from their "
            "difference. Use two different targets, such as Si28 and Ge76."
        )
    if len(detectors) > 2 and takes_pair:
        raise InputError(
            f"The {method} method compares two data sets, not {len(detectors)} ({names}). Pick "
            'two, or use method="score" or "projection".'
        )


def warn_of_thresholds(datasets: Sequence[Dataset], mass: Estimate) -> None:
    """The paper's methods match the cut-offs in speed, but take the thresholds as negligible."""
    detectors = [dataset.detector for dataset in datasets]
    if is_traced(mass, detectors) or not any(d.window[0] for d in detectors):
        return
    values = np.atleast_1d(mass.value)[np.isfinite(np.atleast_1d(mass.value))]
    if not values.size:
        return
    typical = float(np.median(values))
    slow, fast = sorted(
        speed_factor(typical, d.target.mass) * d.window[0] ** 0.5 for d in detectors
    )
    if fast > _NEGLIGIBLE_SPEED and slow < 0.98 * fast:
        warn(
            "The thresholds leave out different parts of the halo, which biases the paper's mass "
            'estimators for a WIMP this light. Use method="score" or "projection", which allow '
            "for thresholds."
        )


def warn_of_first_bins(datasets: Sequence[Dataset], *, at_zero_threshold: bool) -> None:
    """One exponential cannot follow a spectrum through many decay lengths."""
    for dataset in datasets:
        detector = dataset.detector
        if is_traced(dataset) or isinstance(detector.first_bin, AdaptiveBin):
            continue
        low, high = map(float, detector.window)
        width = min(float(detector.first_bin), high - low)
        if (low or at_zero_threshold) and _is_steep(dataset, low, low + width):
            warn(
                f"The first bin of {detector.target}, {width:g} keV wide, is too wide for so steep "
                "a spectrum. That biases the rate at the threshold, and with it the result, often "
                'by far more than its error. Give the detector first_bin="adaptive" '
                '(--first-bin adaptive), or use method="projection".'
            )


def _is_steep(dataset: Dataset, low: float, high: float) -> bool:
    runs = max(1, _SAMPLED_EVENTS // dataset.energies.shape[-1])
    energies, weights = (np.atleast_2d(own)[:runs] for own in (dataset.energies, dataset.weights))
    inside = (energies >= low) & (energies < high)
    cells = ((energies[inside] - low) * (_CELLS / (high - low))).astype(int)
    counts = np.bincount(cells, weights[inside], _CELLS + 1)[:_CELLS]
    detector, recoils = dataset.detector, counts / len(weights)
    if detector.background is not None or not isinstance(efficiency(detector), ConstantEfficiency):
        given = detector.for_any_isotope(), np.linspace(low, high, _CELLS + 1), recoils
        with jax.ensure_compile_time_eval():
            recoils = np.asarray(map_runs(_recoils, (), (), given, quick=True))
    # A few events are steep by chance, and their error is larger than any bias.
    enough = counts.sum() >= 10
    return enough and recoils[: _CELLS // 4].sum() > _STEEP_SHARE * recoils.sum() > 0


def _recoils(_: Any, detector: Detector, edges: Array, counts: Numbers) -> Array:
    for background in detector.backgrounds.values():
        counts -= jnp.diff(background.cumulative(edges))
    return counts / efficiency(detector)((edges[1:] + edges[:-1]) / 2)


def warn_of_resolution(datasets: Sequence[Dataset]) -> None:
    for dataset in datasets:
        if dataset.detector.resolution is None:
            continue
        if is_traced(dataset):
            warn(
                "The score and the paper's estimators assume perfect resolution, and under jit, "
                f"vmap or grad the bias from that of {dataset.detector.target} cannot be judged. "
                'See resolution_bias, or use method="projection".'
            )
            continue
        with jax.ensure_compile_time_eval():
            bias = resolution_bias(dataset)
        if not abs(bias) <= _TOLERABLE_RESOLUTION_BIAS:
            warn(
                "The score and the paper's estimators assume perfect resolution. That of "
                f"{dataset.detector.target} biases |f_p|² by roughly {bias:+.0%}, and the mass "
                'with it. method="projection" and likelihood fits include the resolution.'
            )


def resolution_bias(dataset: Dataset, *, interaction: Interaction | None = None) -> float:
    """Roughly the relative bias of |f_p|² that the detector's resolution causes in these data.

    It is T_0(smeared) / T_0(true) − 1 for an exponential spectrum with the events' mean energy, so
    it needs no halo. T_0 is that of ``estimate_moment``. The runs of a batch are pooled.
    """
    detector, interaction = checked_dataset(dataset).detector, checked_interaction(interaction)
    if is_traced(dataset):
        raise InputError("resolution_bias needs plain numbers. Call it outside jit, vmap and grad.")
    energies, weights = np.asarray(dataset.energies), np.asarray(dataset.weights)
    if detector.resolution is None or not weights.sum() > 0:
        return 0.0
    mean_excess = float((weights * energies).sum() / weights.sum()) - detector.window[0]
    ideal = eqx.tree_at(lambda d: d.efficiency, detector.for_signal(), ConstantEfficiency(1.0))
    given = ideal, interaction, mean_excess
    return float(map_runs(_exponential_bias, (), (), given, quick=True)) if mean_excess > 0 else 0.0


def _exponential_bias(_: Any, ideal: Detector, interaction: Interaction, scale: Array) -> Array:
    resolution, threshold = ideal.resolution, ideal.window[0]
    assert resolution is not None

    def true(energy: Array) -> Array:
        return jnp.exp(jnp.minimum((threshold - energy) / scale, 300.0))

    def smeared(energy: Array) -> Array:
        return resolution.smear(true, jnp.inf, energy, 16)

    seen, real = (normalisation(spectrum_dataset(ideal, f), interaction) for f in (smeared, true))
    return seen.value / real.value - 1
