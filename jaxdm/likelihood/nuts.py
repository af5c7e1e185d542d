"""The No-U-Turn sampler (Hoffman and Gelman, arXiv:1111.4246) for several chains side by side.

It takes each draw from its whole trajectory, by weight. One pass of its only loop is one leapfrog
step of every chain, wherever each is in its tree: so no chain waits for another's longer
trajectory, and the density is compiled once. The random numbers and the metric come from NumPy.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxdm.core.validation import Numbers
from jaxdm.likelihood.search import choose

Potential: TypeAlias = Callable[[Any, Array], tuple[Array, Array, Array]]
"""Of a chain's data and a position: the energy, its gradient, and numbers to record."""

MAX_TREE_DEPTH = 8
STATISTICS = ("lp", "energy", "diverging", "n_steps", "tree_depth", "acceptance_rate", "step_size")
_STAGE = 200  # transitions in one compiled call
_DIVERGENT = 1000.0
# The shares of the warm-up after which the metric is measured anew.
_WINDOWS = (0.1, 0.25, 0.45, 0.8)


class Chain(NamedTuple):
    """Arrays [chain, draw]."""

    values: dict[str, Numbers]
    statistics: dict[str, Numbers]
    """By ArviZ's names."""


class Tuning(NamedTuple):
    """Where a chain is, and how it steps. It moves in u, with position = centre + factor · u."""

    centre: Numbers
    factor: Numbers
    averaging: Numbers
    """Of the step's logarithm: its last value, its mean, its anchor, the mean miss, the count."""


class Noise(NamedTuple):
    """For each transition."""

    momenta: Numbers
    uniforms: Numbers
    """[depth, direction or leaf or subtree]"""


class _Tree(NamedTuple):
    """An end is rows of u, the outward momentum and the gradient. A pick is what is recorded."""

    edge: Array
    far: Array
    marks: Array
    """The first u and momentum of the subtree of each size that the edge is in."""
    pick: Array
    sub_pick: Array
    numbers: Array
    """The first energy; the weights of the tree and of the subtree; a uniform; Σ acceptance."""
    counts: Array
    """The transition, the depth, the leaf in the subtree, and the steps."""
    averaging: Array


def run_stage(
    potential: Potential, data: Any, tuning: Tuning, noise: Noise, length: Array, target: Array
) -> tuple[Array, Array]:
    """``length`` transitions of each chain, adapting the step if ``target`` is above zero.

    Each row of the record is u, the gradient, the ``STATISTICS`` and the potential's numbers.
    """
    lanes, size = tuning.centre.shape
    step = jax.vmap(functools.partial(_leapfrog, potential, length=length, target=target))
    one = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), (data, tuning.centre)
    )
    width = 2 * size + len(STATISTICS) + jax.eval_shape(potential, *one)[2].size
    shapes = (3, size), (3, size), (MAX_TREE_DEPTH - 1, 2, size), (width,), (width,), (5,)
    # Transition −1 only evaluates the start.
    counts = jnp.tile(np.array([-1, 0, 0, 0], np.int32), (lanes, 1))
    first = _Tree(*(jnp.zeros((lanes, *shape)) for shape in shapes), counts, tuning.averaging)  # type: ignore[call-arg]

    def advance(state: tuple[_Tree, Array]) -> tuple[_Tree, Array]:
        tree, record = state
        tree, row, index = step(data, tuning, noise, tree)
        return tree, record.at[np.arange(lanes), index].set(row, mode="drop")

    last, record = jax.lax.while_loop(
        lambda state: jnp.any(state[0].counts[:, 0] < length),
        advance,
        (first, jnp.zeros((lanes, _STAGE, width))),
    )
    return record, last.averaging


def _leapfrog(
    potential: Potential,
    data: Any,
    tuning: Tuning,
    noise: Noise,
    tree: _Tree,
    length: Array,
    target: Array,
) -> tuple[_Tree, Array, Array]:
    """One step; the row of the transition, and its number if that has ended."""
    transition, depth, leaf, steps = tree.counts
    start_energy, weight, sub_weight, uniform, accepted = tree.numbers
    is_start, size = transition < 0, len(tuning.centre)
    step_size = jnp.exp(jnp.where(target > 0, tree.averaging[0], tree.averaging[1]))
    place, momentum, gradient = tree.edge
    momentum -= step_size / 2 * gradient
    place += step_size * momentum
    height, gradient, values = potential(data, tuning.centre + (tuning.factor * place[None]).sum(1))
    gradient = (tuning.factor * gradient[:, None]).sum(0)
    momentum -= step_size / 2 * gradient
    edge, energy = jnp.stack([place, momentum, gradient]), height + (momentum**2).sum() / 2
    diverges = ~(energy - start_energy < _DIVERGENT)
    chance = jnp.where(diverges, 0.0, jnp.exp(jnp.minimum(start_energy - energy, 600.0)))
    uniforms = noise.uniforms[jnp.maximum(transition, 0), depth]

    # The leaf replaces the subtree's pick by its share of the weight. What is left of the uniform
    # number after that choice is uniform again.
    sub_weight = jnp.where(leaf == 0, 0.0, sub_weight) + chance
    uniform, share = jnp.where(leaf == 0, uniforms[1], uniform), chance / (sub_weight + 1e-300)
    row = jnp.hstack([place, gradient, -height, energy, np.zeros(len(STATISTICS) - 2), values])
    sub_pick = jnp.where(uniform < share, row, tree.sub_pick)
    uniform = jnp.where(uniform < share, uniform / share, (uniform - share) / (1 - share))

    spans = 2 ** np.arange(1, MAX_TREE_DEPTH, dtype=np.int32)
    marks = jnp.where((leaf & (spans - 1) == 0)[:, None, None], edge[None, :2], tree.marks)
    gone = place[None] - marks[:, 0]
    turns = ((gone * momentum[None]).sum(1) < 0) | ((gone * marks[:, 1]).sum(1) < 0)
    is_spoilt = diverges | jnp.any(turns & ((leaf + 1) & (spans - 1) == 0))
    is_whole = (leaf + 1 == 1 << depth) & ~is_spoilt
    pick = jnp.where(is_whole & (uniforms[2] * weight < sub_weight), sub_pick, tree.pick)
    across = place - tree.far[0]
    has_turned = ((across * momentum).sum() < 0) | ((across * tree.far[1]).sum() > 0)
    depth, steps, accepted = depth + is_whole, steps + 1, accepted + jnp.minimum(chance, 1.0)
    ends = is_start | is_spoilt | (is_whole & (has_turned | (depth == MAX_TREE_DEPTH)))
    weight += jnp.where(is_whole, sub_weight, 0.0)
    flips = is_whole & (uniforms[0] < 0.5)
    going = _Tree(
        *choose(flips, (tree.far, edge), (edge, tree.far)),
        marks,
        pick,
        sub_pick,
        jnp.array([start_energy, weight, sub_weight, uniform, accepted]),
        jnp.array([transition, depth, jnp.where(is_whole, 0, leaf + 1), steps]),
        tree.averaging,
    )

    pick = jnp.where(is_start, row, pick)
    place, gradient, momentum = pick[:size], pick[size : 2 * size], noise.momenta[transition + 1]
    fresh = going._replace(
        edge=jnp.stack([place, momentum, gradient]),
        far=jnp.stack([place, -momentum, gradient]),
        pick=pick.at[2 * size + 1].set(start := (momentum**2).sum() / 2 - pick[2 * size]),
        numbers=jnp.array([start, 1.0, 0.0, 0.0, 0.0]),
        counts=jnp.array([transition + 1, 0, 0, 0], jnp.int32),
        averaging=jnp.where(
            (target > 0) & (transition >= 0) & (transition < length),
            _averaged(tree.averaging, target - accepted / steps),
            tree.averaging,
        ),
    )
    statistics = jnp.array([diverges, steps, depth, accepted / steps, step_size])
    row = jax.lax.dynamic_update_slice(pick, statistics, (2 * size + 2,))
    return choose(ends, fresh, going), row, jnp.where(ends & ~is_start, transition, _STAGE)


def _averaged(averaging: Array, miss: Array) -> Array:
    """Nesterov's dual averaging, which steers the step toward the target acceptance."""
    _, mean, anchor, mean_miss, count = averaging
    count += 1
    mean_miss += (miss - mean_miss) / (count + 10)
    last = anchor - jnp.sqrt(count) / 0.1 * mean_miss
    return jnp.array([last, mean + (last - mean) * count**-0.75, anchor, mean_miss, count])


class Chains:
    """Drives ``stage``, which is ``run_stage`` with its potential and its data, compiled."""

    def __init__(
        self,
        stage: Callable[[Tuning, Noise, int, float], tuple[Array, Array]],
        starts: NDArray,
        variances: NDArray,
        generators: Sequence[np.random.Generator],
    ) -> None:
        self._stage, self._generators, self._size = stage, generators, starts.shape[1]
        factor = np.sqrt(variances)[:, :, None] * np.eye(self._size)
        self._tuning = Tuning(starts, factor, _restarted(np.full(len(starts), np.log(0.1))))

    def advance(
        self, count: int, target: float, advanced: Callable[[int], None]
    ) -> tuple[NDArray, NDArray]:
        """The positions and the records of so many transitions."""
        positions, records, size = [], [], self._size
        for done in range(0, count, _STAGE):
            length, tuning = min(_STAGE, count - done), self._tuning
            noise = Noise(
                np.array([own.normal(size=(_STAGE, size)) for own in self._generators]),
                np.array([own.random((_STAGE, MAX_TREE_DEPTH, 3)) for own in self._generators]),
            )
            record, averaging = jax.device_get(self._stage(tuning, noise, length, target))
            moves = np.einsum("cij,ctj->cti", tuning.factor, record[:, :length, :size])
            positions.append(tuning.centre[:, None] + moves)
            records.append(record[:, :length, 2 * size :])
            self._tuning = Tuning(positions[-1][:, -1], tuning.factor, averaging)
            advanced(length)
        return np.concatenate(positions, axis=1), np.concatenate(records, axis=1)

    def sample(
        self, warmup: int, draws: int, target: float, advanced: Callable[[int], None]
    ) -> tuple[dict[str, NDArray], NDArray]:
        """The statistics and the potential's numbers after the warm-up, as [chain, draw]."""
        marks = [0, *(round(share * warmup) for share in _WINDOWS)]
        for first, last in itertools.pairwise(marks):
            positions, _ = self.advance(last - first, target, advanced)
            centre, factor, averaging = self._tuning
            # The first steps may still be on their way in.
            settled = positions[:, last // 2 :] if first == 0 else positions
            self._tuning = Tuning(centre, _metric(settled, factor), _restarted(averaging[:, 1]))
        self.advance(warmup - marks[-1], target, advanced)
        _, record = self.advance(draws, 0.0, advanced)
        statistics = dict(zip(STATISTICS, np.moveaxis(record, 2, 0), strict=False))
        for name, kind in {"diverging": bool, "n_steps": int, "tree_depth": int}.items():
            statistics[name] = statistics[name].astype(kind)
        return statistics, record[:, :, len(STATISTICS) :]


def _restarted(log_steps: NDArray) -> NDArray:
    return np.column_stack([log_steps, log_steps, log_steps + 0.5, 0 * log_steps, 0 * log_steps])


def _metric(positions: NDArray, factor: NDArray) -> NDArray:
    """The Cholesky factor of each chain's covariance, with few draws nearer to its diagonal."""
    _, count, size = positions.shape
    if count < 5:
        return factor
    centred = positions - positions.mean(axis=1, keepdims=True)
    covariance = np.einsum("cti,ctj->cij", centred, centred) / (count - 1)
    covariance *= np.where(np.eye(size), 1.0, count / (count + 3 * size))
    return np.linalg.cholesky(covariance + 1e-3 * factor @ factor.transpose(0, 2, 1))
