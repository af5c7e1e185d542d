"""Efficiencies, backgrounds and halos: several in a file, in bins, or something else altogether."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdm
from jaxdm import InputError, JaxdmWarning, read_background, read_efficiency, read_halo

PLAIN = [[2, 4, 6, 10, 20, 50], [0.05, 0.4, 0.7, 0.8, 0.8, 0.6]]
SPEEDS = np.arange(0, 801, 10.0)


def corners(curve):
    return np.array([curve.table.x, curve.table.y])


def table(header, *columns):
    rows = (",".join(f"{x:.8g}" for x in row) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows]).lstrip()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("plain.csv", {}),
        ("digitizer.csv", {"value_column": "all cuts"}),
        ("digitizer.csv", {"column": 1, "value_column": 2}),
        ("hepdata-two-blocks.csv", {"value_column": "all cuts"}),
        ("hepdata-two-blocks.csv", {"value_column": 1}),
        ("hepdata.yaml", {}),
        ("hepdata.yaml", {"value_column": "efficiency"}),
    ],
)
def test_one_curve_in_many_files(samples, name, options):
    assert_array_equal(corners(read_efficiency(samples / "curves" / name, **options)), PLAIN)


@pytest.mark.parametrize(("name", "rows"), [("digitizer.csv", 4), ("hepdata-two-blocks.csv", 6)])
def test_a_file_of_several_curves_lists_them(samples, name, rows):
    path = samples / "curves" / name
    for choice in (None, "veto"):
        with pytest.raises(InputError, match=r"'all cuts'.*'trigger'"):
            read_efficiency(path, value_column=choice)
    trigger = read_efficiency(path, value_column="Trigger").table.y
    assert_array_equal(trigger, [0.2, 0.8, 0.95, 1, 1, 1][:rows])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("a;;b;\nX;Y;X;Y\n1;0,5;2;0,1\n3;0,5;4;0,2\n;;6;0,3\n", {}),
        ('Fig. 2\n"a","","b",""\n"X", "Y", "X", "Y",\n1,1,2,0.1\n3,1,4,0.2\n,,6,0.3\n', {}),
        ("x,a\n1,0.5\n3,0.5\n\nx,b\n2,0.1\n4,0.2\n6,0.3\n", {}),
        ("E1,a,E2,b\n1,0.5,2,0.1\n3,0.5,4,0.2\n5,0.5,6,0.3\n7,0.5,,\n", {"column": "E2"}),
        (
            "independent_variables:\n"
            "- {header: {name: E}, values: [value: 2, value: 4, value: 6]}\n"
            "dependent_variables:\n"
            "- {header: {name: a}, values: [value: 1, value: 1, value: 1]}\n"
            "- {header: {name: b, units: '%'}, values: [value: 10, value: 20, value: 30]}\n",
            {},
        ),
    ],
)
def test_the_second_of_two_curves(saved, text, options):
    efficiency = read_efficiency(saved(text), value_column="b", **options)
    assert_allclose(corners(efficiency), [[2, 4, 6], [0.1, 0.2, 0.3]], rtol=1e-14)
    with pytest.raises(InputError, match="column"):
        read_efficiency(saved(text))


def test_a_curve_in_two_files(samples):
    energies, values = samples / "curves" / "energies.dat", samples / "curves" / "efficiencies.dat"
    assert_array_equal(corners(read_efficiency(energies, value_file=values)), PLAIN)
    with pytest.raises(InputError, match="option value_file"):
        read_efficiency(energies)


def test_an_efficiency_in_bins_is_a_step_function(samples, saved):
    unnamed = saved("20 50 0.7\n6 20 0.8\n2 6 0.4\n")
    for path in (samples / "curves" / "edges-only.csv", unnamed):
        values = read_efficiency(path)(np.array([2, 5.99, 6.01, 19.9, 20.1, 50]))
        assert_array_equal(values, [0.4, 0.4, 0.8, 0.8, 0.7, 0.7])


@pytest.mark.parametrize(
    "text",
    [
        "E,eff,eff_low,eff_high\n2,0.1,0.05,0.15\n4,0.2,0.15,0.25\n6,0.3,0.25,0.35\n",
        "E,E_low,E_high,eff\n2,1.9,2.1,0.1\n4,3.9,4.1,0.2\n6,5.9,6.1,0.3\n",
    ],
)
def test_error_bands_are_no_bins(saved, text):
    assert_array_equal(corners(read_efficiency(saved(text))), [[2, 4, 6], [0.1, 0.2, 0.3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 0.1\n3 0.3\n5 0.4\n7 0.4\n\n2 0.6\n4 0.9\n6 1\n8 1\n", "line 6: .* second curve"),
        ("a,,b,\nX,Y,X,Y\n1,0.1,1,0.1\n,,2,0.2\n3,0.3,3,0.3\n", "any of the columns"),
        ("E,eff\n1,0.1\n,,5\n3,0.3\n", "line 3"),
        ("mass [GeV],sigma\n5,1e-40\n50,1e-44\n", "does not look like the energy"),
        ("5 1e-40\n50 1e-44\n", "no efficiency"),
        ("cS1,acceptance\n3,0.1\n70,0.9\n", "does not look like the energy"),
        ("E,rejection\n3,0.9\n70,0.99\n", "does not look like the efficiency"),
        ("E,L_eff\n3,0.1\n70,0.2\n", "does not look like the efficiency"),
        ("E,quenching factor\n3,0.1\n70,0.3\n", "does not look like the efficiency"),
        ("E,effective exposure (kg day)\n3,10\n70,54\n", "does not look like the efficiency"),
    ],
)
def test_curves_that_are_no_efficiency(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_efficiency(saved(text))


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("time,eff", "'time' is read as the energy"),
        ("E,eff error", "'eff error' is read as the efficiency"),
        ("E,eff [%]", "reaches only 0.7%"),
    ],
)
def test_efficiencies_that_may_be_something_else(saved, header, message):
    with pytest.warns(JaxdmWarning, match=message):
        read_efficiency(saved(table(header, [1, 2], [0.5, 0.7])))


LOW, HIGH = np.array([2, 3, 4, 6, 8, 12, 20]), np.array([3, 4, 6, 8, 12, 20, 40])
CENTRES, WIDTHS = (LOW + HIGH) / 2, HIGH - LOW


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (table("E,low [keV],high [keV],counts", CENTRES, LOW, HIGH, 5 * WIDTHS), {}),
        (table("Emin [eV],Emax [eV],Events / bin", 1e3 * LOW, 1e3 * HIGH, WIDTHS / 7), {}),
        (table("energy,width,N", CENTRES, WIDTHS, 5 * WIDTHS), {}),
        (table("energy,dE,counts", CENTRES, WIDTHS / 2, 5 * WIDTHS), {}),
        (table("E_low,E_high,counts/keV", LOW, HIGH, [5] * 7), {}),
        (table("E,E LOW,E HIGH,rate [dru]", CENTRES, LOW, HIGH, [5] * 7), {}),
        (table("", LOW, HIGH, WIDTHS), {"value_unit": "per bin"}),
        (table("E,counts", [2, 3, 40], [5] * 3), {"value_unit": "per keV"}),
        (table("E,counts", np.arange(3, 40, 2), [5] * 19), {}),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_a_flat_background_stays_flat_in_any_bins(saved, text, options):
    background = read_background(saved(text), events=38, **options)
    energies = np.array([2.1, 3.5, 11, 39.9])
    assert_allclose(background.rate(energies), 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("energy [keV],counts", CENTRES, 5 * WIDTHS), "need the widths"),
        (table("", LOW, HIGH, WIDTHS), "counts or a density"),
        (table("E_low,E_high,rate", LOW, HIGH, WIDTHS), "counts or a density"),
        (table("E,dN/dlogE", CENTRES, CENTRES), "does not look like the background"),
        (table("E,integrated rate", CENTRES, 40 - CENTRES), "does not look like the background"),
        (table("E,efficiency", CENTRES, WIDTHS / 20), "does not look like the background"),
        (table("E,intensity", CENTRES, WIDTHS), "does not look like the background"),
        (table("threshold [keV],rate", CENTRES, 40 - CENTRES), "does not look like the energy"),
        (table("E,log10(rate)", CENTRES, WIDTHS), "logarithms"),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_backgrounds_that_could_mean_two_things(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_background(saved(text), events=1)


def test_nameless_whole_numbers_at_uneven_energies_may_be_counts(saved):
    with pytest.warns(JaxdmWarning, match="not as counts"):
        read_background(saved(table("", CENTRES, 5 * WIDTHS)), events=1)


def test_a_background_in_uneven_bins_gives_no_wimp(samples):
    # These events follow the flat background exactly, so they look like the centres of bins.
    with pytest.warns(jaxdm.JaxdmWarning, match="evenly spaced"):
        analysis = jaxdm.read_analysis(samples / "uneven-bins" / "analysis.toml")
    assert jaxdm.best_fit(*analysis.datasets.values()).mass.status == jaxdm.Status.NO_SIGNAL


def maxwellian(speeds):
    """f₁ and η of a Maxwellian at rest with v0 = 220 km/s, in closed form."""
    gaussian = np.exp(-((speeds / 220) ** 2)) / np.sqrt(np.pi) / 220
    return 4 * (speeds / 220) ** 2 * gaussian, 2 * gaussian


F1, ETA = maxwellian(SPEEDS)
EDGES = np.r_[0:400:10, 400:801:20.0]
SHARES = maxwellian((EDGES[1:] + EDGES[:-1]) / 2)[0] * np.diff(EDGES)


@pytest.mark.parametrize(
    "text",
    [
        table("", SPEEDS, F1),
        table("v [km/s],f(v) [s/km]", SPEEDS, 1e3 * F1),
        table("speed (m/s),f1", 1e3 * SPEEDS, F1),
        table("v,f", SPEEDS, F1 + 0.002 * F1.max() * (SPEEDS == 0)),
        table("v_low,v_high,counts", EDGES[:-1], EDGES[1:], SHARES),
        table("vmin,eta", SPEEDS, ETA),
        table("$v_{\\rm min}$ [km/s],$\\eta$ [s/km]", SPEEDS[2:], ETA[2:]),
        table("v,mean inverse speed", SPEEDS, ETA),
        table("v_min,y", SPEEDS, ETA),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_one_halo_in_many_tables(saved, text):
    halo, speeds = read_halo(saved(text), density=0.4), np.array([50.0, 200, 400])
    assert halo.density == 0.4
    assert_allclose(halo.eta(speeds), maxwellian(speeds)[1], rtol=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("", SPEEDS[5:], ETA[5:]), "η"),
        (table("v,f(v)", SPEEDS[1:], ETA[1:]), "4πv²"),
        (table("vmin,eta", SPEEDS, 3e5 * ETA), "η.* must be 1"),
        (table("vmin,eta", SPEEDS[20:], ETA[20:]), "η.* must be 1"),
        (table("vmin,eta", SPEEDS[:50], ETA[:50]), "η.* stops at 490"),
        (table("vmin,eta", SPEEDS, F1), "η.* does not fall"),
        (table("v,cumulative", SPEEDS, np.cumsum(F1)), "does not look like"),
        (table("v,v f(v)", SPEEDS, SPEEDS * F1), "does not look like"),
        (table("v,f(v)/v", SPEEDS, SPEEDS * ETA), "does not look like"),
        (table("v,f", SPEEDS / 3e5, F1), "no halo's"),
        (table("v,f", SPEEDS * 1e3, F1), "m/s"),
        (table("v,f", SPEEDS, F1 + 0.2 * F1.max() * (SPEEDS == 0)), "0 at speed 0"),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_tables_that_are_no_halo(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_halo(saved(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("v,f", SPEEDS[:35], F1[:35]), "stops at 340"),
        (table("v,f", SPEEDS[10:], F1[10:]), "stops at 100"),
        ("# in the Galactic rest frame\n" + table("v,f", SPEEDS, F1), "Galaxy's frame"),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_halos_that_may_be_incomplete(saved, text, message):
    with pytest.warns(JaxdmWarning, match=message):
        read_halo(saved(text))


@pytest.mark.parametrize("name", ["eta.toml", "smoothed.toml"])
def test_limits_from_tables_of_the_standard_halo(samples, name):
    analysis = jaxdm.read_analysis(samples / "halo-tables" / name)
    (dataset,) = analysis.datasets.values()
    limits = jaxdm.upper_limits(dataset, [10, 50], halo=analysis.halo)
    assert_allclose(limits.cross_section, [2.88e-45, 3.05e-46], rtol=0.02, atol=0)
