"""Halo models: the distribution of WIMP speeds in the laboratory."""

import abc
import functools
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdm.core.errors import InputError
from jaxdm.core.piecewise import PiecewiseLinear
from jaxdm.core.validation import (
    Numbers,
    Scalar,
    fraction,
    non_negative,
    positive,
    require,
    without_unit,
)
from jaxdm.physics import maxwellian
from jaxdm.physics.constants import LOCAL_DENSITY

_DENSITY = "The halo's density (GeV/cm³)"


def _speeds(speed: Numbers) -> Array:
    return jnp.asarray(without_unit("A speed (km/s)", speed), float)


class Halo(eqx.Module):
    """A speed distribution normalised to 1, with the local ``density`` in GeV/cm³.

    Rates depend on it through η(v_min) = ∫ f₁(v)/v dv, from v_min upward.
    Subclass it for a halo of your own. Speeds are in km/s.
    """

    density: eqx.AbstractVar[Scalar]

    @abc.abstractmethod
    def speed_distribution(self, speed: Numbers) -> Array:
        """f₁(v) in s/km."""

    @abc.abstractmethod
    def eta(self, min_speed: Numbers) -> Array:
        """η(v_min) = ∫ f₁/v dv from v_min upward, in s/km."""

    @property
    @abc.abstractmethod
    def max_speed(self) -> Scalar:
        """The speed above which f₁ is zero."""

    @property
    def breaks(self) -> tuple[Scalar, ...]:
        """Speeds at which f₁ sets in or changes sharply. Smearing splits its integral there."""
        return ()

    @property
    def parts(self) -> tuple[tuple[Scalar, "Halo"], ...]:
        """Halos with weights, whose weighted rates add up to this one's."""
        return ((1.0, self),)


class StandardHalo(Halo):
    """f(v) ∝ exp(−v²/v0²) below ``v_escape`` in the Galactic frame, seen from the moving Earth.

    Speeds are in km/s, and the ``density`` in GeV/cm³.
    """

    v0: Scalar
    v_earth: Scalar
    v_escape: Scalar
    density: Scalar

    def __init__(
        self,
        v0: Scalar = 238.0,
        v_earth: Scalar = 250.6,
        v_escape: Scalar = 544.0,
        density: Scalar = LOCAL_DENSITY,
    ) -> None:
        self.v0 = positive("v0 (km/s)", v0)
        self.v_earth = non_negative("v_earth (km/s)", v_earth)
        self.v_escape = positive("v_escape (km/s)", v_escape)
        self.density = positive(_DENSITY, density)

    def _scaled(self, speed: Numbers) -> tuple[Array, Scalar, Scalar]:
        return _speeds(speed) / self.v0, self.v_earth / self.v0, self.v_escape / self.v0

    def speed_distribution(self, speed: Numbers) -> Array:
        return maxwellian.rest_frame_cut_distribution(*self._scaled(speed)) / self.v0

    def eta(self, min_speed: Numbers) -> Array:
        return maxwellian.rest_frame_cut_eta(*self._scaled(min_speed)) / self.v0

    @property
    def max_speed(self) -> Scalar:
        return self.v_escape + self.v_earth


class ShiftedMaxwellian(Halo):
    """The halo of arXiv:1103.4049: a Maxwellian cut at ``v_max`` in the laboratory frame.

    f₁(v) ∝ v [exp(−(v − v_earth)²/v0²) − exp(−(v + v_earth)²/v0²)], with speeds in km/s and the
    ``density`` in GeV/cm³.
    """

    v0: Scalar
    v_earth: Scalar
    v_max: Scalar
    density: Scalar

    def __init__(
        self,
        v0: Scalar = 220.0,
        v_earth: Scalar = 231.0,
        v_max: Scalar = 700.0,
        density: Scalar = LOCAL_DENSITY,
    ) -> None:
        self.v0 = positive("v0 (km/s)", v0)
        self.v_earth = non_negative("v_earth (km/s)", v_earth)
        self.v_max = positive("v_max (km/s)", v_max)
        self.density = positive(_DENSITY, density)

    def _scaled(self, speed: Numbers) -> tuple[Array, Scalar, Scalar]:
        return _speeds(speed) / self.v0, self.v_earth / self.v0, self.v_max / self.v0

    def speed_distribution(self, speed: Numbers) -> Array:
        return maxwellian.laboratory_cut_distribution(*self._scaled(speed)) / self.v0

    def eta(self, min_speed: Numbers) -> Array:
        return maxwellian.laboratory_cut_eta(*self._scaled(min_speed)) / self.v0

    @property
    def max_speed(self) -> Scalar:
        return self.v_max


class Stream(Halo):
    """WIMPs that pass the laboratory at ``speed``, with a Gaussian ``dispersion`` along each axis.

    f(v) ∝ exp(−|v − u|² / 2σ²), cut at 6σ, with speeds in km/s and the ``density`` in GeV/cm³.
    """

    speed: Scalar
    dispersion: Scalar
    density: Scalar

    def __init__(
        self, speed: Scalar = 400.0, dispersion: Scalar = 20.0, density: Scalar = LOCAL_DENSITY
    ) -> None:
        self.speed = non_negative("The stream's speed (km/s)", speed)
        self.dispersion = positive("The stream's dispersion (km/s)", dispersion)
        self.density = positive(_DENSITY, density)

    @property
    def _gaussian(self) -> StandardHalo:
        return StandardHalo(math.sqrt(2) * self.dispersion, self.speed, 6 * self.dispersion)

    def speed_distribution(self, speed: Numbers) -> Array:
        return self._gaussian.speed_distribution(speed)

    def eta(self, min_speed: Numbers) -> Array:
        return self._gaussian.eta(min_speed)

    @property
    def max_speed(self) -> Scalar:
        return self._gaussian.max_speed

    @property
    def breaks(self) -> tuple[Scalar, ...]:
        return (jnp.abs(self.speed - self._gaussian.v_escape),)


class TabulatedHalo(Halo):
    """f₁ from a table in any normalisation: linear between its ``speeds``, zero outside them.

    Speeds are in km/s in the laboratory, and the ``density`` in GeV/cm³.
    """

    table: PiecewiseLinear
    density: Scalar

    def __init__(self, speeds: Numbers, values: Numbers, density: Scalar = LOCAL_DENSITY) -> None:
        table = PiecewiseLinear.checked("the halo", speeds, values, "km/s")
        area = require(
            ~((table.x == 0) & (table.y > 0)).any(),
            ((table.x[1:] - table.x[:-1]) * (table.y[1:] + table.y[:-1])).sum() / 2,
            "The halo's f₁ must be 0 at speed 0, or η diverges. Tabulate the distribution of "
            "speeds, which includes the factor v².",
        )
        self.table = PiecewiseLinear(table.x, table.y / area)
        self.density = positive(_DENSITY, density)

    def speed_distribution(self, speed: Numbers) -> Array:
        speed = _speeds(speed)
        inside = (speed >= self.table.x[0]) & (speed <= self.table.x[-1])
        return jnp.where(inside, self.table(speed), 0.0)

    def eta(self, min_speed: Numbers) -> Array:
        knots = jnp.asarray(self.table.x)
        ends = jnp.append(knots[1:], knots[-1])

        def to_end_of_segment(start: Array) -> tuple[Array, Array]:
            segment, _, slope = self.table.locate(start)
            intercept = jnp.asarray(self.table.y)[segment] - slope * knots[segment]
            width = ends[segment] - start
            logarithm = jnp.log1p(width / jnp.where(start > 0, start, 1.0))
            return segment, intercept * logarithm + slope * width

        whole_segments = jnp.where(ends > knots, to_end_of_segment(knots)[1], 0.0)
        beyond = jnp.append(jnp.cumsum(whole_segments[:0:-1])[::-1], 0.0)
        start = _speeds(min_speed)
        start = jnp.where(start < knots[0], knots[0], jnp.minimum(start, knots[-1]))
        segment, partial = to_end_of_segment(start)
        return jnp.maximum(partial + beyond[segment], 0.0)

    @property
    def max_speed(self) -> Scalar:
        return self.table.support[1]

    @property
    def breaks(self) -> tuple[Scalar, ...]:
        return (self.table.support[0],)


class HaloMixture(Halo):
    """Several halos, each holding a share of the WIMPs.

    f₁ = Σ fraction · f₁ of each component. With ``fractions``, the density (GeV/cm³) defaults to
    the components' mean. Without, each component contributes its own density.
    """

    components: tuple[Halo, ...]
    fractions: tuple[Scalar, ...]
    density: Scalar

    def __init__(
        self,
        components: Sequence[Halo],
        fractions: Sequence[Scalar] | None = None,
        density: Scalar | None = None,
    ) -> None:
        if not isinstance(components, Sequence) or not components:
            raise InputError("A mixture needs a list of halos, such as [StandardHalo(), Stream()].")
        self.components = tuple(checked_halo(halo) for halo in components)
        densities = [halo.density for halo in self.components]
        if fractions is None:
            total = sum(densities)
            self.fractions = tuple(part / total for part in densities)
        else:
            self.fractions = _checked_shares(fractions, len(components))
            total = sum(f * part for f, part in zip(self.fractions, densities, strict=True))
        self.density = positive(_DENSITY, total if density is None else density)

    def _weighted(self, parts: Sequence[Array]) -> Array:
        terms = (share * part for share, part in zip(self.fractions, parts, strict=True))
        return functools.reduce(jnp.add, terms)

    def speed_distribution(self, speed: Numbers) -> Array:
        return self._weighted([halo.speed_distribution(speed) for halo in self.components])

    def eta(self, min_speed: Numbers) -> Array:
        return self._weighted([halo.eta(min_speed) for halo in self.components])

    @property
    def max_speed(self) -> Scalar:
        return functools.reduce(jnp.maximum, [halo.max_speed for halo in self.components])

    @property
    def parts(self) -> tuple[tuple[Scalar, Halo], ...]:
        return tuple(
            (share * self.density / halo.density * weight, part)
            for share, halo in zip(self.fractions, self.components, strict=True)
            for weight, part in halo.parts
        )


def _checked_shares(fractions: Sequence[Scalar], count: int) -> tuple[Scalar, ...]:
    listed = fractions if np.iterable(fractions) else [fractions]
    shares = tuple(fraction("Each fraction of the mixture", share) for share in listed)
    fault = f"A mixture of {count} halos needs {count} fractions that add up to 1, not {shares}."
    if len(shares) != count:
        raise InputError(fault)
    return tuple(require(abs(sum(shares) - 1) <= 1e-9, share, fault) for share in shares)


def halo_with_stream(
    share: Scalar = 0.2, speed: Scalar = 400.0, dispersion: Scalar = 20.0, base: Halo | None = None
) -> HaloMixture:
    """The ``base`` halo (default: the standard one) with a ``share`` of its WIMPs in a stream.

    f₁ = (1 − share) f_base + share f_stream. ``speed`` and ``dispersion`` are in km/s.
    """
    base = checked_halo(base)
    share = fraction("The share of the WIMPs", share)
    return HaloMixture([base, Stream(speed, dispersion)], [1 - share, share], base.density)


def halo_with_dark_disk(
    share: Scalar = 0.25, lag: Scalar = 50.0, dispersion: Scalar = 50.0, base: Halo | None = None
) -> HaloMixture:
    """The ``base`` halo with a ``share`` of its WIMPs in a disk that trails the Sun by ``lag``.

    f₁ = (1 − share) f_base + share f_disk, where the disk is a ``Stream`` at that speed. ``lag``
    and ``dispersion`` are in km/s.
    """
    return halo_with_stream(share, lag, dispersion, base)


def checked_halo(halo: Halo | None) -> Halo:
    """The halo, or the standard one for ``None``."""
    if halo is None:
        return StandardHalo()
    if not isinstance(halo, Halo):
        raise InputError(f"The halo must be one such as jaxdm.StandardHalo(), not {halo!r}.")
    return halo
