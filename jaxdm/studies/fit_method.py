"""A likelihood fit as a method of a study. NumPyro is imported only once one is made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import numpy as np

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.estimate import Status
from jaxdm.estimators.mass import METHODS as ESTIMATORS
from jaxdm.experiment.dataset import Dataset
from jaxdm.physics.halos import Halo, checked_halo
from jaxdm.physics.interactions import Interaction
from jaxdm.studies.methods import Estimator, Method, Outcome
from jaxdm.studies.scenario import Scenario, Toys

KnownMass = tuple[float, float] | None
"""A mass and its 1σ error in GeV."""

# Rough times in units of an estimator's. Powers of two give chunks that need no padding.
_BEST_FIT_COSTS = {"fixed-halo": 8.0, "uncertain-halo": 256.0, "free-halo": 256.0}
_OWN_MODEL_COST = 256.0
_SAMPLING_COST = 2048.0
_SAMPLER_OPTIONS = ("chains", "warmup", "draws", "target_acceptance")


@dataclass(frozen=True)
class Likelihood(Method):
    """A likelihood fit to all of a toy's data sets together.

    A known mass is fixed if it has no error, and otherwise enters as a Gaussian constraint.

    Args:
        model: a built-in model's name, the result of ``read_model``, or a NumPyro function.
        sample: whether to give the posterior's median and central interval, in place of the best
            fit and its profile interval.
        halo: the halo that the fit assumes; by default the toys' true one.
        priors: by parameter, as for ``fit``.
        background: ``"declared"`` fits whatever background is declared; ``"ignore"`` fits none.
        sampler: ``chains``, ``warmup``, ``draws`` or ``target_acceptance``.
        name: its label in results.
    """

    model: Any = "fixed-halo"
    sample: bool = field(default=False, kw_only=True)
    halo: Halo | None = field(default=None, kw_only=True)
    priors: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    background: str = field(default="declared", kw_only=True)
    sampler: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    name: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        from jaxdm.likelihood.sampling import Sampler

        self.loaded_model  # noqa: B018  (refuses an unknown name)
        checked_halo(self.halo)
        if not isinstance(self.priors, Mapping) or not isinstance(self.sampler, Mapping):
            raise InputError('priors and sampler are dicts, such as priors={"mass": (1, 100)}.')
        for key in self.sampler.keys() - set(_SAMPLER_OPTIONS):
            raise unknown_name("sampler option", key, _SAMPLER_OPTIONS)
        if self.sampler and not self.sample:
            raise InputError("Sampler options need a posterior. Switch sample on, or remove them.")
        valid = {"seed": 0, "chains": 2, "warmup": 100, "draws": 100, "target_acceptance": 0.9}
        Sampler(**{**valid, **self.sampler})

    @property
    def loaded_model(self) -> Any:
        from jaxdm.likelihood.models import checked_model

        return checked_model(self.model)

    @property
    def label(self) -> str:
        kind = " posterior" if self.sample else ""
        ignoring = ", background ignored" if self.background == "ignore" else ""
        return self.name or f"{self.loaded_model.name}{kind}{ignoring}"

    @property
    def cost(self) -> float:
        best_fit = _BEST_FIT_COSTS.get(self.loaded_model.name, _OWN_MODEL_COST)
        return _SAMPLING_COST + 32 * best_fit if self.sample else best_fit

    def check(self, scenario: Scenario) -> None:
        from jaxdm.likelihood.problem import make_problem

        named = {
            scenario.names[r]: Dataset(scenario.declared_detector(r), []) for r in scenario.roles
        }
        datasets = [named]
        arguments = self._arguments(datasets, scenario.halo, _known(scenario))
        make_problem(datasets, **arguments, interaction=scenario.wimp.interaction)

    def analyse(self, toys: Toys, confidence: float) -> Sequence[Outcome]:
        scenario = toys.scenario
        datasets = [{scenario.names[role]: toys.datasets[role] for role in scenario.roles}]
        arguments = self._arguments(datasets, scenario.halo, _known(scenario))
        arguments["interaction"] = scenario.wimp.interaction
        random = {"seed": toys.seed, "run_numbers": np.asarray(toys.runs)}
        outcome = self._solve(datasets, {**arguments, "confidence": confidence}, random)
        return [outcome] * len(scenario.coupling_targets)

    def slowest_speed(self, scenario: Scenario, role: Any) -> float:
        from jaxdm.likelihood.models import free_halo, slowest_visible_speed

        if self.loaded_model.function is not free_halo:
            return 0.0
        detectors = map(scenario.declared_detector, scenario.roles)
        return float(slowest_visible_speed(detectors, scenario.wimp.mass))

    def analyse_run(
        self,
        datasets: Mapping[str, Dataset],
        halo: Halo,
        known: KnownMass,
        confidence: float,
        seed: int,
        interaction: Interaction | None = None,
    ) -> Outcome:
        """Fit one run of named data sets, with chains as long as those of ``fit``."""
        arguments = self._arguments([datasets], halo, known) | {"interaction": interaction}
        sampler = {"seed": seed, "chains": 4, "warmup": 500, "draws": 1000}
        return self._solve([datasets], {**arguments, "confidence": confidence}, sampler)

    def own_parameters(self, datasets: Mapping[str, Dataset], halo: Halo) -> set[str]:
        """The names of the model's default priors. The fit itself reports a fault in them."""
        defaults = self.loaded_model.default_priors
        try:
            return set(defaults(datasets, self.halo or halo) if defaults else ())
        except Exception:
            return set()

    def _arguments(self, data: list[Any], halo: Halo, known: KnownMass) -> dict[str, Any]:
        from jaxdm.likelihood.models import knowing_mass
        from jaxdm.likelihood.problem import by_name

        model, priors, datasets = self.loaded_model, self.priors, by_name(data)
        if all(dataset.detector.background is None for dataset in datasets.values()):
            # A grid may declare its background at some points only.
            idle = {key for key in priors if key.startswith("background_")}
            idle -= self.own_parameters(datasets, halo)
            priors = {key: prior for key, prior in priors.items() if key not in idle}
        if known is not None:
            model, priors = knowing_mass(model, priors, *known)
        assumed = halo if self.halo is None else self.halo
        return {"model": model, "halo": assumed, "priors": priors, "background": self.background}

    def _solve(
        self, data: list[Any], arguments: dict[str, Any], sampler: dict[str, Any]
    ) -> Outcome:
        from jaxdm.likelihood.best_fits import best_fit
        from jaxdm.likelihood.posteriors import sample_posteriors

        if not self.sample:
            best = best_fit(*data, **arguments)
            return Outcome(best.mass, best.fp2, best.cross_section)
        found = sample_posteriors(*data, **arguments, **{**sampler, **self.sampler})
        at_edge = found.at_prior_edge & found.mass.ok
        status = np.where(at_edge, Status.AT_BOUNDARY, found.mass.status).astype(np.int32)
        estimates = found.mass, found.fp2, found.cross_section
        return Outcome(*(own and eqx.tree_at(lambda e: e.status, own, status) for own in estimates))


def _known(scenario: Scenario) -> KnownMass:
    mass = float(scenario.wimp.mass)
    return (mass, scenario.mass_error * mass) if scenario.mass_source == "known" else None


def as_method(method: Any) -> Method:
    """A method from itself, an estimator's name, a built-in model's name or a loaded model."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in ESTIMATORS:
        return Estimator(method)
    from jaxdm.likelihood.models import MODELS, Model

    if isinstance(method, str) and method not in MODELS and not method.endswith(".py"):
        raise unknown_name("method", method, [*ESTIMATORS, *MODELS])
    if not isinstance(method, str | Model):
        raise InputError(
            'A method is a name such as "score" or "fixed-halo", a jaxdm.Estimator or a '
            f"jaxdm.Likelihood, not {method!r:.60}."
        )
    return Likelihood(method)
