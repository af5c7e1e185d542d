import pickle
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.integrate import cumulative_trapezoid

import jaxdm
from jaxdm import InputError
from jaxdm.io.model_files import read_model
from jaxdm.likelihood.best_fits import best_fit
from jaxdm.likelihood.models import MODELS, ShellHalo, model_from_source, slowest_visible_speed
from jaxdm.likelihood.problem import make_problem

FOLDER = Path(__file__).parents[2] / "models"
WIMP = jaxdm.Wimp(40.0, 1e-44)

# With one target, another mass fits nearly as well when more of the spectrum's shape is free.
second_solution = pytest.mark.filterwarnings("ignore:.*separate ranges")


def noise_free(target, halo, window=(0, 100), events=2000, background=None):
    """Weighted events at the nodes of a quadrature, whose best fit is the truth."""
    detector = jaxdm.Detector(target, 1.0, window, background=background)
    detector = detector.replace(exposure=jaxdm.exposure_for(events, detector, WIMP, halo))
    nodes, weights = np.polynomial.legendre.leggauss(160)
    half = (window[1] - window[0]) / 2
    energies = window[0] + half * (nodes + 1)
    rates = jaxdm.recorded_rate(energies, detector, WIMP, halo)
    if background is not None:
        rates += detector.background.rate(energies)
    return jaxdm.Dataset.from_arrays(detector, energies, half * weights * np.asarray(rates))


def assert_recovers(parameters, rtol, **truth):
    for name, value in truth.items():
        assert parameters[name] == pytest.approx(value, rel=rtol, abs=0), name


@pytest.mark.parametrize("slowest", [0.0, 250.0])
def test_shells_are_normalised_and_eta_is_their_integral(slowest):
    halo = ShellHalo(np.array([0.1, 0.4, 0.2, 0.3]), slowest, 800.0, 0.3)
    speeds = np.linspace(max(slowest, 1e-9), 900, 20001)
    density = np.asarray(halo.speed_distribution(speeds))
    assert np.trapezoid(density, speeds) == pytest.approx(1, abs=1e-6)
    below = cumulative_trapezoid(density / speeds, speeds, initial=0)
    np.testing.assert_allclose(halo.eta(speeds), below[-1] - below, rtol=0, atol=1e-6 * below[-1])


def test_free_halo_finds_the_mass_and_the_visible_cross_section_in_a_wrong_halo():
    halo = jaxdm.StandardHalo(v0=190, v_earth=200)
    datasets = [noise_free(target, halo, (5, 100)) for target in ("Si28", "Ge76")]
    result = jaxdm.fit(*datasets, model="free-halo", priors={"mass": (10, 200)}, sample=False)
    speeds = np.linspace(slowest_visible_speed([d.detector for d in datasets], 40.0), 800, 2001)
    visible = np.trapezoid(halo.speed_distribution(speeds), speeds)
    assert visible < 0.95
    assert_recovers(result.parameters, 0.03, mass=40, cross_section=1e-44 * visible)


def test_free_halo_favours_no_mass():
    """Shells up to a fixed speed would put the median a quarter too low."""
    wimp, runs = jaxdm.Wimp(50.0, 1e-44), 96
    toys = [
        jaxdm.simulate(jaxdm.Detector(target, exposure, (0, 100)), wimp, seed=0, runs=runs)
        for target, exposure in (("Si28", 5.1e4), ("Ge76", 9e3))
    ]
    below = np.mean(best_fit(*toys, model="free-halo").mass.value < 50)
    assert abs(below - 0.5) < 3 * np.sqrt(0.25 / runs)


def test_uncertain_halo_adds_the_densitys_error_in_quadrature():
    halo = jaxdm.StandardHalo()
    run = noise_free("Ge76", halo, events=400)
    priors = {"mass": 40, "v0": halo.v0, "v_escape": halo.v_escape}
    found = best_fit(run, model="uncertain-halo", priors=priors).cross_section
    assert found.value == pytest.approx(1e-44, rel=2e-3, abs=0)
    assert np.log(found.upper / found.lower) / 2 == pytest.approx(np.hypot(0.3, 0.05), rel=2e-3)


def test_uncertain_halo_follows_v0_with_the_earth():
    run = noise_free("Ge76", jaxdm.StandardHalo(v0=200, v_earth=212.6))
    priors = {"mass": 40, "v0": (150, 300)}
    result = jaxdm.fit(run, model="uncertain-halo", priors=priors, sample=False)
    assert_recovers(result.parameters, 3e-3, v0=200, v_earth=212.6, v_escape=544, density=0.3)


@second_solution
def test_stream_model_finds_a_stream_far_from_its_start():
    run = noise_free("Ge76", jaxdm.halo_with_stream(0.15, 580.0))
    model = read_model(FOLDER / "stream.py")
    result = jaxdm.fit(run, model=model, priors={"mass": (25, 60)}, sample=False)
    assert_recovers(result.parameters, 0.01, mass=40, stream_share=0.15, stream_speed=580)


def test_stream_models_bounds_settle_where_noise_gives_several_valleys():
    nominal = noise_free("Ge76", None, events=50).detector
    batch = jaxdm.simulate(nominal, WIMP, seed=0, runs=8, capacity=160)
    model = read_model(FOLDER / "stream.py")
    found, plain = (
        best_fit(batch, model=model, priors={"mass": (25, 60), "stream_share": (0, top)})
        for top in (0.5, 1e-6)
    )
    assert "not_converged" not in found.mass.status_name
    assert np.all(found.log_likelihood > plain.log_likelihood - 1e-3)


@second_solution
def test_slope_model_finds_the_slope():
    background = jaxdm.ExponentialBackground(60.0, events=500, uncertainty=0.2)
    run = noise_free("Ge76", None, background=background)
    declared = run.detector.replace(
        background=jaxdm.ConstantBackground(events=500, uncertainty=0.2)
    )
    model = read_model(FOLDER / "unknown_slope.py")
    result = jaxdm.fit(
        run.with_detector(declared), model=model, priors={"mass": (20, 80)}, sample=False
    )
    assert_recovers(result.parameters, 5e-3, mass=40, scale_Ge76=60, background_Ge76=500)


def test_a_plain_numpyro_model_is_profiled_without_its_priors_shape(germanium):
    def plain(datasets, halo, priors):
        mass = numpyro.sample("mass", dist.LogNormal(np.log(5.0), 0.1))
        wimp = jaxdm.Wimp(mass, numpyro.sample("cross_section", dist.Uniform(0.0, 1e-38)))
        events = numpyro.sample("events", dist.Normal(8.0, 2.4))
        (run,) = datasets.values()
        rates = jaxdm.recorded_rate(run.energies, run.detector, wimp, halo)
        rates += events / 8 * run.detector.background.rate(run.energies)
        total = events + jaxdm.expected_counts(run.detector, wimp, halo, cells=16)
        numpyro.factor("likelihood", run.weights @ jnp.log(rates) - total)

    run = germanium()
    result, expected = jaxdm.fit(run, model=plain, sample=False), best_fit(run)
    assert result.priors["mass"] == "LogNormal, set in the model"
    for name in ("mass", "cross_section"):
        found, wanted = getattr(result.best_fit, name), getattr(expected, name)
        np.testing.assert_allclose([found.lower, found.upper], [wanted.lower, wanted.upper], 2e-3)


def test_models_in_two_threads_do_not_see_each_others_sites():
    both_inside = threading.Barrier(2)
    run = jaxdm.Dataset(jaxdm.Detector("Ge76", 1.0, (0, 100)), [])

    def parameters(own):
        def model(datasets, halo, priors):
            with suppress(threading.BrokenBarrierError):
                both_inside.wait(timeout=1)
            for name in ("mass", "cross_section", own):
                numpyro.sample(name, dist.Uniform(1.0, 2.0))

        return list(make_problem([run], model, None, None, "declared").priors)

    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(parameters, "ab"))
    assert found == [["mass", "cross_section", "a"], ["mass", "cross_section", "b"]]


def test_models_survive_pickling_without_their_file(tmp_path):
    path = shutil.copy(FOLDER / "stream.py", tmp_path)
    pickled = pickle.dumps(read_model(path))
    Path(path).unlink()
    model_from_source.cache_clear()
    assert "stream_speed" in pickle.loads(pickled).default_priors({}, None)
    assert [pickle.loads(pickle.dumps(model)) for model in MODELS.values()] == [*MODELS.values()]


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def model(:", "SyntaxError"),
        ("x = 1", "must define a function model"),
        ("\nimport no_such_module", "line 2: ModuleNotFoundError"),
        ("def model(datasets, halo, priors):\n    return typo", "line 2: NameError"),
        ("def model(datasets):\n    pass", "TypeError.*model\\(datasets, halo, priors\\)"),
        ("def model(datasets, halo, priors):\n    pass", "'mass' as a sampled parameter"),
    ],
)
def test_faulty_model_files_get_a_clear_error(tmp_path, germanium, code, message):
    (path := tmp_path / "faulty.py").write_text(code)
    with pytest.raises(InputError, match=message):
        best_fit(germanium(), model=read_model(path))
