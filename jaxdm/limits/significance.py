"""Whether an excess matters: local and global p-values from background-only toys."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from jaxdm.core.errors import InputError, warn
from jaxdm.core.estimate import Status, batch_length, status_names, table
from jaxdm.core.progress import Progress
from jaxdm.core.validation import Numbers, whole_number
from jaxdm.experiment.dataset import Dataset
from jaxdm.limits.counting import warn_of_deficits
from jaxdm.limits.exclusion import Datasets
from jaxdm.limits.profile import TIE
from jaxdm.limits.profile_scan import warn_of_failed_toys
from jaxdm.limits.runs import Observed, Runs
from jaxdm.limits.search import Search, split_arguments
from jaxdm.limits.settings import Runner
from jaxdm.limits.toys import Spectra, Toys
from jaxdm.physics.halos import Halo
from jaxdm.physics.interactions import Interaction

if TYPE_CHECKING:
    import pandas as pd

_MOST_TOYS = 10_000_000
_THREE_SIGMA = float(special.ndtr(-3))
_REACH_TOYS = 20_000
_SUMMARY = (
    *("mass", "cross_section", "signal_events", "test_statistic", "asymptotic_sigma"),
    *("local_p", "local_p_error", "local_sigma", "local_is_bound"),
    *("global_p", "global_p_error", "global_sigma", "global_is_bound"),
)


def _sigmas(p_value: Numbers) -> Numbers:
    return np.maximum(-special.ndtri(p_value), 0.0) + 0.0


@dataclass(frozen=True, repr=False)
class Significance:
    """The largest excess of a scan over the mass: numbers for one run, arrays for a batch.

    Attributes:
        mass: in GeV, where the excess is largest.
        cross_section: its best fit in cm², which gives ``signal_events``.
        test_statistic: q₀ = 2 [ln L(best σ ≥ 0) − ln L(0)] there.
        local_p: the chance that background alone gives as much at that mass.
        global_p: the chance that it does at any of the ``masses``.
        local_p_by_mass: the local p-value at each of the ``masses``.
        failed_toys: how many toys' fits did not converge.
    """

    mass: Numbers
    cross_section: Numbers
    signal_events: Numbers
    test_statistic: Numbers
    local_p: Numbers
    global_p: Numbers
    status: Numbers
    local_p_by_mass: NDArray[np.float64]
    masses: NDArray[np.float64]
    interaction: Interaction
    toys: int
    seed: int
    failed_toys: int = 0

    @property
    def local_sigma(self) -> Numbers:
        """One-sided Gaussian standard deviations; 0 for a p-value above one half."""
        return _sigmas(self.local_p)

    @property
    def global_sigma(self) -> Numbers:
        return _sigmas(self.global_p)

    @property
    def asymptotic_sigma(self) -> Numbers:
        """√q₀: the local significance for many events. It extrapolates beyond the toys."""
        return np.sqrt(self.test_statistic)

    @property
    def local_is_bound(self) -> Numbers:
        """Whether no toy gave as much, so that the p-value is only an upper bound."""
        return self.local_p < 1.5 / (self.toys + 1)

    @property
    def global_is_bound(self) -> Numbers:
        return self.global_p < 1.5 / (self.toys + 1)

    @property
    def local_p_error(self) -> Numbers:
        """The Monte Carlo error."""
        return np.sqrt(self.local_p * (1 - self.local_p) / self.toys)

    @property
    def global_p_error(self) -> Numbers:
        return np.sqrt(self.global_p * (1 - self.global_p) / self.toys)

    @property
    def status_name(self) -> Any:
        return status_names(self.status)

    def summary(self) -> dict[str, Any]:
        """The numbers of each run, by name."""
        return {name: getattr(self, name) for name in _SUMMARY} | {"status": self.status_name}

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each run."""
        return table(**self.summary()).assign(interaction=str(self.interaction))

    def __len__(self) -> int:
        return batch_length(self.mass)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Significance":
        if not np.ndim(self.mass):
            raise InputError("This is the significance of one run, not of a batch.")
        by_run = {
            name: own for name, own in vars(self).items() if np.ndim(own) and name != "masses"
        }
        return replace(self, **{name: own[index] for name, own in by_run.items()})

    def __repr__(self) -> str:
        low, high = self.masses.min(), self.masses.max()
        scan = (
            f"{self.interaction}; {len(self.masses)} masses from {low:g} to {high:g} GeV; "
            f"{self.toys:,} toys, seed {self.seed}"
        )
        if np.ndim(self.mass):
            median = np.median(self.global_p)
            return f"Significance of {len(self)} runs: median global p = {median:.2g} ({scan})"
        lines = [
            f"Largest excess at {self.mass:g} GeV: {self.signal_events:.3g} events, "
            f"{self.cross_section:.3g} cm²"
            if self.test_statistic > 0
            else "No excess that a WIMP fits better, so the slope of ln L ranks this run"
        ]
        for kind in ("local", "global"):
            p, error, sigma = (getattr(self, f"{kind}_{x}") for x in ("p", "p_error", "sigma"))
            lines.append(
                f"  {kind:6} p < {p:.2g}, above {sigma:.2f}σ: no toy gave as much"
                if getattr(self, f"{kind}_is_bound")
                else f"  {kind:6} p = {p:.2g} ± {error:.1g}, {sigma:.2f}σ"
            )
        if self.local_is_bound:
            lines.append(
                f"  extrapolated by √q₀, for many events: {self.asymptotic_sigma:.1f}σ local"
            )
        failure = "" if self.status == Status.OK else f" ({self.status_name})"
        return "\n".join([*lines, f"  {scan}{failure}"])


def significance(
    datasets: Datasets,
    *more: Dataset | Numbers,
    masses: Numbers | None = None,
    halo: Halo | None = None,
    interaction: Interaction | None = None,
    toys: int = 10_000,
    seed: int = 0,
    progress: bool | Progress = False,
    workers: int | None = None,
    client: Any = None,
) -> Significance:
    """The local and global p-values of the largest excess over the declared backgrounds.

    At each mass q₀ = 2 [ln L(best σ ≥ 0) − ln L(0)], with the backgrounds profiled. If k of the
    background-only toys give as much, p = (k + 1) / (toys + 1): at the same mass for the local
    value, and at any mass for the global one. So p is never 0. q₀ is the discovery statistic of
    Cowan, Cranmer, Gross and Vitells (arXiv:1007.1727). The best σ is in cm².

    Args:
        datasets: one by one, as a list or as a dict; runs or batches. Each needs a background.
        *more: further data sets, then the masses if they are not given by name.
        masses: in GeV. By default 12 a decade, from the lightest within reach to 1 TeV.
        halo: by default the standard one, or that of an analysis file given as ``datasets``.
        interaction: by default spin-independent, with equal couplings; or that file's.
        toys: 10,000 resolve 3.7σ.
        seed: fixes the toys.
        progress: show a bar; or a function of the work done and the work in all.
        workers: threads; by default one for each core.
        client: a Dask ``Client`` or a scheduler's address, to run there with the same result.

    Examples:
        >>> import jaxdm
        >>> flat = jaxdm.ConstantBackground(events=5)
        >>> detector = jaxdm.Detector("Ge76", 1e4, (2, 50), background=flat)
        >>> data = jaxdm.Dataset(detector, [2.2, 2.6, 3.1, 3.3, 4.0, 4.4, 18, 41])
        >>> print(jaxdm.significance(data, [10], toys=200).local_sigma > 2.5)
        True
    """
    search = Search.checked(*split_arguments(datasets, more, masses), halo, interaction)
    seed = whole_number("The seed", seed)
    if whole_number("The number of toys", toys, minimum=20) > _MOST_TOYS:
        raise InputError(f"At most {_MOST_TOYS:,} toys can be drawn, not {toys:,}. Ask for fewer.")
    observed = Observed(search)
    _require_backgrounds(search, observed)
    totals = search.total_signals()
    if np.isnan(totals).all():
        raise InputError(f"No mass is within reach. {Status.OUT_OF_REACH.explanation}")
    search.warn_of_reach(np.isnan(totals), "significance")
    warn_of_deficits(search)
    masses, totals = search.masses[totals > 0], totals[totals > 0]
    scores, events, converged = np.stack([_excess(observed.runs(m)[0]) for m in masses], axis=-1)
    runner = Runner(progress, workers, client)
    local, overall, failed = _toys_as_large(search, observed, masses, scores, toys, seed, runner)
    runs, best = np.arange(search.runs), scores.argmax(axis=1)
    found = Significance(
        mass=masses[best],
        cross_section=events[runs, best] / totals[best],
        signal_events=events[runs, best],
        test_statistic=np.maximum(scores[runs, best], 0.0),
        local_p=(local[runs, best] + 1) / (toys + 1),
        global_p=(overall + 1) / (toys + 1),
        status=np.where(converged.all(axis=1), Status.OK, Status.NOT_CONVERGED),
        local_p_by_mass=(local + 1) / (toys + 1),
        masses=masses,
        interaction=search.interaction,
        toys=int(toys),
        seed=seed,
        failed_toys=failed,
    )
    warn_of_failed_toys(failed)
    if not converged.all():
        warn("A fit did not converge. Constrain free backgrounds that look like the signal.")
    return found if search.is_batch else found[0]


def _require_backgrounds(search: Search, observed: Observed) -> None:
    for name, dataset in search.datasets.items():
        if not has_background(dataset):
            raise InputError(
                f"A significance says how rarely background alone gives such data, and {name} "
                "declares none, so that any event would be a discovery. Declare a background; if "
                'only its shape is known, give it uncertainty="free".'
            )
        if (strays := observed.not_background[name]).any():
            raise InputError(
                f"No declared background of {name} can give what was seen at "
                f"{search.by_run(dataset.energies)[strays][0]:g} keV, which would be infinitely "
                "significant. Declare a background that covers it, or narrow the window."
            )


def has_background(dataset: Dataset) -> bool:
    return any(own.free or own.events > 0 for own in dataset.detector.backgrounds.values())


def _excess(runs: Runs) -> NDArray[np.float64]:
    """Three rows: each run's score, its best signal, and whether its fits converged.

    The score is q₀. Runs whose best signal is zero are ranked below by the slope of ln L there,
    or they would all share p = 1.
    """
    none = runs.fit(0.0)
    found = np.stack([np.minimum(none.slope, 0.0), np.zeros(runs.size), none.converged])
    if (rows := np.flatnonzero(none.slope > 0)).size:
        best = runs.select(rows).fit()
        gain = np.subtract(best.log_likelihood, none.log_likelihood[rows])
        found[:, rows] = 2 * gain.clip(min=0), best.signal, best.converged & none.converged[rows]
    return found


def _scores(blocks: Iterable[Runs]) -> tuple[NDArray[np.float64], int]:
    """Each run's score, and how many fits failed."""
    scores, _, converged = np.hstack([_excess(runs) for runs in blocks])
    return scores, int(np.sum(converged == 0))


def _toy_scores(toys: Toys) -> tuple[NDArray[np.float64], int]:
    return _scores(toys.background_blocks(toys.count))


def _toys_as_large(
    search: Search,
    observed: Observed,
    masses: NDArray,
    scores: NDArray,
    count: int,
    seed: int,
    runner: Runner,
) -> tuple[NDArray, NDArray, int]:
    """How many toys score as much as each run: at each mass, and at any. Then the failed fits."""

    def as_large(toys: NDArray, seen: NDArray) -> NDArray:
        return count - np.searchsorted(np.sort(toys), seen - np.where(seen > TIE, TIE, 1e-6))

    spectra, groups = Spectra(search), observed.groups()
    signals = [spectra.signal(mass) for mass in masses]
    tasks = (spectra.toys(own, sizes, count, seed) for sizes, _ in groups for own in signals)
    local, overall, failed = np.zeros(scores.shape), np.zeros(len(scores)), 0
    with runner.results(_toy_scores, tasks, len(groups) * len(masses)) as outcomes:
        for _, rows in groups:
            largest = np.full(count, -np.inf)
            for column in range(len(masses)):
                found, failures = next(outcomes)
                local[rows, column] = as_large(found, scores[rows, column])
                largest, failed = np.maximum(largest, found), failed + failures
            overall[rows] = as_large(largest, scores[rows].max(axis=1))
    return local, overall, failed


def discovery_reach(toys: Toys) -> tuple[float, int]:
    """The signal events that give a local 3σ in half of all experiments, and the failed fits.

    The events are ``inf`` if no signal does.
    """
    scores, failed = _scores(toys.background_blocks(max(_REACH_TOYS, toys.count), stream=1))
    needed = max(np.quantile(scores, 1 - _THREE_SIGMA, method="higher"), 0.0) + TIE

    def surplus(log_events: float) -> float:
        nonlocal failed
        runs, _ = toys.with_signal(math.exp(log_events), stream=2)
        scores, failures = _scores([runs])
        failed += failures
        return float(np.mean(scores > needed)) - 0.5

    # With no background at all, one event is enough, and ln 2 give one in half of all runs.
    low = high = math.log(math.log(2))
    below = above = min(surplus(low), -1e-9)
    while above < 0:
        if high > math.log(max(1e5, 1e3 * toys.sizes.sum())):
            return math.inf, failed
        low, below, high = high, above, high + math.log(4)
        above = surplus(high)
    for _ in range(4):
        middle = (low + high) / 2
        if (found := surplus(middle)) < 0:
            low, below = middle, found
        else:
            high, above = middle, found
    return math.exp(low + (high - low) * below / (below - above)), failed
