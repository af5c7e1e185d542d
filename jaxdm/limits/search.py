"""What every limit and significance starts from: the data sets, and the signal that they expect."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import InputError, warn
from jaxdm.core.estimate import Status
from jaxdm.core.validation import Numbers, is_traced, positive, under_jit
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.naming import named_datasets
from jaxdm.experiment.response import cumulative_counts, recorded_rate
from jaxdm.physics.constants import ATOMIC_MASS_UNIT
from jaxdm.physics.halos import Halo, checked_halo
from jaxdm.physics.interactions import Interaction, checked_interaction, require_felt
from jaxdm.physics.kinematics import max_energy
from jaxdm.physics.targets import Target
from jaxdm.physics.wimp import Wimp

_REFERENCE = 1e-40  # cm²; counts are proportional to the cross section
_CHUNKS = (1024, 65536)
_DEFAULT_MASSES = np.array([float(f"{mass:.3g}") for mass in np.geomspace(0.1, 1000, 49)])
_TRUSTED_TAIL = 2.0  # standard deviations of the resolution


def require_concrete(*arguments: Any) -> None:
    if is_traced(arguments) or under_jit():
        raise InputError(
            "Limits and significances cannot be computed inside jit, vmap or grad: they draw toys "
            "and take steps that depend on the data. Call this outside. For many runs, give it a "
            "batch, such as simulate(..., runs=1000); for a derivative, use finite differences."
        )


@dataclass(frozen=True)
class Search:
    """Data sets that are searched together for one kind of WIMP, at each of the ``masses``."""

    datasets: dict[str, Dataset]
    halo: Halo
    interaction: Interaction
    masses: NDArray[np.float64]
    _signals: dict[float, dict[str, float]] = field(default_factory=dict, init=False)

    @classmethod
    def checked(
        cls, datasets: Any, masses: Numbers | None, halo: Halo | None, interaction: Any
    ) -> "Search":
        halo, interaction = assumed(datasets, halo, interaction)
        named = named_datasets(getattr(datasets, "datasets", datasets), refuses_repeats=True)
        require_concrete(named, masses, halo, interaction)
        _require_one_batch(named)
        interaction = checked_interaction(interaction, *named.values())
        require_felt(interaction, *(own.detector.target for own in named.values()))
        search = cls(named, checked_halo(halo), interaction, _checked_masses(masses))
        if masses is None:
            lightest = search._within_reach().argmax()
            return cls(named, search.halo, interaction, search.masses[lightest:])
        return search

    @property
    def is_batch(self) -> bool:
        return any(own.batch_shape for own in self.datasets.values())

    @property
    def runs(self) -> int:
        return max(len(np.atleast_2d(own.weights)) for own in self.datasets.values())

    def by_run(self, array: Numbers) -> NDArray[np.float64]:
        """A data set's energies or weights with a row for each run; one run serves them all."""
        return np.broadcast_to(array, (self.runs, np.shape(array)[-1]))

    def signal_below(self, energies: Numbers, name: str, mass: float) -> NDArray[np.float64]:
        """A data set's signal events for each cm², from its threshold up to these energies."""
        return self._in_chunks(cumulative_counts, energies, name, mass)

    def signal_rate(self, energies: Numbers, name: str, mass: float) -> NDArray[np.float64]:
        """A data set's signal events for each keV and cm²."""
        return self._in_chunks(recorded_rate, energies, name, mass)

    def signals(self, mass: float) -> dict[str, float]:
        """The signal events for each cm², of each data set that expects any."""
        if mass not in self._signals:
            self._signals[mass] = {
                name: total
                for name, own in self.datasets.items()
                if (total := float(self.signal_below(own.detector.window[1], name, mass))) > 0
            }
        return self._signals[mass]

    def total_signals(self) -> NDArray[np.float64]:
        """The signal events for each cm², at each mass; NaN where there are none."""
        return np.array([sum(self.signals(mass).values()) or np.nan for mass in self.masses])

    def _in_chunks(self, function: Callable, energies: Numbers, name: str, mass: float) -> NDArray:
        """Two sizes of chunk serve all data, so that little is compiled."""
        detector, flat = self.datasets[name].detector, np.ravel(energies)
        size = _CHUNKS[len(flat) > 16 * _CHUNKS[0]]
        chunks = np.pad(flat, (0, -len(flat) % size), mode="edge").reshape(-1, size)
        wimp = Wimp(mass, _REFERENCE, self.interaction)
        parts = [np.asarray(function(chunk, detector, wimp, self.halo)) for chunk in chunks]
        values = np.concatenate(parts)[: len(flat)]
        if not np.isfinite(values).all():
            raise InputError(
                f"The signal that {detector.target} expects at {mass:g} GeV is not finite. Check "
                "the mass, and any form factor, halo, interaction or resolution of your own."
            )
        return values.reshape(np.shape(energies)) / _REFERENCE

    def _within_reach(self) -> NDArray[np.bool_]:
        """Whether some recoil comes near enough to a window to trust a Gaussian resolution."""
        reached = np.zeros(len(self.masses), bool)
        for detector in (own.detector for own in self.datasets.values()):
            for element, top in self._highest_recoils(detector):
                if detector.resolution is not None:
                    top = top + _TRUSTED_TAIL * np.asarray(detector.resolution(top))
                reached |= top > float(detector.efficiency_of(element).onset(detector.window[0]))
        return reached

    def _highest_recoils(self, detector: Detector) -> list[tuple[str, NDArray]]:
        speed = float(self.halo.max_speed)
        return [
            (own.element, max_energy(speed, self.masses, own.mass_number * ATOMIC_MASS_UNIT))
            for own in detector.target.nuclei
            if self.interaction.feels(Target(detector.target.name, (own,)))
        ]

    def warn_of_reach(self, unreached: NDArray[np.bool_], result: str = "limit") -> None:
        if unreached.any():
            warn(f"No {result} {self.at(unreached)}. {Status.OUT_OF_REACH.explanation}")
        if (in_tail := ~unreached & ~self._within_reach()).any():
            warn(
                f"The {result} {self.at(in_tail)} rests on recoils measured over "
                f"{_TRUSTED_TAIL:g}σ too high. Quote it only if the resolution's tail is Gaussian."
            )

    def at(self, chosen: NDArray[np.bool_]) -> str:
        """Some of the masses, for a message."""
        low, high = self.masses[chosen].min(), self.masses[chosen].max()
        return f"at {low:g} GeV" if low == high else f"from {low:g} to {high:g} GeV"


def _require_one_batch(datasets: dict[str, Dataset]) -> None:
    batches = {own.batch_shape for own in datasets.values()} - {()}
    if len(batches) > 1 or any(len(shape) > 1 or not shape[0] for shape in batches):
        raise InputError(
            f"The batches are empty, nested or of different sizes: {sorted(batches)}. Give every "
            "data set one entry for each run."
        )
    for name, own in datasets.items():
        weights = np.asarray(own.weights)
        if not (np.isfinite(weights) & (weights >= 0)).all() or not own.detector.is_valid:
            raise InputError(
                f"{name} has negative or invalid weights or settings, as when it is made under jit "
                "from bad input or with too small a capacity. Make it again without jit."
            )


def _checked_masses(masses: Numbers | None) -> NDArray[np.float64]:
    if masses is None:
        return _DEFAULT_MASSES.copy()
    masses = np.array(positive("Each WIMP mass (GeV)", masses, scalar=False), ndmin=1)
    if masses.ndim != 1 or not masses.size:
        raise InputError("The masses must be a flat list of one or more, such as [10, 100].")
    return masses


def assumed(given: Any, halo: Any, interaction: Any) -> tuple[Any, Any]:
    """An analysis file brings its own halo and interaction."""
    return (
        getattr(given, "halo", None) if halo is None else halo,
        getattr(given, "interaction", None) if interaction is None else interaction,
    )


def split_arguments(first: Any, more: tuple[Any, ...], masses: Any) -> tuple[Any, Any]:
    """The data sets or detectors of a call, and the masses that may follow them."""
    if more and not isinstance(more[-1], Dataset | Detector):
        if masses is not None:
            raise InputError("The masses are given twice. Give them once, as masses=[10, 100].")
        more, masses = more[:-1], more[-1]
    if isinstance(first, Iterator):
        first = list(first)
    return [first, *more] if more else first, masses
