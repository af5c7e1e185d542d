"""The result type of every estimator and fit."""

import enum
import math
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdm.core.errors import InputError
from jaxdm.core.validation import Numbers, Scalar, is_traced

if TYPE_CHECKING:
    import pandas as pd

ONE_SIGMA = math.erf(1 / math.sqrt(2))
"""The confidence of a 1σ interval, 68.3%."""
TWO_SIGMA = math.erf(2 / math.sqrt(2))
"""The confidence of a 2σ interval, 95.4%."""
DISAGREEMENT = 1e-3
"""The p-value below which a result has the status ``data_disagree``."""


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
    DATA_DISAGREE = 14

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
    Status.OUT_OF_REACH: "This WIMP gives no recoil in the window: it is too light, or the target "
    "does not feel its interaction. Try heavier masses, or another target.",
    Status.NOT_CONVERGED: "The fit did not converge. Narrow the priors or simplify the model.",
    Status.AT_BOUNDARY: "The best value lies on the edge of the allowed range. Widen the prior.",
    Status.DATA_DISAGREE: "No WIMP explains these data (p < 0.001), so do not quote the numbers. "
    "Check each exposure and its unit, the efficiencies, the energy scales, the interaction and "
    "any mass that was given, and look for background that is not declared.",
}


def first_failure(*checks: tuple[Any, Any] | jax.Array) -> jax.Array:
    """The first failure, or ``OK``. A check is a ``(failed, status)`` pair, or a status."""
    result = jnp.int32(Status.OK.value)
    for check in reversed(checks):
        failed, status = check if isinstance(check, tuple) else (check != Status.OK.value, check)
        result = jnp.where(failed, jnp.int32(status), result)
    return result


class BatchResult(eqx.Module):
    """A result whose arrays all have the runs of a batch on their first axis."""

    def __getitem__(self, index: Any) -> Self:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index], self)

    def __bool__(self) -> bool:
        return True


class RunResult(BatchResult):
    """What has a ``status``, for one run or for each run of a batch."""

    status: eqx.AbstractVar[Numbers]

    @property
    def ok(self) -> Numbers:
        return self.status == Status.OK.value

    @property
    def status_name(self) -> Any:
        """The status as text: a string for one run, an array of strings for a batch."""
        return status_names(self.status)

    def __len__(self) -> int:
        return batch_length(self.status)


class Estimate(RunResult):
    """A value with its interval: scalars for one run, arrays for a batch.

    ``upper`` is ``inf`` where the data leave it open. ``status`` holds ``Status`` numbers.
    """

    value: Numbers
    lower: Numbers
    upper: Numbers
    status: Numbers
    method: str = eqx.field(static=True, default="")
    confidence: float = eqx.field(static=True, default=ONE_SIGMA)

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

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each run."""
        return table(value=self.value, lower=self.lower, upper=self.upper, status=self.status_name)

    def __float__(self) -> float:
        if np.ndim(self.value):
            raise TypeError("float takes one run of a batch. Pick it first, or use .value.")
        return float(self.value)

    def __str__(self) -> str:
        if not has_numbers(self.value, self.lower, self.upper, self.status):
            return super().__repr__()
        if np.ndim(self.value):
            return summarise(self.value, self.status)
        text = f"{self.value:.3g} [{self.lower:.3g}, {self.upper:.3g}]"
        return text if self.ok else f"{text} ({self.status_name})"

    def __repr__(self) -> str:
        if not has_numbers(self.value, self.lower, self.upper, self.status):
            return super().__repr__()
        method = f", method={self.method!r}" if self.method else ""
        return f"{type(self).__name__}({self}{method}, confidence={self.confidence:.3g})"


def status_names(status: Numbers) -> Any:
    """Statuses as text: a string for one run, an array of strings for a batch."""
    names = np.array([known.label for known in Status])[np.asarray(status)]
    return names if names.ndim else str(names)


def has_numbers(*leaves: Any) -> bool:
    """Whether a result can be printed: inside JAX its leaves may be tracers, shapes or ``None``."""
    kinds = (int, float, np.generic, np.ndarray, jax.Array)
    return all(isinstance(leaf, kinds) for leaf in leaves) and not is_traced(leaves)


def batch_length(values: Numbers) -> int:
    if not np.ndim(values):
        raise TypeError("This is one run, and only a batch has a length.")
    return len(values)


def summarise(values: Numbers, status: Numbers) -> str:
    """A batch in one line: its median, and how many runs had each status."""
    values = np.ravel(values)
    known = values[~np.isnan(values)]
    median = np.quantile(known, 0.5, method="nearest") if known.size else np.nan
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    tally = ", ".join(f"{n} {name}" for name, n in zip(status_names(codes), counts, strict=True))
    return f"{values.size} runs, median {median:.3g}: {tally}"


def table(**columns: Any) -> "pd.DataFrame":
    """One row for each run. A column of one value is repeated."""
    import pandas as pd

    arrays = np.broadcast_arrays(*map(np.asarray, columns.values()))
    return pd.DataFrame(dict(zip(columns, map(np.ravel, arrays), strict=True)))
