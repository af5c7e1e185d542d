"""σ η(v_min) with its error, from real detectors, together and one by one."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.errors import InputError, warn
from jaxdm.core.estimate import ONE_SIGMA, Estimate, Status, table
from jaxdm.core.validation import Numbers, is_traced, positive
from jaxdm.estimators.mass import checked_mass
from jaxdm.estimators.projection import Projection
from jaxdm.estimators.projection_runs import Model, Reading, Run, over_runs
from jaxdm.estimators.projection_views import reference_factor
from jaxdm.estimators.projection_weights import Trial, hat_functions
from jaxdm.experiment.dataset import single_run
from jaxdm.experiment.naming import named_datasets
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.interactions import Interaction, checked_interaction, require_felt
from jaxdm.physics.rates import spectrum_scale

if TYPE_CHECKING:
    import pandas as pd

_POINTS = 65


class Band(NamedTuple):
    """σ η in cm² s/km at ``speeds`` in km/s, with its 1σ error. Neighbours are correlated."""

    speeds: Numbers
    value: Numbers
    error: Numbers


@dataclass(frozen=True, repr=False)
class EtaBands:
    """The band of all data sets together, and of each by name, at one ``mass`` in GeV.

    A data set with too few events for a band of its own is missing from ``datasets``.
    """

    mass: float
    joint: Band
    datasets: dict[str, Band]
    interaction: str

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each speed of each band."""
        import pandas as pd

        bands = [("all", self.joint), *self.datasets.items()]
        rest = {"mass": self.mass, "interaction": self.interaction}
        rows = (
            table(dataset=n, speed=b.speeds, value=b.value, error=b.error, **rest) for n, b in bands
        )
        return pd.concat(rows, ignore_index=True)

    def __repr__(self) -> str:
        lines = [f"{self.interaction} cross section x eta [cm² s/km] at {self.mass:.3g} GeV"]
        for speed, value, error in np.transpose(self.joint)[::16]:
            lines.append(f"  {speed:4.0f} km/s: {value:.3g} ± {error:.2g}")
        return "\n".join(lines)


def estimate_eta(
    *datasets: Any,
    mass: float | Estimate | None = None,
    density: float = LOCAL_DENSITY,
    interaction: Interaction | None = None,
) -> EtaBands:
    """The cross section times η(v_min), in cm² s/km against km/s, from one run of any detectors.

    It is the least-squares solution of n − b = R(m) · ση in the projection's hat functions, over
    the speeds from which the events come. The bands hold at the one mass, whose own error is not
    in them. ``jaxdm.plots.eta.plot_eta`` draws them, and docs/projection.md defines the hats.

    Args:
        datasets: one or more, one by one, as a list or as a dict.
        mass: in GeV; by default the projection's, which needs two targets.
        density: the local density in GeV/cm³.
        interaction: by default spin-independent, and the same for protons and neutrons.
    """
    named = {n: single_run(own, takes_bins=True) for n, own in named_datasets(datasets).items()}
    runs = list(named.values())
    interaction = checked_interaction(interaction, *runs)
    if is_traced(runs, mass, density, interaction):
        raise InputError(
            "estimate_eta makes a table to look at. Call it outside jit, vmap and grad."
        )
    require_felt(interaction, *(run.detector.target for run in runs))
    if mass is None:
        mass = checked_mass(runs, Projection(ONE_SIGMA), interaction)
    if isinstance(mass, Estimate) and not np.isfinite(float(mass)):
        raise InputError(f"The data give no best mass ({mass.status_name}). Give one, as mass=50.")
    if isinstance(mass, Estimate) and not mass.ok:
        warn(f"The bands of eta rest on a doubtful mass. {Status(int(mass.status)).explanation}")
    mass = positive("The WIMP mass (GeV)", float(mass) if isinstance(mass, Estimate) else mass)
    shared = mass, positive("The density (GeV/cm³)", density)

    def band(own: list[Any]) -> tuple[Band, Status]:
        *numbers, status = over_runs(Reading(_tabulate, _read), own, interaction, shared=shared)
        return Band(*map(np.asarray, numbers)), Status(int(status))

    joint, status = band(runs)
    if status != Status.OK:
        raise InputError(f"There is no band of eta. {status.explanation}")
    each = {name: band([run]) for name, run in named.items()}
    bands = {name: own for name, (own, status) in each.items() if status == Status.OK}
    return EtaBands(mass, joint, bands, str(interaction))


def _tabulate(model: Model) -> Model:
    return model


def _read(model: Model, run: Run, shared: tuple[Array, Array], options: None) -> tuple[Array, ...]:
    mass, density = shared

    def at(trial: Trial) -> tuple[Array, ...]:
        slowest, fastest = trial.nuclei.seen(trial.position)
        low, high = jnp.maximum(slowest, trial.knots[0]), jnp.minimum(fastest, trial.knots[1])
        speeds = jnp.linspace(low, high, _POINTS)
        hats = hat_functions(speeds, trial.knots, trial.hats.shape[1])
        wanted = trial.size * (trial.eta(speeds)[:, None] * hats).T
        weights = trial.projector().estimators(wanted)
        # The working model steadies the error where no event was seen.
        counts = (run.counts + trial.mean * run.counts.sum() / trial.mean.sum()) / 2
        variance = counts @ weights**2 + (trial.shifts(weights, wanted) ** 2).sum(axis=0)
        unit = 1 / spectrum_scale(mass, density)
        speeds *= reference_factor(run.axis, mass)
        return (
            speeds,
            unit * run.excess @ weights,
            unit * jnp.sqrt(variance),
            run.status(trial.size),
        )

    results = model.trials(at, model.interactions, run.axis.position(mass)[None])
    return tuple(own[0] for own in results)
