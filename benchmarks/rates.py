"""The time for each energy of ``jaxdm.rate`` beside wimprates. Run: python -m benchmarks.rates"""

import timeit
import warnings
from collections.abc import Callable

import numpy as np
from scipy.integrate import quad

import jaxdm
from jaxdm.physics.constants import ATOMIC_MASS_UNIT, PROTON_MASS
from jaxdm.physics.kinematics import reduced_mass
from jaxdm.physics.targets import Nucleus

ENERGIES = 100_000
BASELINE_ENERGIES = 50


def corrected_wimprates(
    wimp: jaxdm.Wimp,
) -> tuple[Callable[..., np.ndarray], jaxdm.Target, jaxdm.Halo]:
    """wimprates' xenon spectrum in jaxdm's conventions, with the target and halo that it assumes.

    Its speed distribution does not integrate to 1, and its nucleon weighs 1 amu.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it announces its defaults on import
        import numericalunits as units
        import wimprates

    speed, density = units.km / units.s, units.GeV / units.c0**2 / units.cm**3
    model = wimprates.StandardHaloModel()
    v_earth = wimprates.v_earth(None, model.v_0) / speed
    halo = jaxdm.StandardHalo(
        model.v_0 / speed, v_earth, model.v_esc / speed, model.rho_dm / density
    )
    area = quad(lambda v: model.velocity_dist(v * speed, None) * speed, 0, halo.max_speed)[0]
    nucleon = reduced_mass(wimp.mass, ATOMIC_MASS_UNIT) / reduced_mass(wimp.mass, PROTON_MASS)
    unit = 1 / (units.kg * units.day * units.keV)

    def spectrum(energies: np.ndarray, **quad_options: float) -> np.ndarray:
        mass, cross_section = wimp.mass * units.GeV / units.c0**2, wimp.cross_section * units.cm**2
        rates = wimprates.rate_elastic(energies * units.keV, mass, cross_section, **quad_options)
        return rates / unit * nucleon**2 / area

    mean_nucleus = Nucleus("Xe", wimprates.ATOMIC_WEIGHT["Xe"], 1.0)
    return spectrum, jaxdm.Target("mean Xe", (mean_nucleus,)), halo


def _best_time(function: Callable[[], object], repeats: int) -> float:
    return min(timeit.repeat(function, number=1, repeat=repeats))


def measure() -> list[tuple[str, float, str]]:
    wimp = jaxdm.Wimp(100.0, 1e-45)
    baseline, target, halo = corrected_wimprates(wimp)
    few, many = np.linspace(1, 80, BASELINE_ENERGIES), np.linspace(1, 80, ENERGIES)
    np.testing.assert_allclose(jaxdm.rate(few, wimp, target, halo), baseline(few), rtol=1e-3)
    theirs = _best_time(lambda: baseline(few), 3) / few.size
    ours = _best_time(lambda: np.asarray(jaxdm.rate(many, wimp, target, halo)), 30) / many.size
    detail = (
        f"{ours * 1e9:.0f} ns against {theirs * 1e3:.1f} ms for each energy, one xenon nucleus, "
        f"{ENERGIES:,} energies a call"
    )
    return [("rate against wimprates", theirs / ours, detail)]


if __name__ == "__main__":
    for what, ratio, detail in measure():
        print(f"{what}: {ratio:,.0f} times as fast ({detail})")
