import math

import jax.numpy as jnp
import numpy as np
import pytest

from jaxdm import ConstantBackground, Detector, InputError, Resolution
from jaxdm.experiment.efficiency import blind_energy


def detector(**changes):
    return Detector(**{"target": "Ge76", "exposure": 1, "window": (5, 100), **changes})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"exposure": 0}, "exposure"),
        ({"exposure": -1}, "exposure"),
        ({"exposure": math.inf}, "exposure"),
        ({"window": (5, 5)}, "empty"),
        ({"window": (100, 5)}, "reversed"),
        ({"window": (math.nan, 5)}, "lower edge"),
        ({"target": "Ge760"}, "Unknown isotope"),
        ({"first_bin": 0}, "first_bin"),
        ({"first_bin": "auto"}, "adaptive"),
        ({"efficiency": 0}, "above zero"),
        ({"efficiency": 80}, "20% is 0.2"),
        ({"efficiency": "efficiency.csv"}, "read_efficiency"),
        ({"efficiency": [[5, 50, 100], [0.1, 0.2, 0.3]]}, "TabulatedEfficiency"),
        ({"efficiency": [[5, 0.5], [50, 0.5]]}, "covers 5 to 50 keV"),
        ({"efficiency": [[10, 0.5], [100, 0.5]]}, "covers 10 to 100 keV"),
        ({"efficiency": [[5000, 0], [100000, 0.5]]}, "look like eV"),
        ({"efficiency": {"Si": 0.5}}, "for each of Ge"),
        ({"resolution": -0.1}, "resolution"),
        ({"resolution": lambda energy: 1 - energy}, "not negative"),
        ({"resolution": math.sqrt}, "jax.numpy"),
    ],
)
def test_bad_detectors(changes, message):
    with pytest.raises(InputError, match=message):
        detector(**changes)


def test_a_resolution_of_zero_is_perfect():
    assert detector(resolution=0).resolution is None
    assert detector(resolution=Resolution()).resolution is None


def test_the_terms_of_a_resolution_add_in_quadrature():
    resolution = Resolution(1, 1, 0.5, function=lambda energy: jnp.full_like(energy, 4))
    assert resolution(4.0) == pytest.approx(5)


def test_replace_checks_again_and_keeps_the_rest():
    original = detector(efficiency=0.5, background=ConstantBackground(events=2))
    changed = original.replace(exposure=7)
    assert (changed.exposure, changed.efficiency.value, changed.background.events) == (7, 0.5, 2)
    with pytest.raises(InputError, match="exposure"):
        original.replace(exposure=-1)
    with pytest.raises(InputError, match="old window"):
        original.replace(window=(0, 50))


@pytest.mark.parametrize(
    ("rows", "blind"),
    [
        ([[0, 0], [7, 0], [9, 1], [100, 1]], 7),
        ([[0, 0], [9, 1], [100, 1]], None),
        ([[5, 1], [60, 0]], 60),
        ([[5, 0], [5, 1], [100, 1], [100, 0]], None),
    ],
)
def test_where_an_efficiency_is_blind(rows, blind):
    assert blind_energy(detector(efficiency=np.array(rows)).efficiency, (5, 100)) == blind
