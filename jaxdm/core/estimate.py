"""The result type of every estimator and fit."""

import enum
import math
from statistics import NormalDist
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdm.core.errors import InputError
from jaxdm.core.validation import Numbers, Scalar

ONE_SIGMA = math.erf(1 / math.sqrt(2))
TWO_SIGMA = math.erf(2 / math.sqrt(2))


def sigmas(confidence: float) -> float:
    """Half the width, in standard deviations, of a central Gaussian interval."""
    return 1.0 if confidence == ONE_SIGMA else NormalDist().inv_cdf((1 + confidence) / 2)


class Status(enum.IntEnum):
    """What became of one run. Saved results hold these numbers, so they never change."""

    OK = 0
    TOO_FEW_EVENTS = 1
    EMPTY_FIRST_BIN = 2
    NEGATIVE_MASS = 3
    UNBOUNDED_MASS = 4
    SINGULAR_COVARIANCE = 5
    NO_SHARED_SPEEDS = 6
    SEPARATE_RANGES = 7
    BACKGROUND_EXCEEDS_SIGNAL = 8
    INVALID_INPUT = 9
    NO_SIGNAL = 10
    OUT_OF_REACH = 11
    NOT_CONVERGED = 12
    AT_BOUNDARY = 13

    @property
    def label(self) -> str:
        """The name in JSON output and saved results, such as ``too_few_events``."""
        return self.name.lower()

    @property
    def explanation(self) -> str:
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Status.OK: "The run was analysed.",
    Status.TOO_FEW_EVENTS: "Too few events lie in the window, below the matched cut-off or in "
    "the first bin. Widen first_bin, or use the score method or a likelihood fit.",
    Status.EMPTY_FIRST_BIN: "No event lies in the first bin, so the rate at the threshold is "
    "unknown. Widen first_bin, or use the score method.",
    Status.NEGATIVE_MASS: "No positive mass makes the targets agree. Check the exposures and "
    "efficiencies, and look for background.",
    Status.UNBOUNDED_MASS: "The targets agree best at infinite mass, so the data give at most a "
    "lower bound.",
    Status.SINGULAR_COVARIANCE: "The statistics' covariance cannot be inverted. Lower max_order, "
    "or use the score method.",
    Status.NO_SHARED_SPEEDS: "The windows share no WIMP speeds at which events were seen. Lower "
    "a threshold or raise a cut-off.",
    Status.SEPARATE_RANGES: "The accepted masses form separate ranges, which one interval can "
    "only summarise. Look at the mass curve.",
    Status.BACKGROUND_EXCEEDS_SIGNAL: "The declared background accounts for all that was seen. "
    "Set an upper limit instead.",
    Status.INVALID_INPUT: "An event lies at exactly 0 keV, where 1/√Q is infinite: raise the "
    "threshold. Or, under jit, an input was negative or not finite: repeat the call without jit.",
    Status.NO_SIGNAL: "The data are fitted as well with no WIMP. Set an upper limit instead.",
    Status.OUT_OF_REACH: "A WIMP this light gives no recoil in the window. Try heavier masses.",
    Status.NOT_CONVERGED: "The fit did not converge. Narrow the priors or simplify the model.",
    Status.AT_BOUNDARY: "The best value lies on the edge of the allowed range. Widen the prior.",
}


def first_failure(*checks: tuple[Any, Any] | jax.Array) -> jax.Array:
    """The first failure, or ``OK``. A check is a ``(failed, status)`` pair, or a status."""
    result = jnp.int32(Status.OK.value)
    for check in reversed(checks):
        failed, status = check if isinstance(check, tuple) else (check != Status.OK.value, check)
        result = jnp.where(failed, jnp.int32(status), result)
    return result


class Estimate(eqx.Module):
    """A value with its interval: scalars for one run, arrays for a batch.

    ``upper`` is ``inf`` where the data leave it open. ``status`` holds ``Status`` numbers.
    """

    value: Numbers
    lower: Numbers
    upper: Numbers
    status: Numbers
    method: str = eqx.field(static=True, default="")
    confidence: float = eqx.field(static=True, default=ONE_SIGMA)

    @property
    def ok(self) -> Numbers:
        return self.status == Status.OK.value

    @property
    def status_name(self) -> Any:
        """The status as text: a string for one run, an array of strings for a batch."""
        names = np.array([status.label for status in Status])[np.asarray(self.status)]
        return names if names.ndim else str(names)

    def scaled(self, factor: Scalar) -> "Estimate":
        value, lower, upper = (factor * x for x in (self.value, self.lower, self.upper))
        return Estimate(value, lower, upper, self.status, self.method, self.confidence)

    def to_dict(self) -> dict[str, float | str | None]:
        """One run as JSON data, with ``None`` for NaN and for an open bound."""
        if np.ndim(self.value):
            raise InputError("to_dict takes one run. Pick it first: estimate[0].to_dict().")
        numbers = {"value": self.value, "lower": self.lower, "upper": self.upper}
        finite = {key: float(x) if np.isfinite(x) else None for key, x in numbers.items()}
        return {**finite, "status": self.status_name}

    def __getitem__(self, index: Any) -> "Estimate":
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index], self)

    def __str__(self) -> str:
        if np.ndim(self.value) or isinstance(self.value, jax.core.Tracer):
            return repr(self)
        text = f"{self.value:.3g} [{self.lower:.3g}, {self.upper:.3g}]"
        return text if self.ok else f"{text} ({self.status_name})"
