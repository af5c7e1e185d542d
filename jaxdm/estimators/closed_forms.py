"""Appendix A of C.-L. Shan, arXiv:1103.4049, with its hand-derived errors, in plain NumPy.

This is a second implementation, against which the errors by autodiff are checked, so it shares no
code with the estimators. Each error is computed from the covariance in a ``Measured``, which may
be the paper's or any other. The paper has no formulas for a declared background.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from jaxdm.physics import constants

Floats = NDArray[np.float64]
Probe = int | Literal["rate"]

_REFERENCE_SPEED = 300.0  # km/s
_SMALL = 0.01


class Apparatus(NamedTuple):
    """``threshold`` is Q_min, and ``threshold_form_factor`` F²(Q_min)."""

    mass_number: float
    exposure: float
    threshold: float
    threshold_form_factor: float

    @property
    def nucleus_mass(self) -> float:
        return self.mass_number * constants.ATOMIC_MASS_UNIT


Setup = Apparatus  # a released name


class Events(NamedTuple):
    """Energies with F² and ε there. Each stands for ``counts`` events, of variance ``variances``.

    Both are 1 for real events. Quadrature nodes with expected counts give the integral forms.
    """

    energies: Floats
    form_factors: Floats
    efficiencies: Floats
    counts: Floats
    variances: Floats

    def within(self, low: float, high: float) -> "Events":
        kept = (self.energies >= low) & (self.energies < high)
        return Events(*(column[kept] for column in self))

    @property
    def weights(self) -> Floats:
        return self.counts / self.efficiencies

    @property
    def weight_variances(self) -> Floats:
        return self.variances / self.efficiencies**2

    def terms(self, order: int) -> Floats:
        """Each event's term in I_n."""
        return self.energies ** ((order - 1) / 2) / self.form_factors


class FirstBin:
    """The exponential ansatz from Q_min to Q_min + b₁, fitted to the events of that bin.

    With a constant efficiency these are the paper's formulas. Otherwise each event counts 1/ε times
    in a sum, and 1/ε² times in a variance.
    """

    def __init__(self, events: Events, threshold: float, width: float) -> None:
        self._events, half = events, width / 2
        self._total, count = events.weights.sum(), events.counts.sum()
        offsets = events.energies - (threshold + half)
        mean = events.weights @ offsets / self._total
        self._residuals = offsets - mean
        limit = 2 / (1 - abs(mean) / half)
        steepness = brentq(lambda t: _mean_offset(t) - mean / half, -limit, limit, xtol=1e-15)

        self.slope = steepness / half
        self.shifted_point = threshold + half * (1 + _shift(steepness))
        self.threshold_rate = (
            self._total / width * np.exp(self.slope * (threshold - self.shifted_point))
        )
        # 1/k − (b/2)(1 + coth(kb/2)), which is d ln r(Q_min) / dk.
        self._lever = -(half + mean)
        # (1 − [(kb/2) / sinh(kb/2)]²) / k², which is d mean / dk.
        self._stiffness = half**2 * _offset_variance(steepness)
        self._unbiased = count / (count - 1)

    @property
    def slope_variance(self) -> float:
        """σ²(k₁)."""
        of_mean = self._events.weight_variances @ self._residuals**2 / self._total**2
        return self._unbiased * of_mean / self._stiffness**2

    @property
    def rate_variance(self) -> float:
        """σ²(r(Q_min))."""
        shares = self._events.weight_variances / self._total**2
        # Count and slope are correlated only through an efficiency that varies within the bin.
        correlated = 2 * self._lever * (shares @ self._residuals) / self._stiffness
        relative = shares.sum() + correlated + self._lever**2 * self.slope_variance
        return self.threshold_rate**2 * relative

    def rate_covariance(self, order: int) -> float:
        """cov(r(Q_min), I_n)."""
        terms = self._events.weight_variances * self._events.terms(order)
        scatter = self._unbiased * (self._events.weights @ self._residuals**2) / self._total
        # These two are the paper's N₁ σ²(k₁) and I_{n+2}/I_n − Q₁ + 1/k − (b/2) coth(kb/2).
        slope_variance, offset = scatter / self._stiffness**2, terms @ self._residuals / terms.sum()
        share = self.threshold_rate * terms.sum() / self._total
        return share * (1 + self._lever * offset * slope_variance)


def _mean_offset(t: float) -> float:
    return t / 3 - t**3 / 45 + 2 * t**5 / 945 if abs(t) < _SMALL else 1 / np.tanh(t) - 1 / t


def _offset_variance(t: float) -> float:
    if abs(t) < _SMALL:
        return 1 / 3 - t**2 / 15 + 2 * t**4 / 189
    return 1 / t**2 - 4 * np.exp(-2 * abs(t)) / np.expm1(-2 * abs(t)) ** 2


def _shift(t: float) -> float:
    if abs(t) < _SMALL:
        return t / 6 - t**3 / 180 + t**5 / 2835
    return (abs(t) + np.log(-np.expm1(-2 * abs(t)) / (2 * abs(t)))) / t


class Measured(NamedTuple):
    """The statistics (r(Q_min), I_0, I_1, …) of one target, and their covariance."""

    setup: Apparatus
    values: Floats
    covariance: Floats

    def bracket_gradient(self, order: int) -> Floats:
        """The coefficients of the statistics in 2 Q_min^((n+1)/2) r / F²(Q_min) + (n+1) I_n."""
        gradient = np.zeros(len(self.values))
        gradient[0] = 2 * self.setup.threshold ** ((order + 1) / 2)
        gradient[0] /= self.setup.threshold_form_factor
        if order >= 0:
            gradient[1 + order] = order + 1
        return gradient

    def bracket(self, order: int) -> float:
        """For n = 0 this is 1/N_m."""
        return float(self.bracket_gradient(order) @ self.values)

    @property
    def normalisation_variance(self) -> float:
        """σ²(1/N_m)."""
        factor, covariance = self.bracket_gradient(0)[0], self.covariance
        return factor**2 * covariance[0, 0] + covariance[1, 1] + 2 * factor * covariance[0, 1]


def measure(
    setup: Apparatus, events: Events, first_bin: FirstBin | None, max_order: int
) -> Measured:
    """The statistics with the paper's covariance.

    With no first bin r is set to zero, which is harmless at zero threshold except for ⟨1/v⟩.
    """
    orders = range(max_order + 1)
    terms = np.array([events.terms(order) for order in orders])
    values, covariance = np.zeros(max_order + 2), np.zeros((max_order + 2, max_order + 2))
    values[1:] = terms @ events.weights
    covariance[1:, 1:] = terms * events.weight_variances @ terms.T
    if first_bin is not None:
        values[0], covariance[0, 0] = first_bin.threshold_rate, first_bin.rate_variance
        covariance[0, 1:] = covariance[1:, 0] = [first_bin.rate_covariance(n) for n in orders]
    return Measured(setup, values, covariance)


class RatioMass(NamedTuple):
    """``covariances`` are cov(m, 1/N_m) for the targets X and Y."""

    value: float
    error: float
    covariances: tuple[float, float]


def ratio_mass(x: Measured, y: Measured, probe: Probe) -> RatioMass:
    """The mass from the moment of one order, or from the rates."""
    mass_x, mass_y = x.setup.nucleus_mass, y.setup.nucleus_mass
    pole = (mass_x / mass_y) ** (2.5 if probe == "rate" else 0.5)
    (of_x, gradient_x), (of_y, gradient_y) = _r_function(x, probe), _r_function(y, probe)
    ratio = of_x / of_y
    factor = pole * (mass_x - mass_y) * ratio / (ratio - pole) ** 2
    relative = gradient_x @ x.covariance @ gradient_x + gradient_y @ y.covariance @ gradient_y
    return RatioMass(
        (pole * mass_y - mass_x * ratio) / (ratio - pole),
        abs(factor) * np.sqrt(relative),
        (
            factor * gradient_x @ x.covariance @ x.bracket_gradient(0),
            -factor * gradient_y @ y.covariance @ y.bracket_gradient(0),
        ),
    )


def _r_function(own: Measured, probe: Probe) -> tuple[float, Floats]:
    """R_n or R_σ, and its derivatives by the statistics divided by itself."""
    by_bottom = own.bracket_gradient(0) / own.bracket(0)
    if probe == "rate":
        return own.bracket(0) / own.setup.exposure, by_bottom
    by_top = own.bracket_gradient(probe) / own.bracket(probe)
    return np.power(own.bracket(probe) / own.bracket(0), 1 / probe), (by_top - by_bottom) / probe


def _speed_factor(setup: Apparatus, mass: float) -> float:
    """α in km/s per √keV."""
    inverse_reduced_mass = 1 / mass + 1 / setup.nucleus_mass
    root = np.sqrt(setup.nucleus_mass * constants.GEV_PER_KEV / 2)
    return constants.SPEED_OF_LIGHT * root * inverse_reduced_mass


def matched_cutoff(x: Apparatus, cutoff_x: float, y: Apparatus, mass: float) -> float:
    """The cut-off of Y that lies at the same WIMP speed as that of X."""
    return (_speed_factor(x, mass) / _speed_factor(y, mass)) ** 2 * cutoff_x


def fit_functions(own: Measured, mass: float) -> tuple[Floats, Floats]:
    """f_i for i = −1, 1, …, n_max and for the rate, and cov(f_i, f_j)."""
    setup, covariance, normalisation = own.setup, own.covariance, 1 / own.bracket(0)
    orders = np.array([-1, *range(1, len(own.values) - 1)])
    powers = (_speed_factor(setup, mass) / _REFERENCE_SPEED) ** orders.astype(float)
    rate_function = setup.exposure * setup.mass_number**2 * np.sqrt(setup.nucleus_mass)
    brackets = np.array([own.bracket(order) for order in orders])
    f = normalisation * np.append(powers * brackets, rate_function / (mass + setup.nucleus_mass))
    # Neither α̃^i Q_min^((i+1)/2) nor (i+1) α̃^i I_i is part of the rate function. For i = −1 the
    # first is 1/α̃ even at zero threshold, and the second vanishes.
    boundary = np.append(powers * setup.threshold ** ((orders + 1) / 2), 0.0)
    a = np.append(powers * (orders + 1), 0.0)
    d = 2 / setup.threshold_form_factor * (boundary - np.sqrt(setup.threshold) * f)
    rows = np.append(1 + orders, 0)

    def both_ways(first: Floats, second: Floats) -> Floats:
        return np.outer(first, second) + np.outer(second, first)

    return f, normalisation**2 * (
        np.outer(f, f) * covariance[1, 1]
        + np.outer(a, a) * covariance[np.ix_(rows, rows)]
        - both_ways(f, a * covariance[1, rows])
        + np.outer(d, d) * covariance[0, 0]
        - both_ways(d, f) * covariance[0, 1]
        + both_ways(d, a * covariance[0, rows])
    )


def chi_square(targets: Sequence[Measured], mass: float) -> float:
    """χ² of two targets at a trial mass."""
    (f_x, covariance_x), (f_y, covariance_y) = (fit_functions(own, mass) for own in targets)
    # The rate function is many orders of magnitude from the others.
    covariance, scale = covariance_x + covariance_y, 1 / (f_x + f_y)
    difference = scale * (f_x - f_y)
    return float(difference @ np.linalg.solve(covariance * np.outer(scale, scale), difference))


def coupling(
    own: Measured, mass: float, density: float, mass_error: float = 0.0, covariance: float = 0.0
) -> tuple[float, float]:
    """|f_p|² in GeV⁻⁴ and its error. ``covariance`` is cov(m, 1/N_m)."""
    setup, normalisation = own.setup, 1 / own.bracket(0)
    hbar_c = constants.HBAR_C * constants.CM_PER_FM  # GeV cm
    cm_per_day = constants.SPEED_OF_LIGHT * constants.CM_PER_KM * constants.SECONDS_PER_DAY
    exposure = setup.exposure * constants.GEV_PER_KG * cm_per_day / hbar_c
    total_mass = mass + setup.nucleus_mass
    value = (np.pi * total_mass / (normalisation * np.sqrt(constants.GEV_PER_KEV))) / (
        4 * density * hbar_c**3 * exposure * setup.mass_number**2 * np.sqrt(2 * setup.nucleus_mass)
    )
    relative = (
        (mass_error / total_mass) ** 2
        + normalisation**2 * own.normalisation_variance
        + 2 * normalisation * covariance / total_mass
    )
    return value, value * np.sqrt(relative)
