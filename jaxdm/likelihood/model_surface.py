"""The profile likelihood of any NumPyro model."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from jaxdm.core.correlated import total
from jaxdm.experiment.dataset import Dataset
from jaxdm.likelihood.coordinates import CROSS_SECTION, MASS, unwrapped
from jaxdm.likelihood.density import signal_spectrum
from jaxdm.likelihood.goodness import Rows, rows_of_bins
from jaxdm.likelihood.minimise import LARGEST_STEP, box_step, minimise, solve_free
from jaxdm.likelihood.pieces import CELLS
from jaxdm.likelihood.priors import WIMP_PARAMETERS
from jaxdm.likelihood.problem import Run, Sites, log_density, named_values, value_and_gradient
from jaxdm.likelihood.search import NO_SENSITIVITY, Point, Request, Surface, choose, coupling_shift
from jaxdm.likelihood.tables import REFERENCE
from jaxdm.physics.wimp import Wimp

# Of −ln L: at the best fit, at a bound, and in the scan.
_FINE, _MEDIUM, _ROUGH = 3e-6, 1e-4, 1e-2
_SCATTERED_STARTS, _SCATTERED_STARTS_PER_MASS = 16, 4
_FINE_EDGES = 128


class ModelSurface(Surface):
    """A point's state is the parameters, in units of their natural scales, and the Hessian."""

    run: Run
    masses: int = eqx.field(static=True)
    ranges: Array
    is_flexible = True
    may_measure_mass = True

    def __init__(self, run: Run) -> None:
        self.run, self.masses, self.ranges = run, run.setup.plan.masses, run.setup.ranges

    @property
    def _box(self) -> tuple[Array, Array, Array]:
        box = self.run.setup.layout.box
        lower, upper = (
            jnp.append(own, (end / box.scale)[2:])
            for own, end in zip(self.ranges.T, box[2:], strict=True)
        )
        return box.start / box.scale, lower, upper

    @property
    def _count(self) -> Array:
        return total(dataset.count for dataset in self.run.datasets.values())

    def _unpacked(self, point: Point) -> tuple[Array, Array]:
        size = len(self._box[0])
        return point.state[:size], point.state[size:].reshape(size, size)

    def _rough_hessian(self, signal: Array) -> Array:
        """The curvature from a Poisson count of signal, and from constraints of unit width."""
        return jnp.diag(1 + signal * (np.arange(len(self._box[0])) == CROSS_SECTION))

    def first_point(self) -> Point:
        state = [self._box[0], self._rough_hessian(self._count).ravel()]
        return Point(jnp.concatenate([jnp.zeros(8), *state]))

    def _sites(self, vector: Array) -> Sites:
        layout = self.run.setup.layout
        return self.run.trace(layout.reader(layout.split(vector * layout.box.scale)))

    def _height(self, parts: dict[str, Array]) -> tuple[Array, Array]:
        """−ln L, and the logarithm of the signal events per cm²."""
        layout, setup = self.run.setup.layout, self.run.setup
        sites = self.run.trace(layout.reader(parts))
        value = sum(_likelihood_term(site) for site in sites.values() if site["type"] == "sample")
        if (hypothesis := sites["cross_section"]["infer"].get("hypothesis")) is not None:
            sensitivity = hypothesis.events_per_cross_section
        else:
            wimp = Wimp(sites["mass"]["value"], REFERENCE, setup.interaction)
            signals = (
                signal_spectrum(d, wimp, setup.halo, CELLS) for d in self.run.datasets.values()
            )
            sensitivity = total(signal.total for signal in signals) / REFERENCE
        logarithm = jnp.log(jnp.maximum(jnp.nan_to_num(sensitivity), NO_SENSITIVITY))
        return jnp.asarray(layout.gauge_penalty(parts) - value), logarithm

    def at(self, request: Request, start: Point) -> Point:
        layout, (typical, lower, upper) = self.run.setup.layout, self._box
        is_mass, is_strength = (np.arange(len(typical)) == axis for axis in (MASS, CROSS_SECTION))

        def shift(vector: Array) -> Array:
            return request.tilt * coupling_shift(vector[MASS]) * is_strength

        def objective(tilted: Array) -> tuple[Array, Array, Array]:
            vector, back = jax.vjp(lambda x: (x + shift(x)) * layout.box.scale, tilted)
            (value, extra), slopes = value_and_gradient(self._height, layout.split(vector))
            gradient = jnp.concatenate([slopes[site.name].ravel() for site in layout.sites])
            return value, back(gradient)[0], extra

        is_held, in_scan = ~jnp.isnan(request.held), request.scan_step >= 0
        pinned = (is_mass & (request.frees_mass == 0)) | (is_strength & is_held)
        wanted = jnp.where(is_mass, request.log_mass, request.held)
        low = jnp.where(pinned, wanted, lower - 100 * is_strength * request.lifts_floor)
        high = jnp.where(pinned, wanted, upper)
        vector, hessian = self._unpacked(start)
        vector -= shift(vector)
        step = box_step(hessian, jnp.zeros_like(vector), low - vector, high - vector)
        follows = vector + jnp.clip(step, -LARGEST_STEP, LARGEST_STEP)
        # Off the walls of the box, where a parameter can hide from its gradient.
        on_wall = (vector <= lower) | (vector >= upper)
        plain = jnp.where(in_scan & on_wall, 0.8 * vector + 0.2 * typical, vector)
        # A signal that has faded has no gradient left to bring it back.
        faintest, is_new = 0.5 + 0.05 * self._count, request.scan_step == 0
        signal = jnp.where(is_new, 1 + self._count, jnp.maximum(start.signal, faintest))
        is_stale = in_scan & (is_new | (start.signal < faintest) | (start.settled == 0))
        hessian = jnp.where(is_stale, self._rough_hessian(signal), hessian)

        def aim(point: Array, log_sensitivity: Array) -> Array:
            return jnp.where(is_strength & in_scan, jnp.log(signal) - log_sensitivity, point)

        def tolerance(value: Array) -> Array:
            rough = jnp.fmax(_ROUGH, 0.1 * (value - request.lowest - 3))
            is_for_bound = (is_held != (request.frees_mass == 0)) & ~in_scan
            return jnp.where(in_scan, rough, jnp.where(is_for_bound, _MEDIUM, _FINE))

        # The attempts: along the valley; straight across, if that was impossible; and from all
        # over the ranges of parameters such as a stream's speed.
        scattered = self._scattered(plain, request.scan_step)
        starts = jnp.vstack([jnp.where(in_scan, plain, follows), plain, scattered])
        extra = jnp.where(in_scan, _SCATTERED_STARTS_PER_MASS, 0)
        extra = jnp.where(request.scan_step == -2, _SCATTERED_STARTS, extra)
        attempts = 2 + jnp.minimum(extra, len(scattered))

        def attempt(state: tuple[Array, Point]) -> tuple[Array, Point]:
            number, best = state
            found = minimise(objective, starts[number], (low, high), hessian, tolerance, aim)
            vector = found.point + shift(found.point)
            free = ~is_mass & (vector > lower) & (vector < upper) | is_strength
            spread = solve_free(found.hessian, 1.0 * is_strength, free)[CROSS_SECTION] ** 0.5
            error = spread * jnp.exp(vector[CROSS_SECTION] + found.extra)
            error = jnp.clip(error, 0.3, None)
            numbers = [found.value, *found.gradient[:2], found.extra, error, found.converged]
            point = Point(jnp.hstack([vector[:2], *numbers, vector, found.hessian.ravel()]))
            is_settled = (number == 0) & (in_scan | jnp.isfinite(found.value))
            return number + 1 + is_settled, choose(
                (number == 0) | (point.value < best.value), point, best
            )

        first = jnp.zeros((), int), start
        return jax.lax.while_loop(lambda state: state[0] < attempts, attempt, first)[1]

    def _scattered(self, vector: Array, scan_step: Array) -> Array:
        layout, (_, lower, upper) = self.run.setup.layout, self._box
        ranged = layout.ranged
        if not ranged.any():
            return jnp.zeros((0, len(vector)))
        turn = jnp.maximum(scan_step, 0) * _SCATTERED_STARTS_PER_MASS + np.arange(_SCATTERED_STARTS)
        # Roberts's sequence: any few consecutive points are evenly spread.
        root = np.roots([1, *[0] * (ranged.sum() - 1), -1, -1]).real.max()
        shares = (0.5 + turn[:, None] * root ** -np.cumsum(ranged)[None, :]) % 1
        return jnp.where(ranged, lower[None] + shares * (upper - lower)[None], vector[None])

    def values(self, point: Point) -> dict[str, Any]:
        return named_values(self._sites(self._unpacked(point)[0]))

    def goodness(self, point: Point) -> tuple[dict[int, Array], list[Rows]]:
        """There are no rows for a model that does not call ``observe``."""
        if not self.run.setup.plan.observes:
            return {}, []
        names = list(self.run.datasets)

        def predict(vector: Array) -> tuple[Any, Any]:
            sites = self._sites(vector)
            hypothesis, cross_section = (sites["cross_section"][key] for key in ("infer", "value"))
            hypothesis = hypothesis["hypothesis"]
            edges = {name: _fine_edges(own) for name, own in hypothesis.datasets.items()}
            below = {
                name: hypothesis.spectrum(name, cross_section).cumulative(own)
                for name, own in edges.items()
            }
            misses = jnp.concatenate([jnp.zeros(0), *map(_misses, sites.values())])
            return (below, misses), (below, misses, edges, dict(hypothesis.datasets))

        vector, (_, lower, upper) = self._unpacked(point)[0], self._box
        # A faint signal's size is measured in events, not in its logarithm.
        steps = 3.0 * (lower < upper)
        steps = steps.at[CROSS_SECTION].max(5 * jnp.sqrt(1 + self._count) / (point.signal + 1e-30))
        (slopes, pulls), (below, misses, edges, datasets) = jax.jacfwd(predict, has_aux=True)(
            vector
        )
        rows = [
            rows_of_bins(
                datasets[name], edges[name], own, jnp.nan_to_num(slopes[name]) * steps[None]
            )
            for name, own in below.items()
        ]
        expected = {names.index(name): own[-1] for name, own in below.items() if name in names}
        return expected, [*rows, Rows(misses, -pulls * steps[None], 1 + 0 * misses, 2 + 0 * misses)]


def _fine_edges(dataset: Dataset) -> Any:
    if dataset.edges is not None:
        return jnp.asarray(dataset.edges)
    low, high = dataset.detector.window
    return low + (high - low) * np.linspace(0, 1, _FINE_EDGES + 1) ** 3


def _is_measurement(site: dict[str, Any]) -> bool:
    """Observations are, and so are priors other than ranges."""
    is_range = isinstance(unwrapped(site["fn"]), dist.Uniform | dist.LogUniform | dist.Dirichlet)
    return site["is_observed"] or not (is_range or site["name"] in WIMP_PARAMETERS)


def _likelihood_term(site: dict[str, Any]) -> Array | float:
    if not _is_measurement(site):
        return 0.0
    if not site["is_observed"] and isinstance(unwrapped(site["fn"]), dist.LogNormal):
        return log_density(site) + jnp.sum(jnp.log(site["value"]))  # one of the logarithm
    return log_density(site)


def _misses(site: dict[str, Any]) -> Array:
    """By how many standard deviations a site's value misses its Gaussian measurement."""
    if site["type"] != "sample" or not _is_measurement(site) or site["infer"].get("smooths"):
        return jnp.zeros(0)
    prior, value = unwrapped(site["fn"]), site["value"]
    if isinstance(prior, dist.LogNormal):
        value = jnp.log(value)
    if isinstance(prior, dist.LogNormal | dist.LeftTruncatedDistribution):
        prior = prior.base_dist
    if not isinstance(prior, dist.Normal):
        return jnp.zeros(0)
    return jnp.ravel((prior.loc - value) / prior.scale)
