"""Tables are written in random styles from known numbers: only those numbers may come back."""

import contextlib
import re
import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxdm import InputError, JaxdmWarning, read_efficiency, read_events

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
