"""The search for the best fit and its profile-likelihood intervals, for one run.

It scans the masses, descends into the lowest dips, and then follows the profile outward to each
bound. Every step asks a ``Surface`` for the best point at one mass, or at one cross section. The
steps are a list of tasks that all pass through one loop, so the surface is compiled only once.
"""

import abc
import enum
import math
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.validation import Numbers
from jaxdm.physics.constants import PROTON_MASS

Tree = TypeVar("Tree")

NO_GAIN = 1e-3
"""A WIMP that lowers −ln L by less than this is no better than none."""
NO_SENSITIVITY = 1e-100
"""Events per cm² that stand for none, so that a point's logarithm and slopes stay finite."""
_NO_WIMP = math.log(1e-90)
_DIPS, _ARCS, _FAINT_MASSES = 3, 3, 6
_MOST_STEPS, _MOST_PASSES = 60, 5
_LARGEST_STEP = 1.0  # in the logarithm
# A point this far below the best fit shows that it was not the best.
_DEEPER = 5e-3
# Newton's last step starts within this share of the wanted number of standard deviations.
_CLOSE = 0.03


def _column(index: Any) -> Any:
    return property(lambda point: point.row[..., index])


class _Row(NamedTuple):
    row: Array


class Point(_Row):
    """A point of the surface, or a table of them. One array makes far fewer kernels than nine."""

    log_mass = _column(0)
    log_cross_section = _column(1)
    value = _column(2)  # −ln L, infinite where the events are impossible
    mass_slope = _column(3)
    cross_section_slope = _column(4)
    log_sensitivity = _column(5)  # of the signal events per cm²
    signal_error = _column(6)  # in events, at this mass
    settled = _column(7)
    state = _column(slice(8, None))  # whatever else the surface wants to start from

    @property
    def signal(self) -> Array:
        return jnp.exp(self.log_cross_section + self.log_sensitivity)

    def pick(self, index: Any) -> "Point":
        return Point(self.row[index])

    def changed(self, columns: dict[int, Any]) -> "Point":
        row = self.row
        for index, value in columns.items():
            row = jnp.where(np.arange(row.shape[-1]) == index, value, row)
        return Point(row)


_LOG_MASS, _LOG_CROSS_SECTION, _VALUE, _SETTLED = 0, 1, 2, 7


class Request(NamedTuple):
    log_mass: Numbers
    held: Numbers = np.nan
    """The logarithm of the cross section, less ``tilt`` times ``coupling_shift``; NaN frees it."""
    tilt: Numbers = 0.0
    frees_mass: Numbers = 0.0
    """A surface that is not flexible grants this wish only where there is no WIMP."""
    lifts_floor: Numbers = 0.0
    """Whether the cross section may fall below its range."""
    scan_step: Numbers = -1.0
    """In the scan, the number of this mass."""
    lowest: Numbers = np.inf
    """The lowest value so far. Points far above it need little precision."""


class Surface(eqx.Module):
    """−ln L of one run, minimised over all that a request leaves free."""

    masses: eqx.AbstractVar[int]
    """In the scan; 1 for a fixed mass."""
    is_flexible: eqx.AbstractClassVar[bool]
    may_measure_mass: eqx.AbstractVar[bool]
    """Whether −ln L can depend on the mass even with no WIMP."""
    ranges: eqx.AbstractVar[Array]
    """[logarithm of the mass and of the cross section, lower and upper end]"""

    @abc.abstractmethod
    def first_point(self) -> Point: ...

    @abc.abstractmethod
    def at(self, request: Request, start: Point) -> Point: ...


class Found(NamedTuple):
    best: Point
    without_wimp: Array
    """The lowest −ln L of the background alone; infinite if it cannot give every event."""
    bounds: Array
    """[logarithm of the mass, the cross section and fp2 up to a factor; lower and upper]"""
    ends: Point
    """The points at the bounds, in the same order."""
    scan: Point
    separate: Array
    hidden_signal: Array
    """Whether there is a signal that is too faint for the range of cross sections."""
    settled: Array


def coupling_shift(log_mass: Numbers) -> Array:
    """ln σ − ln fp2, up to a constant: 2 ln(μ_p / m_p)."""
    return -2 * jnp.log1p(PROTON_MASS * jnp.exp(-log_mass))


def choose(condition: Numbers, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


class _Kind(enum.IntEnum):
    SCAN = 0
    NO_WIMP = 1
    FAINT = 2
    DESCENT = 3
    MASS_BOUND = 4
    ARC = 5
    PEAK = 6
    STRENGTH_BOUND = 7


_VALLEY = _Kind.SCAN, _Kind.DESCENT, _Kind.ARC, _Kind.PEAK


class _Task(NamedTuple):
    kind: Numbers
    number: Numbers = 0
    sign: Numbers = 1.0
    tilt: Numbers = 0.0


def _tasks(surface: Surface) -> _Task:
    """All tasks, as arrays. Each fills one row of the table of points."""
    varies = surface.masses > 1
    ends = [(sign, tilt) for tilt in (0.0, 1.0) for sign in (-1.0, 1.0)]
    tasks = [
        *(_Task(_Kind.SCAN, n) for n in range(surface.masses)),
        *(_Task(_Kind.NO_WIMP, n) for n in range(1 + (varies and surface.may_measure_mass))),
        *(_Task(_Kind.FAINT, n) for n in range(_FAINT_MASSES if varies else 1)),
        *(_Task(_Kind.DESCENT, n) for n in range(-1, _DIPS if varies else 1)),
        *(_Task(_Kind.MASS_BOUND, 0, sign) for sign in (-1.0, 1.0)),
    ]
    if varies and not surface.is_flexible:
        tasks += [_Task(_Kind.ARC, n) for n in range(1, _ARCS + 1)]
        tasks += [_Task(_Kind.PEAK, 0, *end) for end in 2 * ends]
    tasks += [_Task(_Kind.STRENGTH_BOUND, 0, *end) for end in ends]
    return _Task(*map(np.array, zip(*tasks, strict=True)))


class _Walk(NamedTuple):
    """The state of one task."""

    request: Array
    start: Point
    kept: Point
    """The lowest point of a descent, or the outermost accepted one on the way to a bound."""
    other: Point
    """The other end of a descent's bracket, or the innermost rejected point."""
    done: Array


class _Table(NamedTuple):
    """The points so far, and what follows from them."""

    surface: Surface
    tasks: _Task
    points: Point
    deviations: Array

    def of(self, kind: _Kind) -> Point:
        (rows,) = np.nonzero(self.tasks.kind == kind)
        return self.points.pick(slice(rows[0], rows[-1] + 1))

    def values(self, *kinds: _Kind) -> Array:
        """Those of these kinds, or of all points inside the ranges; the others are infinite."""
        wanted = kinds or [kind for kind in _Kind if kind not in (_Kind.NO_WIMP, _Kind.FAINT)]
        return jnp.where(np.isin(self.tasks.kind, wanted), self.points.value, jnp.inf)

    @property
    def best_values(self) -> Array:
        return self.values(_Kind.SCAN, _Kind.DESCENT)

    @property
    def level(self) -> Array:
        return self.best_values.min() + self.deviations**2 / 2

    @property
    def without_wimp(self) -> Array:
        """At the heaviest mass, so a measured mass is searched for and bounded like a signal."""
        point = self.of(_Kind.NO_WIMP).pick(0)
        # The slope in ln σ counts the events that even this faint a WIMP has to explain.
        return jnp.where(point.cross_section_slope < -1e-5, jnp.inf, point.value)

    @property
    def needs_wimp(self) -> Array:
        return self.without_wimp > self.level

    @property
    def has_deeper_point(self) -> Array:
        return self.values().min() < self.best_values.min() - _DEEPER

    @property
    def open_masses(self) -> Array:
        masses, (low, high) = self.of(_Kind.MASS_BOUND).log_mass, self.surface.ranges[0]
        return ~((masses > low) & (masses < high)) & (self.surface.masses > 1)

    def reach(self, points: Point, sign: Numbers, tilt: Numbers) -> Array:
        """About how far the cross section can go at these masses, times the sign."""
        room = jnp.sqrt(2 * jnp.maximum(self.level - points.value, 0.0))
        error, signal = points.signal_error, points.signal
        # The second term is the skew of a Poisson count.
        far = signal + sign * room * error + room**2 / 3 * jnp.minimum(error, 1.0)
        far = jnp.log(jnp.maximum(far, 0.02 * signal)) - points.log_sensitivity
        far = jnp.clip(far, *self.surface.ranges[1]) - tilt * coupling_shift(points.log_mass)
        return jnp.where(points.value <= self.level + _DEEPER, sign * far, -jnp.inf)

    def neighbour(self, point: Point, sign: Numbers) -> Point:
        """The nearest mass of the scan on one side, or the last one if there is none."""
        scan = self.of(_Kind.SCAN)
        beyond = jnp.sum(sign * (scan.log_mass - point.log_mass) > 1e-9)
        index = jnp.where(sign > 0, beyond - 1, self.surface.masses - beyond)
        return scan.pick(jnp.clip(index, 0, self.surface.masses - 1))


def search(surface: Surface, deviations: Array) -> Found:
    """The best point, and the outermost ones that are within ``deviations`` of it."""
    tasks, first = _tasks(surface), surface.first_point()
    blank = first.changed({_LOG_MASS: jnp.nan, _VALUE: jnp.inf, _SETTLED: 1.0})

    def one_pass(state: tuple[Point, Array]) -> tuple[Point, Array]:
        points, passes = state

        def one_task(points: Point, numbered: tuple[Any, _Task]) -> tuple[Point, None]:
            index, task = numbered
            table = _Table(surface, tasks, points, deviations)
            found, skipped = _carry_out(table, task, passes)
            old = choose(task.kind <= _Kind.DESCENT, points.pick(index), blank)
            return Point(points.row.at[index].set(choose(skipped, old, found).row)), None

        return jax.lax.scan(one_task, points, (np.arange(len(tasks.kind)), tasks))[0], passes + 1

    def goes_on(state: tuple[Point, Array]) -> Array:
        points, passes = state
        is_wrong = _Table(surface, tasks, points, deviations).has_deeper_point
        return (passes == 0) | (is_wrong & (passes < _MOST_PASSES))

    empty = Point(jnp.tile(blank.row, (len(tasks.kind), 1)))
    points, _ = jax.lax.while_loop(goes_on, one_pass, (empty, jnp.zeros((), int)))
    return _summary(_Table(surface, tasks, points, deviations))


def _summary(table: _Table) -> Found:
    surface, scan = table.surface, table.of(_Kind.SCAN)
    best = table.points.pick(table.best_values.argmin())
    masses, strengths = table.of(_Kind.MASS_BOUND), table.of(_Kind.STRENGTH_BOUND)
    (lightest, heaviest), (weakest, strongest) = surface.ranges
    closed = (strengths.log_cross_section > weakest) & (strengths.log_cross_section < strongest)
    closed &= jnp.isfinite(strengths.value)
    if surface.masses > 1:  # a bound that the range of masses sets is open
        closed &= (strengths.log_mass > lightest) & (strengths.log_mass < heaviest)
    logarithms = strengths.log_cross_section
    logarithms -= np.repeat([0, 1], 2) * coupling_shift(strengths.log_mass)
    mass_bounds = masses.log_mass if surface.masses > 1 else surface.ranges[0]
    bounds = jnp.where(
        jnp.append(~table.open_masses, closed).reshape(3, 2),
        jnp.append(mass_bounds, logarithms).reshape(3, 2),
        np.array([-np.inf, np.inf]),
    )
    between = (scan.log_mass > masses.log_mass[0]) & (scan.log_mass < masses.log_mass[1])
    ends = Point(jnp.concatenate([masses.row, strengths.row]))
    without_wimp = jnp.where(
        jnp.isinf(table.without_wimp), jnp.inf, table.of(_Kind.NO_WIMP).value.min()
    )
    has_gain = best.value < without_wimp - NO_GAIN
    is_forced = (without_wimp < table.without_wimp - NO_GAIN) & (best.value > without_wimp + 0.5)
    return Found(
        best,
        without_wimp,
        bounds,
        ends,
        scan,
        separate=jnp.any(between & (scan.value > table.level + 0.05)),
        hidden_signal=is_forced | (table.of(_Kind.FAINT).value.min() < without_wimp - 2),
        settled=ends.settled.all() & ((best.settled > 0) | ~has_gain) & ~table.has_deeper_point,
    )


def _carry_out(table: _Table, task: _Task, passes: Array) -> tuple[Point, Array]:
    """A task's point, and whether there was no need of it."""
    beginnings = [_scan, _no_wimp, _faint, _descent, _mass_bound, _arc, _peak, _strength_bound]
    branches = [
        (lambda begin=begin: begin(table, task, passes))
        for begin in (
            beginning if np.any(table.tasks.kind == kind) else _scan
            for kind, beginning in enumerate(beginnings)
        )
    ]
    first = jax.lax.switch(task.kind, branches)
    lowest, level = table.best_values.min(), table.level
    # At one mass, the cross section's bound is measured from the best point at that mass.
    is_local = (task.kind == _Kind.STRENGTH_BOUND) & (not table.surface.is_flexible)
    floor = jnp.where(is_local, first.kept.value, lowest)
    is_bound = (task.kind == _Kind.MASS_BOUND) | (task.kind == _Kind.STRENGTH_BOUND)

    def step(state: tuple[_Walk, Array]) -> tuple[_Walk, Array]:
        walk, steps = state
        point = table.surface.at(Request(*walk.request), walk.start)
        finished = walk._replace(kept=point, done=jnp.asarray(True))
        branches = [
            lambda: finished,
            lambda: _cross(table.surface, task, walk, point, floor, level),
        ]
        if not table.surface.is_flexible:
            branches.append(lambda: _descend(walk, point))
        index = is_bound + 2 * ((task.kind == _Kind.DESCENT) & (not table.surface.is_flexible))
        walk = jax.lax.switch(index, branches)
        return choose(is_bound & (point.value < lowest - _DEEPER), finished, walk), steps + 1

    last, _ = jax.lax.while_loop(
        lambda state: ~state[0].done & (state[1] < _MOST_STEPS), step, (first, jnp.zeros((), int))
    )
    return last.kept.changed({_SETTLED: last.kept.settled * last.done}), jnp.isnan(first.request[0])


def _walk(
    request: Request,
    start: Point,
    wanted: Numbers,
    other: Point | None = None,
    *,
    done: Any = False,
) -> _Walk:
    """A task that is not ``wanted`` leaves no point. One that is ``done`` leaves its start."""
    request = request._replace(log_mass=jnp.where(wanted, request.log_mass, jnp.nan))
    other = start if other is None else other
    return _Walk(jnp.array(request, float), start, start, other, jnp.logical_not(wanted) | done)


def _scan(table: _Table, task: _Task, passes: Array) -> _Walk:
    """From heavy to light, each mass starting from the last."""
    low, high = table.surface.ranges[0]
    share = task.number / max(table.surface.masses - 1, 1)
    log_mass = jnp.where(share == 1, low, high - (high - low) * share)
    request = Request(log_mass, scan_step=task.number, lowest=table.best_values.min())
    return _walk(request, table.points.pick(jnp.maximum(task.number - 1, 0)), passes == 0)


def _no_wimp(table: _Table, task: _Task, passes: Array) -> _Walk:
    """At the heaviest mass; number 1 goes on from there to the mass that is measured."""
    again, heaviest = task.number > 0, table.of(_Kind.NO_WIMP).pick(0)
    request = Request(table.surface.ranges[0, 1], _NO_WIMP, frees_mass=1.0 * again)
    start = choose(again, heaviest, table.surface.first_point())
    return _walk(request, start, (passes == 0) & (~again | jnp.isfinite(table.without_wimp)))


def _faint(table: _Table, task: _Task, passes: Array) -> _Walk:
    """Below the range of cross sections, if its lower end may be why no signal was found."""
    scan = table.of(_Kind.SCAN)
    at_floor = jnp.exp(table.surface.ranges[1, 0] + scan.log_sensitivity.max())
    wanted = (at_floor > 0.5) & (scan.value.min() > table.without_wimp - NO_GAIN)
    start = scan.pick((table.surface.masses * (2 * task.number + 1)) // (2 * _FAINT_MASSES))
    request = Request(start.log_mass, lifts_floor=1.0, scan_step=0.0)
    return _walk(request, start, wanted & (passes == 0))


def _descent(table: _Table, task: _Task, passes: Array) -> _Walk:
    """Into a dip of the scan. Number −1 starts again from a deeper point that was met later."""
    scan, surface = table.of(_Kind.SCAN), table.surface
    around = jnp.pad(scan.value, 1, constant_values=jnp.inf)
    heavier, lighter = around[:-2], around[2:]
    is_dip = jnp.where(scan.mass_slope < 0, heavier >= scan.value, lighter > scan.value)
    # Of two points that slope toward each other, only the lower one is a dip.
    step = (surface.ranges[0, 1] - surface.ranges[0, 0]) / max(surface.masses - 1, 1)
    hope = scan.value - jnp.abs(scan.mass_slope) * step - 5 * surface.is_flexible
    is_dip &= (hope < table.level) | (scan.value == scan.value.min())
    is_dip &= scan.value < table.without_wimp - 1e-5
    dips = jnp.where(is_dip, scan.value, jnp.inf)
    rank = jnp.sum(dips[None, :] < dips[:, None], axis=1)
    is_it = is_dip & (rank == task.number)
    again = task.number < 0
    start = table.points.pick(jnp.where(again, table.values().argmin(), is_it.argmax()))
    wanted = jnp.where(again, passes > 0, (passes == 0) & is_it.any())
    if surface.is_flexible:
        # A scan step of −2 asks for the widest choice of starts.
        request = Request(start.log_mass, frees_mass=1.0, scan_step=-1.0 - (task.number == 0))
        return _walk(request, start, wanted)
    other = table.neighbour(start, jnp.where(start.mass_slope < 0, 1.0, -1.0))
    log_mass, done = _lowest_between(start, other)
    return _walk(Request(log_mass), start, wanted, other, done=done)


def _lowest_between(low: Point, other: Point) -> tuple[Array, Array]:
    """The minimum of the cubic through two points, and whether it is no gain on the lower."""
    width = other.log_mass - low.log_mass
    near, far, rise = low.mass_slope * width, other.mass_slope * width, other.value - low.value
    square, cube = 3 * rise - 2 * near - far, near + far - 2 * rise
    share = -near / (square + jnp.sqrt(square**2 - 3 * cube * near))
    share = jnp.where((share > 0) & jnp.isfinite(rise), jnp.minimum(share, 0.9), 0.5)
    # A steep wall at the far end makes the cubic too timid.
    share = jnp.where(far > 8 * jnp.abs(rise), jnp.maximum(share, 0.1), share)
    return low.log_mass + share * width, ~(-near * share > 2e-6)


def _descend(walk: _Walk, point: Point) -> _Walk:
    is_lower = point.value < walk.kept.value
    has_passed = point.mass_slope * (walk.other.log_mass - walk.kept.log_mass) > 0
    low = choose(is_lower, point, walk.kept)
    other = choose(is_lower, choose(has_passed, walk.kept, walk.other), point)
    log_mass, done = _lowest_between(low, other)
    return _Walk(walk.request.at[0].set(log_mass), low, low, other, done)


def _height(value: Array, floor: Array) -> Array:
    """√(2 Δ), which is linear in the parameter for a Gaussian likelihood."""
    return jnp.sqrt(2 * jnp.maximum(value - floor, 0.0))


def _mass_bound(table: _Table, task: _Task, passes: Array) -> _Walk:
    outward = jnp.where(table.values() <= table.level, task.sign * table.points.log_mass, -jnp.inf)
    start = table.points.pick(outward.argmax())
    beyond, floor = table.neighbour(start, task.sign), table.best_values.min()
    near, far = _height(start.value, floor), _height(beyond.value, floor)
    share = jnp.where(jnp.isfinite(far), (table.deviations - near) / (far - near), 0.5)
    gap = beyond.log_mass - start.log_mass
    request = Request(start.log_mass + jnp.where(gap == 0, 0.0, share * gap))
    wanted = table.needs_wimp & (table.surface.masses > 1)
    return _walk(request, start, wanted, _nowhere(start), done=gap == 0)


def _nowhere(point: Point) -> Point:
    return point.changed({_LOG_MASS: jnp.nan, _LOG_CROSS_SECTION: jnp.nan})


def _on_arc(table: _Table, angle: Array) -> Array:
    """The mass at an angle around an elliptic contour, from 0 at its light end to π."""
    low, high = table.of(_Kind.MASS_BOUND).log_mass
    return low + (high - low) * (1 - jnp.cos(angle)) / 2


def _arc(table: _Table, task: _Task, passes: Array) -> _Walk:
    request = Request(_on_arc(table, task.number * np.pi / (_ARCS + 1)))
    return _walk(request, table.points.pick(table.best_values.argmin()), table.needs_wimp)


def _wants_strength(table: _Table, task: _Task) -> Array:
    """Toward both light and heavy WIMPs, the cross section for a given count grows without end."""
    is_possible = jnp.isfinite(table.level)
    return is_possible & jnp.where(task.sign < 0, table.needs_wimp, ~table.open_masses.any())


def _peak(table: _Table, task: _Task, passes: Array) -> _Walk:
    """Nearer to the mass at which the contour goes furthest, by a parabola in the angle."""
    low, high = table.of(_Kind.MASS_BOUND).log_mass
    angles = jnp.arccos(jnp.clip(1 - 2 * (table.points.log_mass - low) / (high - low), -1, 1))
    reach = table.reach(table.points, task.sign, task.tilt)
    reach = jnp.where(jnp.isfinite(table.values(*_VALLEY, _Kind.MASS_BOUND)), reach, -jnp.inf)
    top = reach.argmax()
    gaps = np.array([[-1.0], [1.0]]) * (angles - angles[top])[None]
    gaps = jnp.where((gaps > 0.02) & jnp.isfinite(reach)[None], gaps, jnp.inf)
    (left, right), falls = gaps.min(axis=1), reach[top] - reach[gaps.argmin(axis=1)]
    shift = (falls[0] * right**2 - falls[1] * left**2) / (falls[0] * right + falls[1] * left) / 2
    # At an end of the contour, the furthest point lies a little way in.
    shift = jnp.where(jnp.isinf(left), right / 3, jnp.where(jnp.isinf(right), -left / 3, shift))
    request = Request(_on_arc(table, angles[top] + shift))
    wanted = _wants_strength(table, task) & (jnp.abs(shift) > 2e-3)
    return _walk(request, table.points.pick(top), wanted)


def _strength_bound(table: _Table, task: _Task, passes: Array) -> _Walk:
    reach = table.reach(table.points, task.sign, task.tilt)
    # The points at the bounds were moved there and not evaluated, so they can only be a start.
    values = table.values() if table.surface.is_flexible else table.values(*_VALLEY)
    reach = jnp.where(jnp.isfinite(values), reach, -jnp.inf)
    start, held = table.points.pick(reach.argmax()), task.sign * reach.max()
    is_flexible = table.surface.is_flexible
    request = Request(start.log_mass, held, task.tilt, frees_mass=float(is_flexible))
    at_tip = (table.level - start.value < 1e-5) & (not is_flexible)
    return _walk(request, start, _wants_strength(table, task), _nowhere(start), done=at_tip)


def _cross(
    surface: Surface, task: _Task, walk: _Walk, point: Point, floor: Array, level: Array
) -> _Walk:
    """One step of Newton's method toward a bound, guarded by bisection."""
    of_mass, sign = task.kind == _Kind.MASS_BOUND, task.sign

    def position(point: Point) -> Array:
        strength = point.log_cross_section - task.tilt * coupling_shift(point.log_mass)
        return sign * jnp.where(of_mass, point.log_mass, strength)

    wall = jnp.where(sign > 0, surface.ranges[:, 1], -surface.ranges[:, 0])
    edge = jnp.where(of_mass, wall[0], wall[1] - sign * task.tilt * coupling_shift(point.log_mass))
    here, height, wanted = position(point), _height(point.value, floor), _height(level, floor)
    within = height <= wanted
    kept, other = choose(within, (point, walk.other), (walk.kept, point))
    inside, outside = position(kept), jnp.nan_to_num(position(other), nan=jnp.inf)
    slope = sign * jnp.where(of_mass, point.mass_slope, point.cross_section_slope)
    step = (wanted - height) * height / slope
    # The height is nearly linear in the root of the cross section.
    step = jnp.where(of_mass, step, 2 * sign * jnp.log1p(jnp.maximum(sign * step / 2, -0.8)))
    newton = jnp.where((slope > 0) & (height > 0) & jnp.isfinite(height), here + step, jnp.inf)
    close = (jnp.abs(height - wanted) < _CLOSE * wanted) & (jnp.abs(newton - here) < 0.03)
    if surface.is_flexible:
        # A point that was judged from far away may have been judged in the wrong valley.
        doubted = (outside - inside < 1e-3) & within & (newton > outside)
        other, outside = (
            choose(doubted, _nowhere(other), other),
            jnp.where(doubted, jnp.inf, outside),
        )
    bracketed = (newton > inside) & (newton < outside)
    target = jnp.where(bracketed | close, newton, (inside + outside) / 2)
    target = jnp.where(jnp.isinf(outside), jnp.minimum(target, inside + _LARGEST_STEP), target)
    is_open = (inside >= edge - 1e-9) | (close & (target >= edge))
    target = jnp.where(is_open, edge, jnp.minimum(target, edge))
    done = is_open | close | (outside - inside < 1e-8)
    strength = sign * jnp.where(
        is_open, wall[1], target + sign * task.tilt * coupling_shift(point.log_mass)
    )
    # The valley's cross section follows the last step in the mass.
    lean = (point.log_cross_section - walk.start.log_cross_section) / (here - position(walk.start))
    follows = point.log_cross_section + jnp.clip(jnp.nan_to_num(lean * (target - here)), -0.3, 0.3)
    bound = point.changed(
        {
            _LOG_MASS: jnp.where(of_mass, sign * target, point.log_mass),
            _LOG_CROSS_SECTION: jnp.where(of_mass, follows, strength),
            _VALUE: jnp.where(is_open, point.value, level),
        }
    )
    start = choose(bracketed & (height < 2 * wanted + 1), point, kept)
    asked = jnp.where(
        of_mass, jnp.array([sign * target, jnp.nan]), jnp.array([start.log_mass, sign * target])
    )
    return _Walk(walk.request.at[:2].set(asked), start, choose(done, bound, kept), other, done)
