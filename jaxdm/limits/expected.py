"""The limits that experiments with no signal can expect, and the signal that they could find."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxdm.core.errors import warn
from jaxdm.core.estimate import Status
from jaxdm.core.progress import Progress
from jaxdm.core.validation import Numbers
from jaxdm.experiment.dataset import Dataset
from jaxdm.experiment.detector import Detector
from jaxdm.experiment.naming import datasets_among, named_detectors
from jaxdm.experiment.simulation import simulate
from jaxdm.limits.exclusion import checked_confidence, pooled_limits
from jaxdm.limits.gaps import require_single_events
from jaxdm.limits.profile_scan import profile_limits, warn_of_failed_toys
from jaxdm.limits.results import ExpectedLimits, quantile_of
from jaxdm.limits.runs import Observed
from jaxdm.limits.search import Search, assumed, require_concrete, split_arguments
from jaxdm.limits.settings import Runner, ToySettings
from jaxdm.limits.significance import discovery_reach, has_background
from jaxdm.limits.toys import Spectra
from jaxdm.physics.halos import Halo
from jaxdm.physics.interactions import Interaction
from jaxdm.physics.wimp import Wimp


def sensitivity(
    detectors: Any,
    *more: Detector | Dataset | Numbers,
    masses: Numbers | None = None,
    method: str = "profile",
    confidence: float = 0.9,
    halo: Halo | None = None,
    interaction: Interaction | None = None,
    power_constraint: float | None = 0.16,
    toys: int | None = None,
    seed: int = 0,
    asymptotic: bool = False,
    discovery: bool = True,
    progress: bool | Progress = False,
    workers: int | None = None,
    client: Any = None,
) -> ExpectedLimits:
    """The limits in cm² of toy experiments that hold only their declared backgrounds.

    The result has their ``median`` and any ``quantile``, and the ``discovery`` reach: the cross
    section at which half of all experiments find a local p-value of 0.00135 (3σ) or less.

    Args:
        detectors: one by one, as a list or as a dict. Data sets serve too: the toys then have
            their bins, and free backgrounds the size that fits them.
        *more: further detectors, then the masses if they are not given by name.
        masses: in GeV. This and the other options are those of ``upper_limits``.
        method: ``"profile"``, ``"poisson"``, ``"max-gap"`` or ``"optimum-interval"``.
        toys: the number of experiments; by default 4,000, or 2,000 for the asymptotic profile and
            the other methods.
        discovery: ``False`` saves the time that the discovery reach takes.

    Examples:
        >>> import jaxdm
        >>> flat = jaxdm.ConstantBackground(events=5)
        >>> detector = jaxdm.Detector("Ge76", 1e4, (2, 50), background=flat)
        >>> band = jaxdm.sensitivity(detector, [30], method="poisson", discovery=False)
        >>> print(f"{band.median[0]:.0e} cm²")
        1e-45 cm²
    """
    confidence = checked_confidence(method, confidence)
    settings = ToySettings.checked(method, confidence, toys, seed, power_constraint, asymptotic)
    given, masses = split_arguments(detectors, more, masses)
    search = _as_drawn(
        Search.checked(_as_datasets(given), masses, *assumed(given, halo, interaction))
    )
    runner = Runner(progress, workers, client)
    if method == "profile":
        limits = profile_limits(search, confidence, settings, runner, of_toys=True)
    else:
        limits = pooled_limits(_simulated(search, method, settings), method, confidence, progress)
    median, error = quantile_of(limits.cross_section, 0.5)
    if limits.error is not None:
        near = ~(np.abs(limits.cross_section - median) > 2 * error)
        error = np.hypot(error, np.mean(limits.error, axis=0, where=near))
    search.warn_of_reach(np.isnan(median))
    can_discover = discovery and all(map(has_background, search.datasets.values()))
    reach, failed = _discovery_reach(search, settings, runner) if can_discover else (None, 0)
    return ExpectedLimits(
        search.masses,
        limits.cross_section,
        error,
        method,
        confidence,
        search.interaction,
        search.halo,
        settings,
        discovery=reach,
        failed_toys=limits.failed_toys + failed,
        converged=np.asarray((limits.status != Status.NOT_CONVERGED).all(axis=0)),
    )


def _as_datasets(given: Any) -> dict[str, Dataset]:
    """A detector alone is a batch of empty runs: nothing is fitted to a batch."""
    detectors = named_detectors(getattr(given, "detectors", given))
    require_concrete(detectors)
    datasets = datasets_among(getattr(given, "datasets", given))
    return {name: datasets.get(name) or Dataset.stack(own, [[]]) for name, own in detectors.items()}


def _as_drawn(search: Search) -> Search:
    """The search with each background at the size that toys draw."""
    for name, dataset in search.datasets.items():
        if np.any(dataset.count) and not has_background(dataset):
            warn(
                f"{name} has events but declares no background, so the expected limit is that of "
                "empty runs. Declare a background to get its band."
            )
    datasets = dict(search.datasets)
    for name, dataset in search.datasets.items():
        declared = dataset.detector.backgrounds
        if not dataset.batch_shape and any(own.free for own in declared.values()):
            # With no WIMP the data sets share nothing, so each is fitted alone.
            sizes = Observed(dataclasses.replace(search, datasets={name: dataset})).groups()[0][0]
            parts = {k: declared[k].with_events(n) for k, n in zip(declared, sizes, strict=True)}
            detector = dataset.detector.replace(background=parts)
            datasets[name] = Dataset.from_arrays(detector, *dataset.arrays, dataset.edges)
    return dataclasses.replace(search, datasets=datasets)


def _simulated(search: Search, method: str, settings: ToySettings) -> Search:
    """Background-only runs, in which each constrained background has another size."""
    if method != "poisson" and any(own.is_binned for own in search.datasets.values()):
        require_single_events(search)
    datasets = {}
    for stream, (name, dataset) in enumerate(search.datasets.items()):
        if method == "poisson":
            datasets[name] = _counted(dataset.detector, stream, settings)
        else:
            options: Any = {"seed": settings.seed, "runs": settings.toys, "stream": stream}
            datasets[name] = simulate(dataset.detector, Wimp(100, 0), fluctuate=True, **options)
    return dataclasses.replace(search, datasets=datasets)


def _counted(detector: Detector, stream: int, settings: ToySettings) -> Dataset:
    """Counting needs no energies, and so takes any number of events."""
    random, means = np.random.default_rng([stream, settings.seed]), np.zeros(settings.toys)
    for own in detector.backgrounds.values():
        spread = 0.0 if own.free else float(own.uncertainty)
        means += float(own.events) * random.normal(1, spread, settings.toys).clip(min=0)
    return Dataset.binned(detector, detector.window, random.poisson(means)[:, None])


def _discovery_reach(search: Search, settings: ToySettings, runner: Runner) -> tuple[NDArray, int]:
    """The cross section at each mass, and how many toys' fits failed."""
    spectra, totals = Spectra(search), search.total_signals()
    masses = search.masses[totals > 0]
    tasks = (
        spectra.toys(spectra.signal(mass), spectra.declared_sizes, settings.toys, settings.seed)
        for mass in masses
    )
    events, failed = np.full(len(totals), np.nan), 0
    with runner.results(discovery_reach, tasks, len(masses), "Discovery reach") as found:
        for column, (reach, failures) in zip(np.flatnonzero(totals > 0), found, strict=True):
            events[column], failed = reach, failed + failures
    warn_of_failed_toys(failed, "toys for the discovery reach")
    if np.isinf(events).any():
        warn(
            f"No signal {search.at(np.isinf(events))} gives 3σ, as the backgrounds can absorb it. "
            "Constrain them, or use finer bins."
        )
    return events / totals, failed
