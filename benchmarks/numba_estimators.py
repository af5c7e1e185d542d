"""The χ² mass as a compiled kernel on all cores: the hardest baseline.

It has the set-up and the search for cut-offs of ``numpy_estimators.vectorised_mass``, and none of
jaxdm's generality: no threshold, efficiency, background, status or derivative.
"""

import math

import numpy as np
from numba import njit, prange
from numpy.typing import NDArray

from benchmarks.numpy_estimators import AMU, FIRST_BIN, GRID, HBAR_C

_FAST = {"fastmath": {"contract", "arcp", "reassoc", "nsz", "afn"}, "error_model": "numpy"}
_REFINEMENTS = 5


@njit(**_FAST)
def _running_sums(energies: NDArray, count: int, mass_number: float, sums: NDArray) -> tuple:
    """Fill the prefix sums of I_n, cov(r, I_n) and cov(I_n, I_m). Return r and its variance."""
    half, first, mean = FIRST_BIN / 2, 0, 0.0
    while first < count and energies[first] < FIRST_BIN:
        mean += energies[first] / half - 1
        first += 1
    mean /= first
    t = mean * (3 - mean**2) / (1 - mean**2) + 1e-7
    for _ in range(3):
        coth = 1 / math.tanh(t)
        stiffness = 1 / t**2 + 1 - coth**2
        t -= (coth - 1 / t - mean) / stiffness
    each, lever = 2 * t / math.expm1(2 * t) / FIRST_BIN, -(1 + mean) / stiffness
    per_energy = 2e-6 * mass_number * AMU / HBAR_C**2
    radius, variance = math.sqrt(per_energy * (1.44 * mass_number ** (2 / 3) - 5)), 0.0
    sums[0] = 0.0
    for k in range(count):
        root = math.sqrt(energies[k])
        x = root * radius
        sphere = 3 * (math.sin(x) - x * math.cos(x))
        term = x**6 * math.exp(per_energy * energies[k]) / (sphere**2 * root)
        by_rate = each * (1 + lever * (energies[k] / half - 1 - mean)) if k < first else 0.0
        variance += by_rate**2
        power = term
        for n in range(5):
            if n < 3:
                sums[k + 1, n] = sums[k, n] + power
                sums[k + 1, 3 + n] = sums[k, 3 + n] + power * by_rate
            sums[k + 1, 6 + n] = sums[k, 6 + n] + power * term
            power *= root
    return each * first, variance


@njit(forceinline=True, **_FAST)
def _probes(own: tuple, cutoff: float) -> tuple:
    """The four f_i at a cut-off without their factors of the mass, and their ten covariances."""
    energies, count, sums, (rate, rate_variance), mass, scale = own
    s = sums[np.searchsorted(energies[:count], cutoff, side="right")]
    inverse = 1 / s[0]
    a, c, d = 2 * math.sqrt(mass) * inverse, 2 / math.sqrt(mass) * inverse, 3 / mass * inverse
    f0, f1, f2, f3 = a * rate, scale * inverse, c * s[1], d * s[2]
    # Covariances of the numerators with I_0, and the variance of I_0, all relative to I_0.
    u0, u2, u3, v = a * s[3] * inverse, c * s[7] * inverse, d * s[8] * inverse, s[6] * inverse**2
    g0, g2, g3 = f0 * v - u0, f2 * v - u2, f3 * v - u3
    c00, c10, c11 = a * a * rate_variance + f0 * (g0 - u0), f1 * g0, f1 * f1 * v
    c20, c21, c22 = a * c * s[4] + f2 * g0 - f0 * u2, f1 * g2, c * c * s[8] + f2 * (g2 - u2)
    c30, c31 = a * d * s[5] + f3 * g0 - f0 * u3, f1 * g3
    c32, c33 = c * d * s[9] + f3 * g2 - f2 * u3, d * d * s[10] + f3 * (g3 - u3)
    return f0, f1, f2, f3, c00, c10, c11, c20, c21, c22, c30, c31, c32, c33


@njit(forceinline=True, **_FAST)
def _chi_square(p: tuple, q: tuple, ratio: float) -> float:
    """Gaussian elimination, written out."""
    i, r2 = 1 / ratio, ratio * ratio
    x0, x1, x2, x3 = p[0] - i * q[0], p[1] - i * q[1], p[2] - ratio * q[2], p[3] - r2 * q[3]
    c00, c10, c11 = p[4] + i * i * q[4], p[5] + i * i * q[5], p[6] + i * i * q[6]
    c20, c21, c22 = p[7] + q[7], p[8] + q[8], p[9] + r2 * q[9]
    c30, c31 = p[10] + ratio * q[10], p[11] + ratio * q[11]
    c32, c33 = p[12] + r2 * ratio * q[12], p[13] + r2 * r2 * q[13]
    i0 = 1 / c00
    l1, l2, l3 = c10 * i0, c20 * i0, c30 * i0
    x1, x2, x3 = x1 - l1 * x0, x2 - l2 * x0, x3 - l3 * x0
    c21, c31, i1 = c21 - l2 * c10, c31 - l3 * c10, 1 / (c11 - l1 * c10)
    m2, m3 = c21 * i1, c31 * i1
    x2, x3 = x2 - m2 * x1, x3 - m3 * x1
    c32, i2 = c32 - l3 * c20 - m3 * c21, 1 / (c22 - l2 * c20 - m2 * c21)
    x3, c33 = x3 - c32 * i2 * x2, c33 - l3 * c30 - m3 * c31 - c32 * c32 * i2
    return x0 * x0 * i0 + x1 * x1 * i1 + x2 * x2 * i2 + x3 * x3 / c33


@njit(forceinline=True, **_FAST)
def _matched(light: tuple, heavy: tuple, cutoff: float, ratio: float) -> tuple:
    stretch = light[4] / heavy[4] * ratio**2
    return _probes(light, cutoff * min(1.0, stretch)), _probes(
        heavy, cutoff * min(1.0, 1 / stretch)
    )


@njit(**_FAST)
def _frozen(light: tuple, heavy: tuple, cutoff: float) -> tuple:
    """The probes at the minimum of the χ² whose cut-offs follow the trial mass."""
    start, stop, best = heavy[4] / light[4], 1.0, 1.0
    for _ in range(2):
        step, ratio, lowest = (stop / start) ** (1 / (GRID - 1)), start, math.inf
        for _ in range(GRID):
            p, q = _matched(light, heavy, cutoff, ratio)
            value = _chi_square(p, q, ratio)
            if value < lowest:
                lowest, best = value, ratio
            ratio *= step
        start, stop = min(best / step, start), max(best * step, stop)
    return _matched(light, heavy, cutoff, best)


@njit(**_FAST)
def _crossing(p: tuple, q: tuple, lowest: float, inside: float, outside: float) -> float:
    """Where χ² has risen by 1, by false position on its square root."""
    near, far = -1.0, math.sqrt(_chi_square(p, q, outside) - lowest) - 1
    if not far > 0:
        return outside
    for _ in range(_REFINEMENTS):
        point = inside + (outside - inside) * near / (near - far)
        depth = math.sqrt(max(_chi_square(p, q, point) - lowest, 0.0)) - 1
        if depth > 0:
            outside, far = point, depth
        else:
            inside, near = point, depth
    return inside + (outside - inside) * near / (near - far)


@njit(**_FAST)
def _interval(p: tuple, q: tuple, top: float, ratios: NDArray, values: NDArray) -> tuple:
    """The best ratio (m + m_heavy) / (m + m_light), and those of the lower and the upper mass."""
    for k in range(GRID):
        values[k] = _chi_square(p, q, ratios[k])
    best, width = ratios[np.argmin(values)], ratios[0] - ratios[1]
    for _ in range(_REFINEMENTS):
        left, right = _chi_square(p, q, best - width), _chi_square(p, q, best + width)
        curvature = left - 2 * _chi_square(p, q, best) + right
        shift = (left - right) / (2 * curvature) if curvature > 0 else 0.0
        best, width = min(max(best + width * min(max(shift, -1.0), 1.0), 1.0), top), width / 4
    lowest, first, last = _chi_square(p, q, best), 0, GRID - 1
    while ratios[first + 1] > best and values[first + 1] > lowest + 1:
        first += 1
    while ratios[last - 1] < best and values[last - 1] > lowest + 1:
        last -= 1
    lower = _crossing(p, q, lowest, best, ratios[first])
    return best, lower, _crossing(p, q, lowest, best, ratios[last])


@njit(parallel=True, **_FAST)
def chi_square_masses(
    energies: tuple, counts: tuple, mass_numbers: tuple, exposures: tuple, cutoff: float
) -> NDArray:
    """The mass and its 1σ bounds for each run. Every pair holds the lighter target first."""
    runs, block = len(counts[0]), 256
    light, heavy = mass_numbers[0] * AMU, mass_numbers[1] * AMU
    ratios = (heavy / light) ** np.linspace(1, 0, GRID)
    scale_light = exposures[0] * mass_numbers[0] ** 2 * math.sqrt(light)
    scale_heavy = exposures[1] * mass_numbers[1] ** 2 * math.sqrt(heavy)
    (x, y), (count_x, count_y), (number_x, number_y) = energies, counts, mass_numbers
    found = np.empty((runs, 3))
    for start in prange((runs + block - 1) // block):
        sums, values = np.empty((2, max(x.shape[1], y.shape[1]) + 1, 11)), np.empty(GRID)
        sums_x, sums_y = sums[0], sums[1]
        for run in range(start * block, min(runs, (start + 1) * block)):
            rate_x = _running_sums(x[run], count_x[run], number_x, sums_x)
            rate_y = _running_sums(y[run], count_y[run], number_y, sums_y)
            p, q = _frozen(
                (x[run], count_x[run], sums_x, rate_x, light, scale_light),
                (y[run], count_y[run], sums_y, rate_y, heavy, scale_heavy),
                cutoff,
            )
            for k, ratio in enumerate(_interval(p, q, heavy / light, ratios, values)):
                found[run, k] = (heavy - light) / (ratio - 1) - light
    return found
