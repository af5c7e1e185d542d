"""Refusals and warnings for data that the estimators cannot take, or take only roughly."""

from collections.abc import Sequence

import numpy as np

from jaxdm.core.errors import InputError, warn
from jaxdm.core.estimate import Estimate
from jaxdm.core.validation import is_traced, under_jit
from jaxdm.estimators.resolution_bias import resolution_bias
from jaxdm.estimators.weighting import efficiency
from jaxdm.experiment.dataset import Dataset, checked_dataset
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.efficiency import blind_energy
from jaxdm.physics.form_factors import first_zero
from jaxdm.physics.kinematics import min_speed

_TOLERABLE_RESOLUTION_BIAS = 0.02
# A few percent of a Galactic halo's WIMPs are slower than this.
_NEGLIGIBLE_SPEED = 150.0  # km/s


def check_datasets(datasets: Sequence[Dataset], *, divides_by_response: bool = True) -> None:
    """All estimators but the score divide each event by F² and by the efficiency."""
    for dataset in datasets:
        check_detector(checked_dataset(dataset).detector, divides_by_response=divides_by_response)
        if dataset.detector.resolution is not None and not (is_traced(dataset) or under_jit()):
            _warn_of_resolution(dataset)


def check_detector(detector: Detector, *, divides_by_response: bool = True) -> None:
    target = detector.target
    if target.is_compound:
        raise InputError(
            f"{target} is a compound, and the estimators need to know which nucleus recoiled. "
            "Use a likelihood fit or an upper limit, or select the recoils of one element."
        )
    if len(target.nuclei) > 1:
        warn(
            f"The estimators treat natural {target} as its mean nucleus, A = "
            f"{target.mass_number:.2f}. Likelihood fits use every isotope."
        )
    if divides_by_response and not is_traced(detector.window):
        _check_response(detector)


def _check_response(detector: Detector) -> None:
    target, (low, high) = detector.target, map(float, detector.window)
    if (blind := blind_energy(efficiency(detector), detector.window)) is not None:
        raise InputError(
            f"The efficiency of {target} is zero at {blind:g} keV, inside the window of {low:g} to "
            f"{high:g} keV, and events are weighted by 1/efficiency. Narrow the window to where "
            "the efficiency is well above zero."
        )
    if (zero := first_zero(detector.form_factor, target.mass_number, low, high)) is not None:
        warn(
            f"The window of {target} reaches a zero of the form factor at {zero:.0f} keV. Events "
            "near it get huge weights 1/F², so results and errors are unreliable. End the window "
            f'below about {0.7 * zero:.0f} keV; for the mass, method="score" is not affected.'
        )


def _warn_of_resolution(dataset: Dataset) -> None:
    bias = resolution_bias(dataset)
    if not abs(bias) <= _TOLERABLE_RESOLUTION_BIAS:
        warn(
            f"The estimators assume perfect resolution. That of {dataset.detector.target} biases "
            f"|f_p|² by roughly {bias:+.0%}, and the mass with it. A likelihood fit includes the "
            "resolution; a study measures the bias for your set-up."
        )


def check_targets(detectors: Sequence[Detector], method: str) -> None:
    """Whether this method can find a mass from these targets."""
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
    if len(detectors) > 2 and method != "score":
        raise InputError(
            f"The {method} method compares two data sets, not {len(detectors)} ({names}). Pick "
            'two, or use method="score".'
        )


def warn_of_thresholds(datasets: Sequence[Dataset], mass: Estimate) -> None:
    """The paper's methods match the cut-offs in speed, but take the thresholds as negligible."""
    detectors = [dataset.detector for dataset in datasets]
    if mass.method == "score" or is_traced(mass) or not any(d.window[0] for d in detectors):
        return
    values = np.atleast_1d(mass.value)[np.isfinite(np.atleast_1d(mass.value))]
    if not values.size:
        return
    typical = float(np.median(values))
    slow, fast = sorted(float(min_speed(d.window[0], typical, d.target.mass)) for d in detectors)
    if fast > _NEGLIGIBLE_SPEED and slow < 0.98 * fast:
        warn(
            "The thresholds leave out different parts of the halo, which biases the paper's mass "
            'estimators for a WIMP this light. Use method="score", which allows for thresholds.'
        )
