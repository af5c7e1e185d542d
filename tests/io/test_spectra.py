"""Binned spectra are read as such, and never pass for events."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxdm import InputError, JaxdmWarning, read_events, read_spectrum

EDGES, COUNTS = [1, 2, 3, 4, 5], [58, 53, 0, 30]
HEPDATA = """\
dependent_variables:
- header: {name: Events}
  qualifiers: [{name: Sample, value: Data}]
  values:
  - {value: 58, errors: [{symerror: 7.6}]}
  - {value: 53}
  - {value: 0}
  - {value: 3e1}
independent_variables:
- header: {name: "$E_{nr}$", units: EV}
  values:
  - {low: 1000, high: 2000}
  - {low: 2000, high: 3000}
  - {low: 3000, high: 4000}
  - {low: 4000, high: 5000}
"""


def table(header, *columns):
    rows = (",".join(f"{x:g}" for x in row) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows]).lstrip()


LOW, HIGH = np.array(EDGES[:-1]), np.array(EDGES[1:])
CENTRES = LOW + 0.5
SPECTRA = [
    *(table(f"Energy [keV],{name}", CENTRES, COUNTS) for name in ("N", "observed", "Data", "y")),
    table("E [keV],Events / keV", CENTRES, COUNTS),
    table("E [keV],Events / 0.5 keV", CENTRES, np.divide(COUNTS, 2)),
    table("E [eV],Counts / bin,error", 1000 * CENTRES, COUNTS, np.sqrt(COUNTS)),
    table("Energie (keV),Anzahl", CENTRES[::-1], COUNTS[::-1]),
    table("", CENTRES, COUNTS),
    table("", LOW, HIGH, COUNTS),
    table("", CENTRES, LOW, HIGH, COUNTS),
    table("Emin,Emax,n", LOW, HIGH, COUNTS),
    table("bin,from,to,entries", range(4), LOW, HIGH, COUNTS),
    table("E1,E2,counts", LOW, HIGH, COUNTS),
    table("E_low,counts", LOW, COUNTS),
    table("upper edge [keV],counts", HIGH, COUNTS),
    table("energy,bin width,counts", CENTRES, HIGH - LOW, COUNTS),
    table(",energy,data,background", range(4), CENTRES, COUNTS, [50.1, 40, 30, 20]),
    "#: name: Table 1\n#: RE,,,Xe\n"
    + table("E,E LOW,E HIGH,ROI,stat +,stat -", CENTRES, LOW, HIGH, COUNTS, [7] * 4, [-7] * 4),
    HEPDATA,
]


@pytest.mark.parametrize("text", SPECTRA, ids=lambda text: ascii(text)[:40])
def test_a_spectrum_is_read_as_one_and_refused_as_events(saved, text):
    edges, counts = read_spectrum(saved(text))
    assert_array_equal(edges, EDGES)
    assert_array_equal(counts, COUNTS)
    with pytest.raises(InputError, match=r"(is|may be) a binned spectrum.*spectrum ="):
        read_events(saved(text))


@pytest.mark.parametrize("name", ["centres.csv", "edges.csv", "bare.txt"])
@pytest.mark.parametrize("column", [None, 1])
def test_naming_the_column_does_not_turn_bins_into_events(samples, name, column):
    with pytest.raises(InputError, match="binned spectrum"):
        read_events(samples / "histogram" / name, column=column)


@pytest.mark.parametrize("name", ["centres.csv", "edges.csv"])
def test_the_sample_histogram(samples, name):
    edges, counts = read_spectrum(samples / "histogram" / name)
    assert_array_equal(edges, np.arange(1, 22))
    assert counts.sum() == 723


def test_whole_numbers_may_be_edges_or_centres(samples):
    with pytest.warns(JaxdmWarning, match="centres of bins from 0.5 to 20.5"):
        read_spectrum(samples / "histogram" / "bare.txt")
    with pytest.warns(JaxdmWarning, match="histogram"):
        read_events(samples / "histogram" / "bare.txt", column=2)


@pytest.mark.parametrize(
    "text",
    [
        table("E [keV],dR/dE", CENTRES, [0.5, 0.41, 0.3, 0.28]),
        table("E [keV],dru", np.geomspace(1, 50, 6), np.geomspace(3, 0.1, 6)),
        table("energy,counts", [2.5, 3.5, 5, 7, 10, 16], [5, 5, 10, 10, 20, 40]),
        table("energy,efficiency", [2, 4, 6, 10, 20], [0.05, 0.4, 0.7, 0.8, 0.8]),
        table("bin,counts", range(4), COUNTS),
        table("counts", COUNTS),
        table("energy,y", np.round(np.arange(40) * 0.0016, 3), np.cos(np.arange(40)) ** 2),
        table("energy,acceptance", [2, 4, 4, 10, 20], [0.05, 0.4, 0.7, 0.8, 0.8]),
        table("bin centre [keV]", CENTRES),
        table("energy,counts_run1", CENTRES, COUNTS),
        table("energy,counts", CENTRES, range(4)),
        table("energy,detector 1,detector 2", CENTRES, COUNTS, COUNTS),
        table("", [1.5, 2.5, 4, 7], COUNTS),
    ],
    ids=lambda text: ascii(text)[:40],
)
def test_rates_and_uneven_bins_are_no_events(saved, text):
    with pytest.raises(InputError, match="binned spectrum"):
        read_events(saved(text))


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (table("", range(1, 9), np.exp(-np.arange(8) / 3)), None),
        (table("energy,Anzahl", [1.5, 2.5, 4, 7], COUNTS), None),
        (table("", CENTRES, [5, 9, 20, 31]), 1),
        (table("", np.arange(2.5, 20)), None),
        (table("energy [keV]", np.geomspace(1, 100, 12)), "energy [keV]"),
        (table("i,energy", range(8), np.arange(2.5, 10)), None),
        (table("", np.random.default_rng(0).poisson(90 * np.exp(-np.arange(20) / 6))), None),
    ],
)
def test_lists_that_might_be_spectra_come_with_a_warning(saved, text, column):
    with pytest.warns(JaxdmWarning, match="histogram"):
        read_events(saved(text), column=column)


@pytest.mark.parametrize("energies", [[8.2, 9.5, 12.3, 30.1, 31], [9.5, 8.2, 31, 12.3, 30], HIGH])
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("N", [1, 2, 3, 4, 5]),
        ("event", [1017, 1020, 2400, 2401, 9000]),
        ("detector", [3, 1, 1, 2, 3]),
        ("time [s]", [50, 10, 30, 20, 40]),
        ("n_hits", [1, 1, 2, 1, 1]),
        ("energy error", [1, 1, 1, 1, 1]),
    ],
)
def test_other_columns_beside_the_events_are_normal(saved, energies, name, values):
    path = saved(table(f"{name},energy [keV]", values[: len(energies)], energies))
    assert_array_equal(read_events(path), energies)


def test_many_sorted_and_rounded_events_are_no_grid(saved):
    rng = np.random.default_rng(0)
    for size in (10, 40, 300, 3000):
        energies = np.sort(rng.uniform(2, 40, size)).round(1)
        path = saved(table("energy,quality", energies, rng.integers(0, 9, size)))
        assert_array_equal(read_events(path), energies)


def test_intervals_that_are_no_bins(saved):
    energies = np.array([8.2, 9.5, 12.3, 30.1])
    times = table("t_start,t_stop,energy", LOW * 100, HIGH * 100, energies)
    assert_array_equal(read_events(saved(times)), energies)
    bounds = table("E,E_low,E_high", energies, energies - 1, energies + 1)
    assert_array_equal(read_events(saved(bounds)), energies)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("E,counts", [1.5, 2.5, 4.5], [3, 2, 1]), "unevenly spaced"),
        (table("E,counts", [0, 1, 2], [3, 2, 1]), "below zero"),
        (table("E_low,counts", [1, 2, 4], [3, 2, 1]), "only one edge"),
        (table("E_low,E_high,counts", [1, 3], [2, 4], [3, 2]), "line 3: .* does not start"),
        (table("E,rate", CENTRES, COUNTS), "is a rate"),
        (table("E,counts/keV/kg/day", CENTRES, COUNTS), "is a rate"),
        (table("E,counts", CENTRES, [5, 2.5, 1, 1]), "2.5 events"),
        (table("E,counts", CENTRES, [5, -2, 1, 1]), "line 3: .* negative"),
        (table("E,expected background", CENTRES, COUNTS), "does not look like the counts"),
        (table("E,cumulative counts", CENTRES, np.cumsum(COUNTS)), "does not look like"),
        (table("E,log10(counts)", CENTRES, [2, 1, 1, 0]), "logarithms"),
        ("8.2\n9.5\n12.3\n", "no column of numbers"),
        (HEPDATA.replace("{value: 53}", "{value: '-'}"), "row 2"),
        (HEPDATA.replace("header: {name: Events}", "title: Events"), "not laid out"),
        (HEPDATA[:-9], "not valid YAML"),
        (HEPDATA + "- {header: {name: z}, values: []}", "single variable"),
    ],
    ids=lambda text: ascii(text)[:40],
)
def test_doubtful_spectra_are_refused(saved, text, message):
    with pytest.raises(InputError, match=rf"data\.txt.*{message}"):
        read_spectrum(saved(text))


def test_counts_per_kev_in_uneven_bins(saved):
    path = saved(table("E_low,E_high,counts per keV", [1, 2, 5], [2, 5, 11], [4, 3.333, 0.1667]))
    assert_array_equal(read_spectrum(path)[1], [4, 10, 1])


def test_expected_counts_need_the_option(saved):
    path = saved(table("E,counts", [0.15, 0.25, 0.35], [2.5, 1.5, 0.5]))
    edges, counts = read_spectrum(path, value_unit="per bin")
    assert_array_equal(edges, [0.1, 0.2, 0.3, 0.4])
    assert_allclose(counts, [2.5, 1.5, 0.5])


def test_edges_and_counts_in_two_files(saved):
    edges, counts = saved(np.array(EDGES), "edges.npy"), saved(np.array(COUNTS), "counts.npy")
    assert_array_equal(np.concatenate(read_spectrum(edges, value_file=counts)), EDGES + COUNTS)
    with pytest.raises(InputError, match=r"4 rows, but .* has 5"):
        read_spectrum(counts, value_file=edges)


@pytest.mark.parametrize(
    ("header", "first", "width", "lowest"),
    [
        ("E_low,width", 1, 1, 1),
        ("Emin [keV],half width", 1, 0.5, 1),
        ("E_high,bin width", 2, 1, 1),
        ("energy,width", 1.5, 1, 1),
        ("energy,width", 0, 1, 0),
    ],
)
def test_even_bins_with_widths_lie_where_their_column_says(tmp_path, header, first, width, lowest):
    rows = "".join(f"{first + n},{width},{count}\n" for n, count in enumerate([58, 53, 30, 11]))
    (tmp_path / "bins.csv").write_text(f"{header},counts\n{rows}")
    edges, counts = read_spectrum(tmp_path / "bins.csv")
    np.testing.assert_allclose(edges, lowest + np.arange(5))
    assert list(counts) == [58, 53, 30, 11]


@pytest.mark.parametrize("width", [0.5, 1])
def test_widths_do_not_tell_centres_from_edges(saved, width):
    columns = [1, 2, 3, 4], [width] * 4, COUNTS
    with pytest.warns(JaxdmWarning, match="taken as the centres of bins from 0.5 to 4.5"):
        read_spectrum(saved(table("E,dE,counts", *columns)))
    edges, _ = read_spectrum(saved(table("E_centre,dE,counts", *columns)))
    assert_allclose(edges, [0.5, 1.5, 2.5, 3.5, 4.5])


@pytest.mark.parametrize(
    ("header", "points", "width"),
    [("E,width", CENTRES, 0.2), ("E,dE", CENTRES, 3), ("E_low,bin width", LOW, 1000)],
)
def test_widths_that_contradict_the_energies_are_warned_of(saved, header, points, width):
    with pytest.warns(JaxdmWarning, match="would overlap or leave gaps"):
        edges, _ = read_spectrum(saved(table(f"{header},counts", points, [width] * 4, COUNTS)))
    assert_allclose(edges, EDGES)


@pytest.mark.parametrize("size", [6, 20, 100, 2000])
def test_events_in_whole_kev_are_no_counts(saved, size):
    rng = np.random.default_rng(0)
    for _ in range(25):
        energies = (2 + rng.exponential(15, size)).round()
        assert_array_equal(read_events(saved(table("energy", energies))), energies)


@pytest.mark.parametrize("summary", ["Total,61", "SUM:,61\n", "mean,15.25\nstdev,10.6"])
@pytest.mark.parametrize("labels", ["1234", "abcd"])
def test_a_row_of_totals_is_no_event(saved, labels, summary):
    rows = "".join(f"{n},{e}\n" for n, e in zip(labels, [8.2, 31, 9.5, 12.3], strict=True))
    with pytest.raises(InputError, match=r"line 6: .* marks a summary"):
        read_events(saved(f"id,energy\n{rows}{summary}"))


def test_a_label_that_the_events_share_is_no_summary(saved):
    path = saved("channel,energy\nsum,8.2\nA,31\nsum,9.5\n")
    assert_array_equal(read_events(path), [8.2, 31, 9.5])
