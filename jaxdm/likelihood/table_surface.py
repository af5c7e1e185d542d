"""The profile likelihood of ``fixed-halo``: tables for the signal, Newton's steps for the sizes."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array

from jaxdm.core.correlated import total
from jaxdm.experiment.dataset import Dataset
from jaxdm.likelihood.concave import Constraint, Maximum, Terms, maximise, sums
from jaxdm.likelihood.density import background_parameters, background_spectrum
from jaxdm.likelihood.goodness import Rows, rows_of_bins
from jaxdm.likelihood.priors import Fixed, Normal, Prior
from jaxdm.likelihood.problem import Run
from jaxdm.likelihood.search import NO_SENSITIVITY, Point, Request, Surface, coupling_shift
from jaxdm.likelihood.tables import Places, SignalTable

# Goodness of fit chooses its bins among every so many edges of a table of events.
_STRIDE = 3


class _Part(eqx.Module):
    """One data set. ``terms`` lacks only the signal."""

    dataset: Dataset
    table: SignalTable
    places: Places
    terms: Terms
    parameters: tuple[str, ...] = eqx.field(static=True)


class TableSurface(Surface):
    """A point's state is the events of the signal and of each background."""

    masses: int = eqx.field(static=True)
    ranges: Array
    parts: tuple[_Part, ...]
    known_mass: Constraint
    may_measure_mass: bool = eqx.field(static=True)
    constant: Array
    is_flexible = False

    def __init__(self, run: Run) -> None:
        setup, priors = run.setup, run.setup.priors
        self.masses, self.ranges = setup.plan.masses, setup.ranges
        parts = []
        for (name, dataset), own in zip(run.datasets.items(), run.prepared.values(), strict=True):
            declared = background_parameters(name, dataset.detector)
            shapes = [background_spectrum(dataset, b.with_events(1.0)) for b in declared.values()]
            constraints = tuple(_constraint(priors[key]) for key in declared)
            terms = Terms(dataset.weights, None, tuple(s.at_data for s in shapes), constraints)
            assert own.table is not None
            assert own.places is not None
            parts.append(_Part(dataset, own.table, own.places, terms, tuple(declared)))
        self.parts = tuple(parts)
        self.known_mass = _constraint(priors.get("known_mass"))
        self.may_measure_mass = "known_mass" in priors
        normals = (p for name, p in priors.items() if isinstance(p, Normal))
        self.constant = sum(map(_log_normalisation, normals), jnp.zeros(()))

    def first_point(self) -> Point:
        counts = [part.dataset.count for part in self.parts]
        sizes = [
            jnp.where(jnp.isinf(known.sigma), count, known.measured)
            for part, count in zip(self.parts, counts, strict=True)
            for known in part.terms.constraints
        ]
        return Point(jnp.array([0.0] * 8 + [total(counts), *sizes]))

    def _sizes(self, point: Point) -> tuple[tuple[Array, ...], ...]:
        sizes = iter(point.state[1:])
        return tuple(tuple(next(sizes) for _ in part.parameters) for part in self.parts)

    def at(self, request: Request, start: Point) -> Point:
        if self.may_measure_mass:
            measured = jnp.clip(jnp.log(self.known_mass.measured), *self.ranges[0])
            chosen = jnp.where(request.frees_mass > 0, measured, request.log_mass)
            request = request._replace(log_mass=chosen)
        stencil = self.parts[0].table.stencil(request.log_mass)
        events, growths = zip(*(part.table.events(stencil) for part in self.parts), strict=True)
        sensitivity = total(events)
        per_event = jnp.where(sensitivity > 0, 1 / sensitivity, 0.0)
        terms = []
        for part, own in zip(self.parts, events, strict=True):
            shape = part.table.shape(part.places, stencil.row, own * per_event * stencil.weights)
            terms.append(part.terms._replace(signal=jnp.maximum(shape, 0.0)))
        held = request.held + request.tilt * coupling_shift(request.log_mass)
        ends = jnp.where(jnp.isnan(held), self.ranges[1], held)
        ends -= np.array([100.0, 0.0]) * request.lifts_floor
        low, high = jnp.exp(ends) * sensitivity
        guess = Maximum(start.state[0], self._sizes(start), *[None] * 4)  # type: ignore[arg-type]
        found = maximise(terms, low, high, guess)
        pulls = []
        parts = zip(self.parts, terms, found.backgrounds, events, growths, strict=True)
        for part, own, sizes, count, growth in parts:
            weights = (count * stencil.slopes + growth * stencil.weights) * per_event
            change = part.table.shape(part.places, stencil.row, weights)
            pull = own.weights * change / own.rates(found.signal, sizes)
            pulls.append(sums(jnp.where(own.signal > 0, pull, 0.0), own.weights)[0])
        # The solver only nears an end of the signal's range.
        beyond = found.signal + found.slope / (found.curvature + 1e-30)
        inside = jnp.log(found.signal * per_event)
        mass, known = jnp.exp(request.log_mass), self.known_mass
        tension = known.precision * (mass - known.measured)
        most = 3 * jnp.sqrt(1 + total(part.dataset.count for part in self.parts))
        # Where the signal is held back by the end of its range, the slope limits its error.
        error = jnp.minimum((found.curvature + 4 * found.slope**2) ** -0.5, most)
        numbers = [
            request.log_mass,
            jnp.where(beyond <= low, ends[0], jnp.where(beyond >= high, ends[1], inside)),
            tension * (mass - known.measured) / 2 - found.log_likelihood - self.constant,
            tension * mass - found.signal * (total(pulls) - total(growths) * per_event),
            -found.signal * found.slope,
            jnp.log(jnp.maximum(sensitivity, NO_SENSITIVITY)),
            error,
            found.converged,
        ]
        return Point(jnp.array([*numbers, found.signal, *sum(found.backgrounds, ())], float))

    def values(self, point: Point) -> dict[str, Any]:
        names = [name for part in self.parts for name in part.parameters]
        return {
            "mass": jnp.exp(point.log_mass),
            **dict(zip(names, point.state[1:], strict=True)),
            "cross_section": jnp.exp(point.log_cross_section),
            "signal_events": point.signal,
        }

    def goodness(self, point: Point) -> tuple[dict[int, Array], list[Rows]]:
        stencil = self.parts[0].table.stencil(point.log_mass)
        cross_section, sizes = jnp.exp(point.log_cross_section), point.state[1:]
        known = [own for part in self.parts for own in part.terms.constraints]
        reach = 5 * jnp.sqrt(1 + total(part.dataset.count for part in self.parts))
        # The parameters are ln(mass), the signal and each background, in steps of this size.
        steps = jnp.array([2.0 * (self.masses > 1), reach, *((c.sigma > 0) * reach for c in known)])
        units, expected, rows, first = np.eye(len(steps)), {}, [], 0
        for number, part in enumerate(self.parts):
            stride = 1 if part.dataset.is_binned else _STRIDE
            edges, shares = part.table.edges[::stride], part.table.shares[:, ::stride]
            edges = edges.at[0].set(part.dataset.detector.window[0])
            (events, growth), signal = part.table.events(stencil), stencil.mix(shares)
            change = growth * signal + events * stencil.mix(shares, stencil.slopes)
            below = cross_section * events * signal
            slopes = jnp.outer(cross_section * change, units[0])
            slopes += jnp.outer(events * signal / jnp.exp(point.log_sensitivity), units[1])
            for background in part.dataset.detector.backgrounds.values():
                shape = background.with_events(1.0).cumulative(edges)
                below, slopes = (
                    below + sizes[first] * shape,
                    slopes + jnp.outer(shape, units[first + 2]),
                )
                first += 1
            expected[number] = below[-1]
            rows.append(rows_of_bins(part.dataset, edges, below, slopes * steps[None]))
        mass, known = jnp.exp(point.log_mass), [self.known_mass, *known]
        weights = jnp.sqrt(jnp.array([own.precision for own in known]))
        misses = jnp.array([own.measured for own in known]) - jnp.append(mass, sizes)
        slopes = jnp.delete(units, 1, axis=0) * jnp.where(units[0], steps * mass, steps)[None]
        return expected, [
            *rows,
            Rows(
                weights * misses,
                weights[:, None] * slopes,
                jnp.sign(weights),
                2 * jnp.sign(weights),
            ),
        ]


def _constraint(prior: Prior | None) -> Constraint:
    if isinstance(prior, Fixed):
        return Constraint(prior.value, 0.0)
    if isinstance(prior, Normal):
        return Constraint(prior.mean, prior.sigma, prior.low)
    return Constraint(0.0, jnp.inf, getattr(prior, "low", 0.0), getattr(prior, "high", jnp.inf))


def _log_normalisation(prior: Normal) -> Array:
    above = erfc((prior.low - prior.mean) / (math.sqrt(2) * prior.sigma)) / 2
    return jnp.where(prior.sigma > 0, -jnp.log(math.sqrt(2 * math.pi) * prior.sigma * above), 0.0)
