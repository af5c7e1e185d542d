"""The best sizes of a signal and its backgrounds, once their shapes are given.

    ln L = Σ w ln(s S + Σ b B) − s − Σ b − Σ (b − measured)² / 2σ²

is concave in the signal events s and the background events b. Each data set has its own b, so the
Hessian is an arrow, and Newton's step is written out. Nothing here can be differentiated.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdm.core.correlated import total
from jaxdm.core.validation import Numbers, Scalar

_MOST_STEPS = 60
# Twice the gain that the last step promises. What it leaves is of the order of its square.
_TOLERANCE = 1e-4
_NO_RATE = 1e-120


class Constraint(NamedTuple):
    """What is known of a size, in events. A ``sigma`` of 0 fixes it, and ``inf`` leaves it free."""

    measured: Scalar
    sigma: Scalar
    low: Scalar = 0.0
    high: Scalar = jnp.inf

    @property
    def precision(self) -> Array:
        return jnp.where(self.sigma > 0, 1 / jnp.square(self.sigma), 0.0)

    @property
    def ends(self) -> tuple[Array, Array]:
        fixed = self.sigma == 0
        return jnp.where(fixed, self.measured, self.low), jnp.where(fixed, self.measured, self.high)


class Terms(NamedTuple):
    """One data set: arrays over its events or its bins, and a constraint for each background.

    ``signal`` is the density (or the bin's content) for one signal event in all data sets
    together, and each of ``backgrounds`` is that for one event of its own.
    """

    weights: Numbers
    signal: Numbers
    backgrounds: tuple[Numbers, ...] = ()
    constraints: tuple[Constraint, ...] = ()

    def rates(self, signal: Scalar, backgrounds: Sequence[Scalar]) -> Array:
        parts = (size * shape for size, shape in zip(backgrounds, self.backgrounds, strict=True))
        return jnp.maximum(sum(parts, signal * self.signal), _NO_RATE)


class Maximum(NamedTuple):
    signal: Array
    backgrounds: tuple[tuple[Array, ...], ...]
    """By data set."""
    log_likelihood: Array
    """With the constraints' terms; −inf if nothing can give some event."""
    slope: Array
    """d ln L / ds, which is zero unless the signal is held or at an end of its range."""
    curvature: Array
    """−d² ln L / ds² with the backgrounds profiled: one over the signal's variance."""
    converged: Array


def maximise(
    terms: Sequence[Terms], low: Scalar = 0.0, high: Scalar = jnp.inf, start: Maximum | None = None
) -> Maximum:
    """The maximum of one run with a signal from ``low`` to ``high`` events; equal ones hold it.

    A nearby ``start`` saves about half of the steps.
    """
    limits = Constraint(0.0, jnp.inf, low, high)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        return *_newton_step(terms, limits, *state[:2]), state[-1] + 1

    first: Any = *_first_sizes(terms, limits, start), jnp.zeros(()), jnp.full((), jnp.inf), 0
    signal, backgrounds, curvature, promise, _ = jax.lax.while_loop(
        lambda state: (state[3] > _TOLERANCE) & (state[4] < _MOST_STEPS), advance, first
    )
    value, slope = -signal, jnp.full((), -1.0)
    for own, sizes in zip(terms, backgrounds, strict=True):
        rates = own.rates(signal, sizes)
        logarithms = jnp.where(rates > _NO_RATE, jnp.log(rates), -jnp.inf)
        events, pull = sums(
            jnp.where(own.weights == 0, 0.0, own.weights * logarithms),
            own.weights * own.signal / rates,
        )
        value, slope = value + events, slope + pull
        for size, known in zip(sizes, own.constraints, strict=True):
            value -= size + known.precision * (size - known.measured) ** 2 / 2
    return Maximum(signal, backgrounds, value, slope, curvature, promise <= _TOLERANCE)


def sums(*arrays: Array) -> tuple[Array, ...]:
    """The sum of each array, in one pass: several times as fast as ``jnp.sum`` of each."""
    zeros = (jnp.zeros(()),) * len(arrays)
    return jax.lax.reduce(arrays, zeros, lambda a, b: tuple(map(jnp.add, a, b)), (0,))


def _first_sizes(terms: Sequence[Terms], limits: Constraint, start: Maximum | None) -> Any:
    """Too many events rather than too few, as the steps are best from above."""
    if start is not None:
        signal, backgrounds = start.signal, start.backgrounds
    else:
        counts = [jnp.sum(own.weights) for own in terms]
        signal = sum(counts, jnp.zeros(()))
        backgrounds = tuple(
            tuple(jnp.where(jnp.isinf(c.sigma), count, c.measured) for c in own.constraints)
            for own, count in zip(terms, counts, strict=True)
        )

    def inside(size: Array, known: Constraint) -> Array:
        return jnp.clip(jnp.maximum(size, 1e-3), *known.ends).astype(float)

    return inside(signal, limits), tuple(
        tuple(map(inside, sizes, own.constraints))
        for own, sizes in zip(terms, backgrounds, strict=True)
    )


def _newton_step(
    terms: Sequence[Terms], limits: Constraint, signal: Array, backgrounds: Any
) -> tuple[Array, Any, Array, Array]:
    """The next sizes, the signal's curvature, and twice the gain that the step promises."""
    blocks = [_eliminate(own, signal, sizes) for own, sizes in zip(terms, backgrounds, strict=True)]
    pull, reduced, curvature, promise = (
        total(getattr(block, name) for block in blocks)
        for name in ("pull", "reduced_pull", "curvature", "promise")
    )
    # With the backgrounds eliminated, it is the reduced slope that tells which end is ahead.
    step = (reduced - 1) / _stiffened(curvature, signal, reduced - 1, limits)
    moved = []
    for own, sizes, block in zip(terms, backgrounds, blocks, strict=True):
        steps = [step]
        for alone, couplings in reversed(block.rows):
            later = zip(couplings, steps, strict=True)
            steps.insert(0, alone - sum(coupling * other for coupling, other in later))
        moved.append(tuple(map(_moved, sizes, steps, block.pulls, own.constraints)))
    promise += step * (reduced - 1)
    return _moved(signal, step, pull, limits), tuple(moved), curvature, promise


class _Block(NamedTuple):
    """One data set's part of Newton's equations, with its backgrounds eliminated."""

    rows: list[tuple[Array, list[Array]]]
    """Each background's own step, and how the later backgrounds and the signal lessen it."""
    pulls: Sequence[Array]
    pull: Array
    reduced_pull: Array
    curvature: Array
    promise: Array


def _eliminate(own: Terms, signal: Array, sizes: Sequence[Array]) -> _Block:
    inverse = 1 / own.rates(signal, sizes)
    shares = [shape * inverse for shape in (*own.backgrounds, own.signal)]
    count = len(shares)
    pairs = [(i, j) for i in range(count) for j in range(i, count)]
    weighted = [own.weights * share for share in shares]
    found = sums(*weighted, *(weighted[i] * shares[j] for i, j in pairs))
    pulls, matrix = found[:count], dict(zip(pairs, found[count:], strict=True))
    slopes = list(pulls)
    for i, (size, known) in enumerate(zip(sizes, own.constraints, strict=True)):
        slopes[i] -= 1 + known.precision * (size - known.measured)
        matrix[i, i] = _stiffened(matrix[i, i] + known.precision, size, slopes[i], known)
    rows, promise = [], jnp.zeros(())
    for i in range(count - 1):
        couplings = [matrix[i, j] / matrix[i, i] for j in range(i + 1, count)]
        rows.append((slopes[i] / matrix[i, i], couplings))
        promise += slopes[i] * rows[-1][0]
        for j, coupling in enumerate(couplings, i + 1):
            slopes[j] -= coupling * slopes[i]
            for k in range(j, count):
                matrix[j, k] -= coupling * matrix[i, k]
    curvature = jnp.maximum(matrix[count - 1, count - 1], 0.0)
    return _Block(rows, pulls[:-1], pulls[-1], slopes[-1], curvature, promise)


def _stiffened(curvature: Array, size: Array, slope: Array, known: Constraint) -> Array:
    """Coleman and Li's scaling: a step then stops short of the end of the range that is ahead."""
    low, high = known.ends
    room = jnp.where(slope > 0, high - size, size - low)
    stiff = curvature * (1 + 1e-10) + jnp.abs(slope) / room + 1e-30
    return jnp.where(room > 0, stiff, jnp.inf)


def _moved(size: Array, step: Array, pull: Array, known: Constraint) -> Array:
    low, high = known.ends
    # Far below its best value a size only doubles in a step, while the events that it explains
    # give that value at once.
    explained, linear = size * pull, 1 - known.precision * known.measured
    root = jnp.sqrt(linear**2 + 4 * known.precision * explained)
    leap = jnp.where(
        linear > 0, 2 * explained / (linear + root), (root - linear) / (2 * known.precision)
    )
    moved = jnp.where(leap > 2 * size, jnp.maximum(leap, size + step), size + step)
    moved = jnp.where(moved < low, low + (size - low) / 20, moved)
    return jnp.where(moved > high, high - (high - size) / 20, moved)
