import numpy as np
import pytest

from jaxdm import InputError
from jaxdm.likelihood.priors import (
    Dirichlet,
    Fixed,
    LogNormal,
    LogUniform,
    Normal,
    Uniform,
    as_prior,
)


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("mass", [1, 100], LogUniform(1, 100)),
        ("v0", (200, 250), Uniform(200, 250)),
        ("mass", 50, Fixed(50)),
        ("mass", np.int64(50), Fixed(50)),
        ("v0", {"kind": "normal", "mean": 220, "sigma": 10}, Normal(220, 10)),
        ("density", {"kind": "log-normal", "median": 0.4, "sigma": 0.2}, LogNormal(0.4, 0.2)),
        ("shells", {"kind": "dirichlet", "size": 6}, Dirichlet(6)),
    ],
)
def test_short_forms(name, given, expected):
    assert as_prior(name, given) == expected


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([100, 1], "lower end first"),
        ([0, 1], "above zero"),
        ([1, float("inf")], "finite"),
        (True, "must be a number"),
        ("wide", "Give a number"),
        ({"kind": "loguniform"}, "Did you mean 'log-uniform'"),
        ({"kind": "normal", "mean": 5}, "needs sigma"),
        ({"kind": "normal", "mean": 5, "sigmas": 1}, "Did you mean 'sigma'"),
    ],
)
def test_bad_priors_name_the_parameter(given, message):
    with pytest.raises(InputError, match=f"prior of mass.*{message}"):
        as_prior("mass", given)
