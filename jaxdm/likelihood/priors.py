"""Priors. Their numbers are pytree leaves, so new ones do not compile a fit again."""

import abc
import inspect
import math
from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.core.validation import Numbers, as_floats, positive, whole_number

WIMP_PARAMETERS = ("mass", "cross_section")


class Prior(eqx.Module):
    """What is assumed of one parameter. ``kind`` is its name in an analysis file."""

    kind: ClassVar[str]

    @abc.abstractmethod
    def distribution(self) -> dist.Distribution: ...


Priors: TypeAlias = Mapping[str, Prior]


class Fixed(Prior):
    """The parameter is not fitted."""

    kind = "fixed"
    value: Numbers

    def __init__(self, value: Numbers) -> None:
        self.value = _finite("A fixed value", value)

    def distribution(self) -> dist.Distribution:
        return dist.Delta(self.value)

    def __str__(self) -> str:
        return f"fixed at {self.value:g}"


class Uniform(Prior):
    """Flat from ``low`` to ``high``."""

    kind = "uniform"
    low: Numbers
    high: Numbers

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = _range(low, high)

    def distribution(self) -> dist.Distribution:
        return dist.Uniform(self.low, self.high)

    def __str__(self) -> str:
        return f"uniform from {self.low:g} to {self.high:g}"


class LogUniform(Prior):
    """Flat in the logarithm from ``low`` to ``high``."""

    kind = "log-uniform"
    low: Numbers
    high: Numbers

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = _range(positive("A log-uniform prior's low", low), high)

    def distribution(self) -> dist.Distribution:
        return dist.LogUniform(self.low, self.high)

    def __str__(self) -> str:
        return f"log-uniform from {self.low:g} to {self.high:g}"


class Normal(Prior):
    """A Gaussian, cut below ``low``."""

    kind = "normal"
    mean: Numbers
    sigma: Numbers
    low: Numbers

    def __init__(self, mean: float, sigma: float, low: float = 0.0) -> None:
        self.mean, self.low = _finite("A prior's mean", mean), _finite("A prior's low", low)
        self.sigma = positive("A prior's sigma", sigma)
        if self.mean < self.low:
            raise InputError(f"The mean {mean:g} lies below the cut at {low:g}. Lower low.")

    def distribution(self) -> dist.Distribution:
        # Under jit, a background's uncertainty can turn out to be zero. Then ``sample`` gives the
        # mean, and this is a stand-in whose density peaks at 1.
        mean = jnp.where(self.sigma > 0, self.mean, self.low + 5)
        sigma = jnp.where(self.sigma > 0, self.sigma, (2 * math.pi) ** -0.5)
        return dist.TruncatedNormal(mean, sigma, low=self.low)

    def __str__(self) -> str:
        return f"normal, {self.mean:g} ± {self.sigma:g}, above {self.low:g}"


class LogNormal(Prior):
    """A Gaussian in the natural logarithm: ``sigma`` is about the relative error."""

    kind = "log-normal"
    median: Numbers
    sigma: Numbers

    def __init__(self, median: float, sigma: float) -> None:
        self.median = positive("A prior's median", median)
        self.sigma = positive("A prior's sigma", sigma)

    def distribution(self) -> dist.Distribution:
        return dist.LogNormal(jnp.log(self.median), self.sigma)

    def __str__(self) -> str:
        return f"log-normal, median {self.median:g}, {self.sigma:g} in the logarithm"


class Dirichlet(Prior):
    """``size`` shares that add up to 1. A ``concentration`` above 1 favours equal ones."""

    kind = "dirichlet"
    size: int = eqx.field(static=True)
    concentration: Numbers

    def __init__(self, size: int, concentration: float = 1.0) -> None:
        self.size = whole_number("A Dirichlet prior's size", size, minimum=2)
        self.concentration = positive("A Dirichlet prior's concentration", concentration)

    def distribution(self) -> dist.Distribution:
        return dist.Dirichlet(jnp.full(self.size, self.concentration))

    def __str__(self) -> str:
        return f"Dirichlet, {self.size} shares, concentration {self.concentration:g}"


class Free(Prior):
    """Flat from zero upward, without end: for a number of events."""

    kind = "free"

    def __init__(self) -> None:
        pass

    def distribution(self) -> dist.Distribution:
        return dist.ImproperUniform(dist.constraints.positive, (), ())

    def __str__(self) -> str:
        return "free, flat above 0"


class Smooth(Prior):
    """``size`` shares of ``free-halo``, whose logarithms lie on a smooth curve.

    The curve is a sum of Chebyshev polynomials with Gaussian coefficients. Those of the line and
    the parabola are almost free, and the higher ones have the width ``roughness``.
    """

    kind = "smooth"
    size: int = eqx.field(static=True)
    roughness: Numbers

    def __init__(self, size: int, roughness: float = 0.3) -> None:
        self.size = whole_number("A smooth prior's size", size, minimum=4)
        self.roughness = positive("A smooth prior's roughness", roughness)

    @property
    def polynomials(self) -> np.ndarray:
        """[share, coefficient]"""
        places = np.linspace(-1, 1, self.size)
        return np.polynomial.chebyshev.chebvander(places, self.size // 2)[:, 1:]

    def distribution(self) -> dist.Distribution:
        """That of the coefficients."""
        widths = jnp.where(np.arange(self.size // 2) < 2, 5.0, self.roughness)
        return dist.Normal(0.0, widths).to_event(1)

    def __str__(self) -> str:
        return f"smooth, {self.size} shares, roughness {self.roughness:g}"


_KINDS = {
    kind.kind: kind
    for kind in (Fixed, Uniform, LogUniform, Normal, LogNormal, Dirichlet, Free, Smooth)
}


def as_prior(name: str, given: Any) -> Prior:
    """A prior from a ``Prior``, a number to fix, a range, or a table with a ``kind``.

    A range is log-uniform for the mass and the cross section, and uniform for the rest.
    """
    try:
        return given if isinstance(given, Prior) else _parse(name, given)
    except InputError as error:
        raise InputError(f"The prior of {name}: {error}") from None


def unchecked(prior: Prior, **numbers: Numbers) -> Prior:
    """The prior with other numbers, which may be traced."""
    return eqx.tree_at(
        lambda own: [getattr(own, key) for key in numbers], prior, [*numbers.values()]
    )


def lowest_value(prior: Prior) -> float:
    """The lower end of the prior's range."""
    return prior.value if isinstance(prior, Fixed) else getattr(prior, "low", 0.0)


def _parse(name: str, given: Any) -> Prior:
    if isinstance(given, Mapping):
        return _from_table(dict(given))
    if isinstance(given, int | float | np.number):
        return Fixed(given)
    if isinstance(given, list | tuple | np.ndarray) and len(given) == 2:
        return (LogUniform if name in WIMP_PARAMETERS else Uniform)(*given)
    raise InputError(
        'Give a number to fix, a range such as [1, 100], a table such as {kind = "normal", '
        f"mean = 5, sigma = 1}} or a prior of jaxdm.likelihood.priors, not {given!r:.60}."
    )


def _from_table(table: dict[str, Any]) -> Prior:
    kind = table.pop("kind", None)
    if not isinstance(kind, str) or kind not in _KINDS:
        raise unknown_name("kind of prior", kind, _KINDS)
    _, *parameters = inspect.signature(_KINDS[kind].__init__).parameters.values()
    for key in table.keys() - {parameter.name for parameter in parameters}:
        raise unknown_name("key", key, [parameter.name for parameter in parameters])
    missing = [p.name for p in parameters if p.default is p.empty and p.name not in table]
    if missing:
        raise InputError(f"A {kind} prior needs {' and '.join(missing)}.")
    return _KINDS[kind](**table)


def _finite(name: str, value: Any) -> float:
    number = as_floats(name, value)
    if number.ndim or not math.isfinite(number):
        raise InputError(f"{name} must be one finite number, not {value!r:.60}.")
    return float(number)


def _range(low: float, high: float) -> tuple[float, float]:
    low, high = _finite("A prior's low", low), _finite("A prior's high", high)
    if low >= high:
        raise InputError(f"The range {low:g} to {high:g} is empty. Give the lower end first.")
    return low, high
