import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import jaxdm
from jaxdm import Dataset, Detector, InputError, JaxdmWarning, Status, Wimp, upper_limits
from jaxdm.limits import search
from jaxdm.limits.max_gap import max_gap_limit

DETECTOR = Detector("Ge76", 1000, (10, 100))
EVENTS = [11.0, 14.5, 14.5, 30.0, 71.0]
METHODS = ["max-gap", "poisson"]


def signal_between(edges, mass, halo=None):
    """Events for 1 cm² between neighbouring edges, straight from the rate."""
    energies = np.linspace(edges[:-1], edges[1:], 401)
    rates = jaxdm.rate(energies, Wimp(mass, 1.0), "Ge76", halo)
    return 1000 * integrate.trapezoid(np.asarray(rates), energies, axis=0)


def limit(datasets, mass=50, **options):
    return upper_limits(datasets, mass, **options).cross_section[0]


@pytest.mark.parametrize("method", METHODS)
def test_an_empty_run(method):
    halo = jaxdm.StandardHalo(200, density=0.6)
    expected = math.log(20) / signal_between([10, 100], 50, halo)[0]
    found = limit(Dataset(DETECTOR, []), method=method, confidence=0.95, halo=halo)
    assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("mass", [12, 50, 1000])
def test_the_gap_is_measured_in_expected_events(mass):
    gaps = signal_between([10, *EVENTS, 100], mass)
    expected = max_gap_limit(gaps.max() / gaps.sum(), 0.9) / gaps.sum()
    assert_allclose(limit(Dataset(DETECTOR, EVENTS), mass), expected, rtol=2e-4)


def test_gaps_across_chunks(monkeypatch):
    monkeypatch.setattr(search, "_CHUNKS", (16, 16))
    events = np.r_[np.linspace(10.1, 12, 15), np.linspace(15, 99, 200)]
    gaps = signal_between([10, *events, 100], 50)
    assert gaps.argmax() == 15
    expected = max_gap_limit(gaps.max() / gaps.sum(), 0.9) / gaps.sum()
    assert_allclose(limit(Dataset(DETECTOR, events)), expected, rtol=1e-4)


def test_gaps_made_by_rounding_are_flagged():
    with pytest.warns(JaxdmWarning, match="rounded"):
        limit(Dataset(DETECTOR, np.linspace(10, 100, 500).round()))


def test_only_counting_subtracts_a_declared_background():
    plain = Dataset(DETECTOR, [*EVENTS, 5.0, 200.0])
    declared = Dataset(DETECTOR.replace(background=jaxdm.ConstantBackground(events=2)), EVENTS)
    assert limit(declared) == limit(plain)
    per_cm2 = signal_between([10, 100], 50)[0]
    assert_allclose(limit(plain, method="poisson") * per_cm2, 9.27, rtol=1e-3)
    signal = limit(declared, method="poisson") * per_cm2
    assert_allclose(stats.poisson.cdf(5, signal + 2) / stats.poisson.cdf(5, 2), 0.1, rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_splitting_a_run_changes_nothing(method):
    def run(exposure, window, events, background):
        declared = jaxdm.ConstantBackground(events=background)
        return Dataset(Detector("Ge76", exposure, window, background=declared), events)

    whole = limit(run(1000, (10, 100), EVENTS, 2), method=method)
    in_time = {
        "a": run(300, (10, 100), EVENTS[::2], 0.6),
        "b": run(700, (10, 100), EVENTS[1::2], 1.4),
    }
    in_energy = [run(1000, (20, 100), EVENTS[3:], 1), run(1000, (10, 20), EVENTS[:3], 1)]
    assert_allclose([limit(runs, method=method) for runs in (in_time, in_energy)], whole, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_run_that_cannot_see_a_mass_does_not_spoil_its_limit(method):
    seeing, blind = Dataset(DETECTOR, EVENTS), Dataset(DETECTOR.replace(window=(60, 100)), [65.0])
    assert limit([blind, seeing], 15, method=method) == limit(seeing, 15, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_a_mass_out_of_reach_has_no_limit_and_says_so(method):
    with pytest.warns(JaxdmWarning, match="No limit from 1 to 3 GeV"):
        limits = upper_limits(Dataset(DETECTOR, EVENTS), [3, 50, 1], method=method)
    assert_array_equal(np.isnan(limits.cross_section), [True, False, True])
    assert_array_equal(limits.status, [Status.OUT_OF_REACH, Status.OK, Status.OUT_OF_REACH])


def test_a_limit_from_the_resolutions_far_tail_is_flagged():
    end_point = jaxdm.max_energy(jaxdm.StandardHalo().max_speed, 5, 76 * 0.9315)
    detector = Detector("Ge76", 1000, (end_point + 0.9, 100), resolution=0.3)
    with pytest.warns(JaxdmWarning, match="at 5 GeV rests on"):
        assert np.isfinite(limit(Dataset(detector, []), 5))


def test_default_masses_start_where_the_window_is_reached():
    limits = upper_limits(Dataset(DETECTOR, EVENTS))
    # 10 keV on Ge76 at 794.6 km/s takes a reduced mass of 7.10 GeV, so a WIMP of 7.89 GeV.
    assert 7.89 < limits.masses[0] < 7.89 * 10 ** (1 / 12)
    assert limits.masses[-1] == 1000
    assert np.isfinite(limits.cross_section).all()


def test_a_signal_that_is_not_finite_is_no_limit():
    detector = DETECTOR.replace(form_factor=lambda energy, _: jnp.sqrt(50 - energy))
    with pytest.raises(InputError, match="not finite"):
        limit(Dataset(detector, EVENTS), 1000)


def test_expected_data_are_counted_by_their_weights():
    detector = Detector("Ge76", 1e3, (2, 40), background=jaxdm.ConstantBackground(events=2))
    expected = jaxdm.expected_dataset(detector, Wimp(50, 0))
    assert_allclose(limit(expected, method="poisson"), 8.62e-45, rtol=1e-3)
    half = jaxdm.spectrum_dataset(DETECTOR, lambda energies: 0 * energies + 3.5 / 90)
    # The Poisson tail at 3.5 events is the incomplete gamma function's.
    signal = upper_limits(half, 50, method="poisson").signal_events
    assert_allclose(signal, stats.gamma(4.5).ppf(0.9), rtol=1e-3)


@pytest.mark.parametrize("method", ["max-gap", "optimum-interval"])
def test_gaps_need_single_events(method):
    run = Dataset(DETECTOR, EVENTS)
    doubled = Dataset.from_arrays(DETECTOR, run.energies, 2 * run.weights)
    for weighted in (jaxdm.expected_dataset(DETECTOR, Wimp(50, 1e-43)), doubled):
        with pytest.raises(InputError, match='"poisson" and "profile" take weights'):
            limit(weighted, method=method)
    with pytest.raises(InputError, match=r'binned.*"poisson" and "profile"'):
        limit(run.to_bins([10, 20, 100]), method=method)


def test_counting_takes_bins_and_subtracts_all_but_free_backgrounds():
    parts = [
        jaxdm.ConstantBackground(events=1.5, name="flat"),
        jaxdm.ExponentialBackground(events=0.5, name="neutrons"),
        jaxdm.LineBackground(30, 1, events=40, uncertainty="free", name="line"),
    ]
    binned = Dataset.binned(DETECTOR.replace(background=parts), [10, 20, 100], [3, 2])
    (signal,) = upper_limits(binned, 50, method="poisson").signal_events
    assert_allclose(stats.poisson.cdf(5, signal + 2) / stats.poisson.cdf(5, 2), 0.1, rtol=1e-9)


def test_far_fewer_events_than_declared_are_flagged():
    detector = DETECTOR.replace(background=jaxdm.ConstantBackground(events=50))
    with pytest.warns(JaxdmWarning, match="5 events of Ge76 are far fewer"):
        limit(Dataset(detector, EVENTS), method="poisson")
    loose = DETECTOR.replace(background=jaxdm.ConstantBackground(events=50, uncertainty=0.5))
    assert np.isfinite(limit(Dataset(loose, EVENTS), method="poisson"))


def test_an_analysis_file_brings_its_halo_and_interaction(tmp_path):
    (tmp_path / "run.toml").write_text(
        "halo = { density = 0.6 }\n"
        'interaction = { kind = "spin-independent", proton = 2, neutron = 2 }\n'
        '[[dataset]]\ntarget = "Ge76"\nexposure = 1000\nwindow = [10, 100]\nevents = []\n'
    )
    analysis, plain = jaxdm.read_analysis(tmp_path / "run.toml"), limit(Dataset(DETECTOR, []))
    assert_allclose(limit(analysis), plain / 8, rtol=1e-9)
    assert_allclose(jaxdm.sensitivity(analysis, 50, method="poisson").median, plain / 8, rtol=1e-9)


@pytest.mark.parametrize("method", [*METHODS, "optimum-interval"])
@pytest.mark.parametrize(("exposure", "window"), [(1000, (10, 100)), (20, (2, 30))])
def test_a_background_rich_data_set_that_spoils_a_clean_one_is_flagged(method, exposure, window):
    rich = Dataset(Detector("Ge76", exposure, window), np.linspace(*window, 300)[1:-1])
    with pytest.warns(JaxdmWarning, match="times weaker than that of clean alone"):
        limit({"clean": Dataset(DETECTOR, []), "rich": rich}, method=method)


@pytest.mark.parametrize("method", [*METHODS, "optimum-interval"])
def test_a_batch_gives_each_runs_own_limits(method):
    runs = [EVENTS, [], np.linspace(11, 60, 40), [99.0]]
    shared = Dataset(DETECTOR.replace(exposure=500), [20.0, 21.0])
    batch = upper_limits(Dataset.stack(DETECTOR, runs), shared, [20, 200], method=method)
    assert (len(batch), batch.cross_section.shape) == (4, (4, 2))
    assert list(batch.to_pandas()["run"]) == [0, 0, 1, 1, 2, 2, 3, 3]
    for found, events in zip(batch, runs, strict=True):
        with warnings.catch_warnings(action="ignore"):  # one of the two may be better alone
            alone = upper_limits([Dataset(DETECTOR, events), shared], [20, 200], method=method)
        assert_allclose(found.cross_section, alone.cross_section, rtol=1e-6)


def test_the_limit_is_on_the_interaction_that_is_asked_for():
    detector, spin = Detector("Ge73", 1000, (10, 100)), jaxdm.SpinDependent(0, 1)
    limits = upper_limits(Dataset(detector, []), 50, interaction=spin)
    energies = np.linspace(10, 100, 2001)
    rates = jaxdm.rate(energies, Wimp(50, limits.cross_section[0], spin), "Ge73")
    assert_allclose(1000 * integrate.trapezoid(rates, energies), math.log(10), rtol=1e-4)
    assert str(spin) in repr(limits)
    assert f"{limits.cross_section[0]:.4g}" in repr(limits)
    assert list(limits.to_pandas()["interaction"]) == [str(spin)]
    with pytest.raises(InputError, match="No nucleus of Ge76 feels"):
        upper_limits(RUN, 50, interaction=spin)


@pytest.mark.parametrize(
    "traced",
    [
        lambda: jax.jit(lambda run: limit(run))(RUN),
        lambda: jax.jit(lambda: limit(RUN))(),
        lambda: jax.grad(lambda mass: limit(RUN, mass))(50.0),
        lambda: jax.vmap(lambda level: limit(RUN, confidence=level))(jnp.array([0.9])),
        lambda: jax.grad(lambda v0: limit(RUN, halo=jaxdm.StandardHalo(v0)))(220.0),
        lambda: jax.jit(jaxdm.sensitivity)(DETECTOR),
        lambda: jax.jit(jaxdm.significance)(RUN),
    ],
)
def test_tracing_is_refused_with_a_remedy(traced):
    with pytest.raises(InputError, match=r"inside jit, vmap or grad.*batch"):
        traced()


def test_a_run_that_jit_marked_as_bad_is_refused():
    run = jax.jit(lambda energies: Dataset(DETECTOR, energies))(jnp.array([20.0, -1.0]))
    with pytest.raises(InputError, match="invalid weights"):
        limit(run)


RUN = Dataset(DETECTOR, EVENTS)


@pytest.mark.parametrize(
    ("datasets", "options", "message"),
    [
        (RUN, {"masses": [10, -1]}, "above zero"),
        (RUN, {"masses": []}, "one or more"),
        (RUN, {"confidence": 90}, "90% is 0.9"),
        (RUN, {"confidence": 0.1}, "0.5 or more"),
        (RUN, {"method": "maxgap"}, "Did you mean 'max-gap'"),
        (RUN, {"asymptotic": True}, 'Only the method "profile"'),
        (RUN, {"method": "profile", "toys": 50}, "at least 100 toys"),
        (RUN, {"method": "profile", "power_constraint": 0.84}, "0.5 at the most"),
        (RUN, {"method": "profile", "seed": -1}, "whole number"),
        (
            Dataset.binned(
                DETECTOR.replace(background=jaxdm.ConstantBackground(events=1e9)), [10, 100], [1e9]
            ),
            {"method": "poisson"},
            'Use the method "profile"',
        ),
        ([], {}, "At least one data set"),
        ([RUN, RUN], {}, "given twice"),
        ([Dataset.stack(DETECTOR, [EVENTS] * n) for n in (2, 3)], {}, "different sizes"),
        (DETECTOR, {}, "Expected a jaxdm.Dataset"),
    ],
)
def test_bad_arguments(datasets, options, message):
    with pytest.raises(InputError, match=message):
        upper_limits(datasets, **options)
