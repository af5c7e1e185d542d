"""Tables are written in random styles from known numbers: only those numbers may come back."""

import contextlib
import itertools
import re
import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxdm import (
    Dataset,
    Detector,
    InputError,
    JaxdmWarning,
    read_background,
    read_efficiency,
    read_events,
    read_halo,
    read_spectrum,
)

NOTATIONS = [
    lambda x: f"{x:.12g}",
    lambda x: f"{x:.9f}",
    lambda x: f"{x:.10E}",
    lambda x: f"{x:.10E}".replace("E", "D"),
]
UNITS = {"eV": 1000, "keV": 1, "MeV": 1e-3}
TITLES = ["Run 2", "2013 silicon run", "Détecteur 7, süd", "Exposure: 140.2 kg day", "sep=;"]
COMMENTS = ["# 12.5", "#: keyword: a,b;c", "% cut at 300 eV", "#", ""]
DAMAGE = ["nan", "inf", "n/a", "#N/A", "?", "1.2.3", "8.2x", "<0.5", "1e", "--5", "1e999"]

energies = st.lists(st.integers(1, 200_000).map(lambda n: n / 1000), min_size=1, max_size=6)
whole_energies = st.lists(st.integers(1, 2000).map(float), min_size=1, max_size=6)


@st.composite
def styles(draw, *, header=None):
    delimiter = draw(st.sampled_from([",", ", ", ";", "\t", "  "]))
    header = draw(st.booleans()) if header is None else header
    return {
        "delimiter": delimiter,
        "decimal": "." if "," in delimiter else draw(st.sampled_from(".,")),
        "notation": draw(st.sampled_from(NOTATIONS)),
        "header": draw(st.sampled_from(["", "# "])) if header else None,
        "unit": draw(st.sampled_from(list(UNITS))) if header else "keV",
        "name": draw(
            st.sampled_from(["Energy [{}]", "energy_{}", "E ({})", "Recoil energy in {}"])
        ),
        "index": draw(st.sampled_from([None, 0, 1])),
        "title": draw(st.lists(st.sampled_from(TITLES), max_size=2)) if header else [],
        "comment": (draw(st.integers(0, 8)), draw(st.sampled_from(COMMENTS))),
        "ending": draw(st.sampled_from(["\n", "\r\n", "\r"])),
        "encoding": draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])),
    }


def write(path, style, energies, efficiencies=None, damage=None):
    """Save the table, and return the line of the damaged row."""
    names = [style["name"].format(style["unit"])]
    columns = [np.array(energies) * UNITS[style["unit"]]]
    if efficiencies is not None:
        names.append("efficiency")
        columns.append(efficiencies)
    rows = [
        [style["notation"](x).replace(".", style["decimal"]) for x in row]
        for row in zip(*columns, strict=True)
    ]
    if damage:
        rows[damage[0]][0] = damage[1]
    if style["index"] is not None:
        names.insert(0, "index")
        rows = [[str(number), *row] for number, row in enumerate(rows, style["index"])]
    lines = [style["delimiter"].join(row) for row in rows]
    if style["header"] is not None:
        lines = [*style["title"], style["header"] + style["delimiter"].join(names), *lines]
    damaged = len(lines) - len(rows) + damage[0] if damage else 0
    position, comment = style["comment"]
    lines.insert(position, comment)
    path.write_bytes(style["ending"].join(lines).encode(style["encoding"]))
    return damaged + 1 + (position <= damaged)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.txt"


def is_clear(error, path):
    return re.match(rf"{re.escape(str(path))}, line \d+.*\. [A-Z]", str(error))


@settings(max_examples=250)
@given(styles(), energies | whole_energies)
def test_events_are_right_or_clearly_refused(path, style, energies):
    write(path, style, energies)
    try:
        found = read_events(path)
    except InputError as error:
        refusal = error
    else:
        assert_allclose(found, energies, rtol=1e-9)
        return
    assert is_clear(refusal, path)
    assert style["header"] is None or "decimals or thousands" in str(refusal) or style["title"]


@settings(max_examples=250)
@given(styles(header=True), st.lists(st.integers(1, 10**5), min_size=2, max_size=6, unique=True))
def test_an_efficiency_with_a_header_is_read(path, style, numbers):
    # Above a commented header, "Run 2" cannot be told from a damaged row, and is refused.
    assume(not (style["header"] and "Run 2" in style["title"]))
    energies, values = np.sort(numbers) / 1000, np.array(numbers) / 10**5
    write(path, style, energies, values)
    table = read_efficiency(path, decimal=style["decimal"]).table
    assert_allclose([table.x, table.y], [energies, values], rtol=1e-9)


@settings(max_examples=250)
@given(styles(), energies, st.sampled_from(DAMAGE), st.data())
def test_a_damaged_row_is_never_skipped(path, style, energies, damage, data):
    row = data.draw(st.integers(0, len(energies) - 1))
    line = write(path, style, energies, damage=(row, damage))
    with pytest.raises(InputError) as refusal:
        read_events(path, decimal=style["decimal"])
    assert is_clear(refusal.value, path)
    if len(energies) > 3 and style["header"] is not None and not style["title"]:
        assert re.search(rf"line {line}\b", str(refusal.value))


@settings(max_examples=250)
@given(
    st.binary(max_size=40) | st.text('0123.,;eE-#%"| \t\n\r[]()keV', max_size=40).map(str.encode)
)
def test_no_content_gives_a_crash_or_a_number_that_is_not_finite(path, content):
    path.write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxdmWarning)
        with contextlib.suppress(InputError):
            assert np.isfinite(read_events(path)).all()
        with contextlib.suppress(InputError):
            assert np.isfinite(read_efficiency(path).table.y).all()
        with contextlib.suppress(InputError):
            assert np.isfinite(np.concatenate(read_spectrum(path))).all()
        with contextlib.suppress(InputError):
            assert np.isfinite(read_halo(path).table.y).all()


@contextlib.contextmanager
def right_or_refused(path):
    """Inside, a reader may raise a clear error."""
    try:
        yield
    except InputError as error:
        refusal = error
    else:
        return
    assert re.match(rf"{re.escape(str(path))}.*\. [A-Z]", str(refusal)), refusal


def write_columns(path, style, names, columns):
    rows = [
        ["" if x is None else style["notation"](x).replace(".", style["decimal"]) for x in row]
        for row in itertools.zip_longest(*columns)
    ]
    lines = [style["delimiter"].join(row) for row in rows]
    if style["header"] is not None:
        lines.insert(0, style["header"] + style["delimiter"].join(names))
    path.write_bytes(style["ending"].join(lines).encode(style["encoding"]))


@st.composite
def histograms(draw):
    """Edges in keV and counts, with the columns that a file gives of them."""
    bins = draw(st.integers(4, 12))
    widths = st.sampled_from([0.1, 0.25, 1, 2, 5])
    even = draw(st.booleans())
    steps = [draw(widths)] * bins if even else [draw(widths) for _ in range(bins)]
    edges = draw(st.sampled_from([0, 0.5, 1, 3])) + np.cumsum([0, *steps])
    counts = np.array(draw(st.lists(st.integers(0, 400), min_size=bins, max_size=bins)), float)
    # Numbers that only rise cannot be told from times or serial numbers.
    assume(np.any(np.diff(counts) < 0))
    shown = draw(st.sampled_from([["centre"], ["low", "high"], ["centre", "low", "high"]]))
    name = draw(st.sampled_from(["counts", "N", "observed", "Data", "Events / bin", "entries"]))
    return edges, counts, shown, name


def write_histogram(path, style, edges, counts, shown, name):
    axes = {"centre": (edges[1:] + edges[:-1]) / 2, "low": edges[:-1], "high": edges[1:]}
    names = [f"E_{side} [{style['unit']}]" for side in shown]
    columns = [axes[side] * UNITS[style["unit"]] for side in shown]
    write_columns(path, style, [*names, name.replace(" ", "")], [*columns, counts])


@settings(max_examples=200)
@given(styles(), histograms())
def test_a_histogram_is_read_as_one_and_never_as_events(path, style, histogram):
    edges, counts, shown, _ = histogram
    write_histogram(path, style, *histogram)
    with pytest.raises(InputError, match=r"binned spectrum|option (column|decimal)"):
        read_events(path)
    # Centres are as good as edges only where those of even bins cannot be meant.
    is_even = np.ptp(np.diff(edges)) < 1e-9
    assume(len(shown) > 1 or is_even or np.ptp(np.diff(edges[1:] + edges[:-1])) > 1e-9)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*taken as the centres", JaxdmWarning)
        if len(shown) == 1 and not is_even:
            with pytest.raises(InputError, match="unevenly spaced"):
                read_spectrum(path, decimal=style["decimal"])
            return
        found = read_spectrum(path, decimal=style["decimal"])
    assert_allclose(np.concatenate(found), [*edges, *counts], rtol=1e-9, atol=1e-12)


@settings(max_examples=100)
@given(styles(header=True), histograms())
def test_a_background_in_bins_keeps_the_counts_of_each(path, style, histogram):
    edges, counts, shown, name = histogram
    assume(len(shown) > 1 and name != "Data")  # which could be a density too
    write_histogram(path, style, *histogram)
    table = read_background(path, events=1, decimal=style["decimal"]).table
    areas = (np.diff(table.x) * table.y[1:])[::2]
    assert_allclose(areas / areas.sum(), counts / counts.sum(), rtol=1e-7)
    assert_allclose(np.unique(table.x), edges, rtol=1e-9)


curves = st.lists(st.integers(1, 999), min_size=2, max_size=6, unique=True).map(
    lambda numbers: (np.sort(numbers) / 10, np.array(numbers) / 1000)
)


@settings(max_examples=150)
@given(
    st.lists(curves, min_size=2, max_size=4),
    st.sampled_from(["digitiser", "blocks", "yaml"]),
    st.data(),
)
def test_each_of_several_curves_is_found_by_its_name_and_none_without(path, curves, kind, data):
    names = data.draw(st.permutations(["all cuts", "trigger", "low energy", "2013"]))[: len(curves)]
    if kind == "digitiser":
        rows = itertools.zip_longest(*(own for curve in curves for own in curve), fillvalue="")
        lines = [",,".join(names) + ",", ",".join("XY" * len(curves))]
        lines += [",".join(map(str, row)) for row in rows]
    elif kind == "blocks":
        lines = ["#: name: Table 3"]
        for name, curve in zip(names, curves, strict=True):
            rows = (f"{x},{y},0.01,-0.01" for x, y in zip(*curve, strict=True))
            lines += [f"#: SELECTION,,{name}", "E [keV],Efficiency,error +,error -", *rows, ""]
    else:
        lines = []
        for name, curve in zip(names, curves, strict=True):
            x, y = (", ".join(f"value: {v}" for v in own) for own in curve)
            lines += ["---", f"independent_variables: [{{header: {{name: E}}, values: [{x}]}}]"]
            lines += [f"dependent_variables: [{{header: {{name: {name}}}, values: [{y}]}}]"]
    path.write_text("\n".join(lines))
    with pytest.raises(InputError, match=".*".join(names)):
        read_efficiency(path)
    for name, curve in zip(names, curves, strict=True):
        table = read_efficiency(path, value_column=name).table
        assert_allclose([table.x, table.y], curve, rtol=1e-12)


@settings(max_examples=150)
@given(
    styles(),
    st.sampled_from(["eta", "g(v_min)", "y", "f(v)"]),
    st.sampled_from(["v", "v_min"]),
    st.integers(150, 300),
    st.tuples(st.sampled_from([0, 10, 50, 200]), st.sampled_from([300, 600, 1200])),
    st.sampled_from([1, 1, 3e5]),
)
def test_a_table_of_eta_gives_its_halo_or_an_error(path, style, name, axis, v0, ends, scale):
    speeds = np.arange(*ends, 10.0)
    eta = 2 / np.sqrt(np.pi) / v0 * np.exp(-((speeds / v0) ** 2))
    write_columns(path, style, [axis, name], [speeds, scale * eta])
    with right_or_refused(path):
        table = read_halo(path, decimal=style["decimal"]).table
        # ∫ f₁/v dv from the table's first speed, by the trapezoid rule, as f₁/v is a step function.
        x, y = table.x[1:], table.y[1:]
        found = np.trapezoid(y / x, x) + y[0] / x[0] * (x[0] - table.x[0])
        assert_allclose(found, eta[0], rtol=0.02)


@settings(max_examples=25)
@given(styles(header=True), st.sampled_from([0, 2, 5, 10]), st.sampled_from([20, 30, 40, 60]))
def test_a_table_that_stops_short_of_the_window_never_passes_in_silence(path, style, low, high):
    grid = np.linspace(low, high, 5) * UNITS[style["unit"]]
    write_columns(path, style, [f"E [{style['unit']}]", "y"], [grid, [0.5] * 5])
    options, is_short = {"decimal": style["decimal"]}, low > 2 or high < 40
    efficiency, background = (
        read_efficiency(path, **options),
        read_background(path, events=1, **options),
    )
    with pytest.raises(InputError, match="covers") if is_short else contextlib.nullcontext():
        Detector("Ge76", 1, (2, 40), efficiency=efficiency)
    with pytest.warns(JaxdmWarning, match="cover") if is_short else contextlib.nullcontext():
        Dataset(Detector("Ge76", 1, (2, 40), background=background), [3.0, 35.0])
