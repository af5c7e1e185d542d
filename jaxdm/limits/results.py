"""Observed and expected limits, as results."""

import dataclasses
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import InputError
from jaxdm.core.estimate import ONE_SIGMA, TWO_SIGMA, Status, batch_length, status_names, table
from jaxdm.core.validation import probability
from jaxdm.limits.settings import ToySettings
from jaxdm.physics.halos import Halo, StandardHalo
from jaxdm.physics.interactions import Interaction, SpinIndependent

if TYPE_CHECKING:
    import pandas as pd

METHODS = {
    "max-gap": "maximum gap",
    "optimum-interval": "optimum interval",
    "poisson": "Poisson counting",
    "profile": "profile likelihood",
}
_PROFILE_COLUMNS = ("lower", "error", "unconstrained", "power_constrained")


class _Curves:
    """What observed and expected limits share."""

    masses: NDArray[np.float64]
    method: str
    confidence: float
    interaction: Interaction
    halo: Halo
    settings: ToySettings | None
    _KIND = ""

    @property
    def description(self) -> str:
        form = " (asymptotic)" if self.settings and self.settings.asymptotic else ""
        return (
            f"{self._KIND}{100 * self.confidence:.10g}% upper limit, {METHODS[self.method]}{form}"
        )

    @property
    def title(self) -> str:
        """The description, with the interaction and the toys."""
        return "; ".join(
            str(own) for own in (self.description, self.interaction, self.settings) if own
        )


def _shown(title: str, rows: "pd.DataFrame") -> str:
    text = rows.to_string(index=False, float_format="{:.4g}".format, max_rows=60)
    return f"{title}; in GeV and cm²\n{text}"


def require_own_band(limits: "_Curves", expected: "_Curves") -> None:
    for name in ("method", "confidence", "interaction", "halo"):
        mine, its = (" ".join(str(getattr(own, name)).split()) for own in (limits, expected))
        if mine != its:
            raise InputError(
                f"The limit's {name} is {mine} and the band's is {its}, so this is not the band "
                f"of this limit. Give upper_limits and sensitivity the same {name}."
            )


def require_same_masses(limits: "_Curves", expected: "_Curves") -> None:
    if not np.array_equal(limits.masses, expected.masses):
        raise InputError("The limits and the band have different masses. Give both the same.")


def quantile_of(limits: NDArray, level: float) -> tuple[NDArray, NDArray]:
    """A quantile over the first axis, with its Monte Carlo error."""
    spread = np.sqrt(level * (1 - level) / len(limits))
    levels = np.clip([level, level - spread, level + spread], 0, 1)
    value, below, above = np.quantile(limits, levels, axis=0, method="inverted_cdf")
    return value, (above - below) / 2


@dataclass(frozen=True, repr=False)
class UpperLimits(_Curves):
    """For each of the ``masses`` (GeV), the limit on the ``cross_section`` per nucleon (cm²).

    For a batch the runs are on the first axis, and ``limits[i]`` is one of them.

    Attributes:
        signal_events: the signal that the data sets expect at the limit. Like the limit, it is
            NaN where the ``status`` is ``OUT_OF_REACH``.
        lower: the lower end of the two-sided interval in cm², 0 where it has none. This and the
            next two are ``None`` but for the profile likelihood.
        error: the Monte Carlo error of ``cross_section``.
        unconstrained: the limit before the power constraint.
        drawn_toys: the toys of all masses and signals, of which ``failed_toys`` did not converge.
    """

    masses: NDArray[np.float64]
    cross_section: NDArray[np.float64]
    signal_events: NDArray[np.float64]
    method: str
    confidence: float
    interaction: Interaction = field(default_factory=SpinIndependent)
    halo: Halo = field(default_factory=StandardHalo)
    lower: NDArray[np.float64] | None = None
    error: NDArray[np.float64] | None = None
    unconstrained: NDArray[np.float64] | None = None
    converged: NDArray[np.bool_] | bool = True
    settings: ToySettings | None = None
    drawn_toys: int = 0
    failed_toys: int = 0

    @property
    def status(self) -> NDArray[np.int_]:
        reached = np.where(np.isnan(self.cross_section), Status.OUT_OF_REACH, Status.OK)
        return np.where(self.converged, reached, Status.NOT_CONVERGED)

    @property
    def ok(self) -> NDArray[np.bool_]:
        return self.status == Status.OK

    @property
    def status_name(self) -> list[Any]:
        return status_names(self.status).tolist()

    @property
    def power_constrained(self) -> NDArray[np.bool_]:
        """Where the power constraint raised the limit."""
        if self.unconstrained is None:
            return np.zeros(np.shape(self.cross_section), bool)
        return self.cross_section > self.unconstrained

    def columns(self) -> dict[str, NDArray]:
        """The numbers that this method gives for each mass."""
        profile = _PROFILE_COLUMNS if self.lower is not None else ()
        return {name: getattr(self, name) for name in ("cross_section", "signal_events", *profile)}

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each mass, of each run."""
        runs = {"run": np.arange(len(self))[:, None]} if np.ndim(self.cross_section) > 1 else {}
        rows = table(**runs, mass=self.masses, **self.columns(), status=status_names(self.status))
        return rows.assign(method=self.method, interaction=str(self.interaction))

    def __len__(self) -> int:
        return batch_length(self.cross_section[..., 0])

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "UpperLimits":
        if np.ndim(self.cross_section) < 2:
            raise InputError("These are one run's limits. For a mass, index .cross_section.")
        by_run = {name: own[index] for name, own in vars(self).items() if np.ndim(own) == 2}
        return dataclasses.replace(self, **by_run)

    def __repr__(self) -> str:
        if np.ndim(self.cross_section) == 1:
            rows = self.to_pandas().drop(columns=["method", "interaction"])
            return _shown(self.title, rows)
        median = np.median(self.cross_section, axis=0)
        rows = table(mass=self.masses, median=median, runs_ok=self.ok.sum(axis=0))
        return _shown(f"{len(self)} runs: {self.title}", rows)


@dataclass(frozen=True, repr=False)
class ExpectedLimits(_Curves):
    """The ``limits`` (cm²) of background-only toys, with a row for each toy.

    Attributes:
        discovery: for each mass, the cross section that gives a local 3σ in half of all
            experiments. It is ``None`` if it was not asked for, or a background is not declared,
            and ``inf`` where the backgrounds can absorb any signal.
        error: the Monte Carlo error of the ``median``.
        failed_toys: how many toys' fits did not converge, those of the discovery reach included.
        converged: for each mass, whether those of all the ``limits`` did.
    """

    masses: NDArray[np.float64]
    limits: NDArray[np.float64]
    error: NDArray[np.float64]
    method: str
    confidence: float
    interaction: Interaction
    halo: Halo
    settings: ToySettings
    discovery: NDArray[np.float64] | None = None
    failed_toys: int = 0
    converged: NDArray[np.bool_] | bool = True
    _KIND = "expected "

    @property
    def median(self) -> NDArray[np.float64]:
        return self.quantile(0.5)

    def quantile(self, level: float) -> NDArray[np.float64]:
        """For each mass, the cross section that this share of the limits does not exceed."""
        return quantile_of(self.limits, probability("The quantile", level))[0]

    @property
    def status(self) -> NDArray[np.int_]:
        reached = np.where(np.isnan(self.limits[0]), Status.OUT_OF_REACH, Status.OK)
        return np.where(self.converged, reached, Status.NOT_CONVERGED)

    @property
    def status_name(self) -> list[str]:
        return status_names(self.status).tolist()

    def columns(self) -> dict[str, NDArray]:
        """The median, the ends of the 1σ and 2σ bands, the error and the discovery reach."""
        bands = {
            f"{end}_{name}": self.quantile((1 + sign * share) / 2)
            for name, share in (("68", ONE_SIGMA), ("95", TWO_SIGMA))
            for end, sign in (("lower", -1), ("upper", 1))
        }
        reach = {} if self.discovery is None else {"discovery": self.discovery}
        return {"median": self.median, **bands, "error": self.error, **reach}

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each mass."""
        rows = table(mass=self.masses, **self.columns(), status=status_names(self.status))
        return rows.assign(method=self.method, interaction=str(self.interaction))

    def __repr__(self) -> str:
        rows = self.to_pandas().drop(columns=["method", "interaction"])
        return _shown(self.title, rows)
