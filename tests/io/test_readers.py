import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxdm import InputError, JaxdmWarning, read_background, read_efficiency, read_events
from jaxdm.io.tables import table

ENERGIES = [8.2, 9.5, 12.3]
CURVE = [[7, 10.5, 100], [0.085, 0.25, 0.5]]


def columns(curve):
    return np.array([curve.table.x, curve.table.y])


@pytest.mark.parametrize(
    "text",
    [
        "8.2\n9.5\n12.3",
        "8.2      \r9.50E+00   \r12.3   ",
        "8.2\r\n\r\n9.5\r\n12.3\r\n\x1a",
        "0.82D+01\n9.5d0\n1.23D1\n",
        "# Events in the region\n# Energy [keV]\n 8.2\n 9.5 # best\n# gap\n 12.3\n",
        "# Energy [eV]\n# exported 2020-01-01\n8200\n9500\n12300\n",
        "# Energies above 300 eV\n8.2\n9.5\n12.3\n",
        "# The recoil energies of this run, in eV\n8200\n9500\n12300\n",
        "% MATLAB\n! Fortran\n// C\n8.2\n9.5\n12.3\n",
        "2013 silicon run\n\nenergy\n------\n8.2\n9.5\n12.3\n",
        "#: name: Table 1\n#: keyword: a,b\n$E_{nr}$ [keV],$E$ [keV] LOW\n8.2,8\n9.5,9\n12.3,12\n",
        ",energy\n0,8.2\n1,9.5\n2,12.3\n",
        ",0\n0,8.2\n1,9.5\n2,12.3\n",
        "1 8.2\n2 9.5\n3 12.3\n",
        "#,Energy (MeV)\n1,0.0082\n2,0.0095\n3,0.0123\n",
        "sep=;\nLauf 3;;\nNr;Energie (keV);Ort\n1;8,2;Süd\n;;\n2;9,5;Nord\n3;12,3;Süd\n",
        "Energy (keV)\n8,2\n9,5\n12,3\n",
        "Energy, keV\n8,2\n9,5\n12,3\n",
        "n\tE\n1\t8,2\n2\t9,5\n3\t12,3\n",
        '"id","energy"\n"a, b","8,2"\n"c","9,5"\n"d","12,3"\n',
        "time,recoilEnergy_eV\n2020-01-01 12:00,8200\n2020-01-02 12:00,9500\n,12300\n",
        "time  Recoil energy [eV]  energy error\n5 8200 1\n6 9500 1\n7 12300 1\n",
        "# x [mm] energy [eV]\n5 8200\n6 9500\n7 12300\n",
        "run,energy\n-,eV\n5,8200\n5,9500\n7,12300\n",
        "energy\n[meV]\n8.2e6\n9.5e6\n12.3e6\n",
        "energy,run\n8.2\n9.5,4\n12.3,\n",
        "+---+\n| id | E |\n+---+\n| 7 | 8.2 |\n| 8 | 9.5 |\n| 9 | 12.3 |\n+----+\n",
        "root [1] t->Scan()\n*******\n* Row * Instance * E *\n*******\n"
        "* 0 * 0 * 8.2 *\n* 0 * 1 * 9.5 *\nType <CR> to continue or q to quit ==>\n"
        "* 4 * 0 * 12.3 *\n*******\n==> 3 selected entries\n",
        "[keV]\n8.2\n9.5\n12.3\n",
        "| id | E (keV) |\n|---|---|\n| 7 | 8.2 |\n| 8 | 9.5 |\n| 9 | 12.3 |\n",
    ],
)
def test_event_lists_read_the_same_however_they_are_written(saved, text):
    assert_allclose(read_events(saved(text)), ENERGIES, rtol=1e-14)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
def test_encodings(saved, encoding):
    text = "Énergie de recul (eV);détecteur\r\n8200;µ\r\n9500;°\r\n12300;ü\r\n"
    assert_array_equal(read_events(saved(text.encode(encoding))), ENERGIES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("8.2\n9.5x\n12.3\n", r"line 2, column 1: '9.5x' is no finite number"),
        ("8.2x\n9.5\n12.3\n", r"line 1, column 1: '8.2x'"),
        ("O.5\n9.5\n12.3\n", r"line 1, column 1: 'O.5'"),
        ("nan\n9.5\n12.3\n", r"line 1, column 1: 'nan'"),
        ("about 8.2\n9.5\n12.3\n", "line 1"),
        ("8.2 bad event\n9.5\n12.3\n", "line 1"),
        ("energy\nunknown\n9.5\n12.3\n", "line 2"),
        ('energy\n""\n9.5\n12.3\n', "line 2"),
        ("energy\n8.2\n#N/A\n12.3\n", "line 3"),
        ("8.2\n1e999\n", "line 2"),
        ("8.2\n1_000\n", "line 2"),
        ("8.2\n-9.5\n", "line 2: the energy -9.5 keV is negative"),
        ("id,energy\n1,8.2\n2,\n3,12.3\n", "line 3, column 2: the value is missing"),
        ("8.2\n9.5 10.1\n12.3\n", "line 2: '9.5 10.1' does not fit"),
        ("Notes\r\renergy [keV]\r8.2\r9.5\r12.3\r\rLimit curve:\rmass,sigma\r1,2\r", "line 8"),
        ("8,2\n9,5\n12,3\n", "line 1: .* decimal comma, or two columns"),
        ("energy\n1,234\n987\n", "line 2: .* decimals or thousands"),
        ("n;energy\n1;8,2\n2;1.234\n", "line 3: .* one decimal mark"),
        ("8.2 0.1\n9.5 0.2\n", "line 1: .* option column"),
        ("0,nan\n", "line 1"),
        ("1 50\n2 31\n3 12\n", "option column"),
        ("8.2, 9.5, 12.3\n", "line of its own"),
        ("true energy,measured energy\n8.2,8.1\n", "line 1: .* option column"),
        ("energy [PE]\n8.2\n", "line 1: the unit"),
        ("energy (E V)\n8.2\n", "line 1: the unit"),
        ("energy [100 eV]\n8.2\n", "line 1: the unit"),
        ("log10 energy [keV]\n0.9\n", "line 1: the unit"),
        ("All values in eV\nenergy\n8200\n", "line 1 mentions eV"),
        ("# E [eV]\n# threshold in keV\n8200\n", "line 1 mentions eV"),
        ("# Energies seen by our new eV-scale detector\n8.2\n", "line 1 mentions eV"),
        ("8200 eV\n9500 eV\n", "line 1 mentions eV"),
        ("8.2keV\n", "line 1"),
        ("Just\nsome prose\n", "line 2"),
        ("", "is empty"),
        ("1," * 60_000, "line 1: longer than"),
        ('{"energy": [8.2, 9.5]}', "is JSON"),
        ('[\n  {\n    "energy": 8.2\n  }\n]\n', "is JSON"),
        ("[8.2, 9.5, 12.3]\n", "is JSON"),
        ("[\n 8.2,\n 9.5\n]", "is JSON"),
        ("<!DOCTYPE html>\n<html>\n<td>8.2</td>", "web page"),
        ("version https://git-lfs.github.com/spec/v1\nsize 12\n", "LFS pointer"),
        ("# mine\n[[dataset]]\nexposure = 5\n", "analysis file"),
        ("> * Row * E * det *\n* 0 * 8.4 * 1 *\n* 1 * 9.5 * 2 *\n", "column"),
        ("mass [GeV]\n8.2\n9.5\n", "does not look like the energy"),
        (b"PK\x03\x04rest", "spreadsheet"),
        (b"\x01\x00\x00\x00\x00\x00\x07\x08", "binary"),
        (pickle.dumps(ENERGIES), "pickle"),
        (np.array([8.2, None]), "Python objects"),
        (np.array([8.2, np.nan]), "row 2"),
        (np.array([1j]), "no column of numbers"),
        (np.ones((2, 2, 2)), "shape"),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_doubtful_event_lists_are_refused(saved, content, message):
    with pytest.raises(InputError, match=rf"data\.txt.*{message}"):
        read_events(saved(content))


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("8,2\n9,5\n", {"decimal": ","}, [8.2, 9.5]),
        ("8,2\n9,5\n", {"decimal": ".", "column": 1}, [8, 9]),
        ("energy\n1,234\n", {"decimal": ","}, [1.234]),
        ("8.2 0.1\n9.5 0.2\n", {"column": 2}, [0.1, 0.2]),
        ("8.2 0.1\n9.5 0.2\n", {"column": "2", "unit": "MeV"}, [100, 200]),
        ("E true,E reco [eV]\n8.2,8100\n", {"column": "e reco"}, [8.1]),
        ("All in eV\nenergy\n8200\n", {"unit": "ev"}, [8.2]),
        ("S1\n8.2\n", {"column": "S1"}, [8.2]),
    ],
)
def test_options_settle_what_a_file_leaves_open(saved, text, options, expected):
    assert_allclose(read_events(saved(text), **options), expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": 0}, "counted from 1"),
        ({"column": "E"}, r"1 \('energy_keV'\)"),
        ({"unit": "eV"}, "is in keV, but the option unit says eV"),
        ({"unit": "joule"}, "Unknown unit"),
        ({"decimal": ";"}, "decimal must be"),
    ],
)
def test_wrong_options(saved, options, message):
    with pytest.raises(InputError, match=message):
        read_events(saved("energy_keV\n8.2\n"), **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Energy (keV_ee),Sigma_x (pixels),Bulk\n8.2,0.9,0\n9.5,0.4,1\n12.3,0.5,1\n", "electron"),
        ("# in keVee\n8.2\n9.5\n12.3\n", "electron"),
        ("E_ee [keV]\n8.2\n9.5\n12.3\n", "electron"),
        ("$E_{\\mathrm{ee}}$ (keV)\n8.2\n9.5\n12.3\n", "electron"),
        ("id,Eee\n1,8.2\n2,9.5\n3,12.3\n", "electron"),
        ("Electron recoil energy [keV]\n8.2\n9.5\n12.3\n", "electron"),
        ("E_vis [keV]\n8.2\n9.5\n12.3\n", "electron"),
        ("time\n8.2\n9.5\n12.3\n", "not the name of an energy"),
        ("energy,counts\n8.2,4\n9.5,2\n12.3,1\n", "histogram"),
    ],
)
def test_events_that_may_be_something_else_come_with_a_warning(saved, text, message):
    with pytest.warns(JaxdmWarning, match=message):
        assert_array_equal(read_events(saved(text)), ENERGIES)


@pytest.mark.parametrize("content", ["energy_keV\n", "# Energy [keV]\n", np.empty(0)])
def test_a_run_may_have_no_events(saved, content):
    assert read_events(saved(content)).shape == (0,)


@pytest.mark.parametrize(
    "array",
    [
        np.array(ENERGIES),
        np.array(ENERGIES, ">f8")[:, None],
        np.c_[range(3), ENERGIES],
        np.array([(1, 8200), (1, 9500), (2, 12300)], [("run", int), ("energy_eV", int)]),
    ],
)
def test_arrays_of_events(saved, array):
    assert_array_equal(read_events(saved(array)), ENERGIES)


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_events(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_events(tmp_path)


def test_too_many_rows_are_refused_before_any_is_parsed(saved):
    with pytest.raises(InputError, match="limit of 10,000,000 rows"):
        read_events(saved(b"x\n" * 10_100_000))


@pytest.mark.parametrize("make", [lambda n: "1\n" * n, np.ones])
def test_the_size_limit_is_exact(saved, monkeypatch, make):
    monkeypatch.setattr(table, "MAX_EVENTS", 5)
    assert len(read_events(saved(make(5)))) == 5
    with pytest.raises(InputError, match="limit of 5 rows"):
        read_events(saved(make(6)))


@pytest.mark.parametrize(
    "content",
    [
        "7 0.085\n10.5 0.25\n100 0.5\n",
        "7,0.085\n10.5,0.25\n100,0.5\n",
        "7,\t0.085\n10.5,\t0.25\n100,\t0.5\n",
        "7\t\t0.085\n10.5\t0.25\n100\t\t0.5\n",
        "7 0,085\n10,5 0,25\n100 0,5\n",
        "100;0,5\n10,5;0,25\n7;0,085\n",
        "x,y\n7,0.085\n10.5,0.25\n100,0.5\n",
        "# Cuts\n# Energy [keV] | Cut-survival probability\n 7\t.085\n 10.5\t.25\n 100\t.5\n",
        "Energy,Efficiency,Exposure (kg days)\n7,0.085,10.9\n10.5,0.25,\n100,0.5,\n",
        "Efficiency [%],Energy [eV]\n8.5,7000\n25,10500\n50,100000\n",
        "energy,eff\nMeV,percent\n0.007,8.5\n0.0105,25\n0.1,50\n",
        "energy,eff\nkeV,-\n7,0.085\n10.5,0.25\n100,0.5\n",
        "energy,eff\n7,8.5%\n10.5,25%\n100,50%\n",
        ",E,eff,eff_err\n0,7,0.085,0.01\n1,10.5,0.25,0.01\n2,100,0.5,0.01\n",
        np.array(CURVE),
        np.array(CURVE).T,
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_efficiencies_read_the_same_however_they_are_written(saved, content):
    assert_allclose(columns(read_efficiency(saved(content))), CURVE, rtol=1e-14)


def test_an_energy_that_stands_twice_is_a_step(saved):
    efficiency = read_efficiency(saved("0,0.1\n10,0.1\n10,0.6\n20,0.6\n"))
    assert_allclose(efficiency(np.array([9.999, 10.001])), [0.1, 0.6], rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        ("-0.099 0\n5 0.8\n70 0\n", "line 1: the energy -0.099", [[0, 5, 70], [0, 0.8, 0]]),
        ("1 0\n5 0.8\n70 -0.00096\n", "line 3: the efficiency", [[1, 5, 70], [0, 0.8, 0]]),
        ("1 0\n5 1.002\n", "line 2: .* clipped to 1", [[1, 5], [0, 1]]),
        ("7 0.085\n100 0.5\n10.5 0.25\n", "line 3: .* sorted", CURVE),
        ("0 7 0.085\n1 10.5 0.25\n2 100 0.5\n", "index", CURVE),
    ],
)
def test_small_repairs_come_with_a_warning(saved, text, message, expected):
    with pytest.warns(JaxdmWarning, match=message):
        assert_array_equal(columns(read_efficiency(saved(text))), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("7 8.5\n100 50\n", "line 1: .* percent"),
        ("7 0.5\n100 -0.2\n", "line 2: .* negative"),
        ("-20 0.5\n100 0.2\n", "line 1: .* negative"),
        ("7,8.5%\n10,0.25\n", "line 2, .* percent sign"),
        ("7 0.1\n9 0.2\n7 0.3\n9 0.4\n", "line 3: .* one curve"),
        ("energy,eff_a,eff_b\n7,0.1,0.2\n9,0.2,0.3\n", "option value_column"),
        ("7 0.1 0.2\n9 0.2 0.3\n", "option column"),
        ("7\n9\n", "no column of numbers"),
        ("7 0.1\n", "two or more"),
        ("7 0\n9 0\n", "zero everywhere"),
    ],
)
def test_doubtful_efficiencies_are_refused(saved, text, message):
    with pytest.raises(InputError, match=rf"data\.txt.*{message}"):
        read_efficiency(saved(text))


def test_efficiency_options(saved):
    path = saved("8.5 1 7000\n25 1 10500\n50 1 100000\n")
    efficiency = read_efficiency(path, column=3, value_column=1, unit="eV", value_unit="percent")
    assert_allclose(columns(efficiency), CURVE, rtol=1e-14)


@pytest.mark.parametrize("name", ["rate [1/(keV kg day)]", "dN/dE", "events/keV", "y"])
def test_background(saved, name):
    background = read_background(saved(f"{name},Energy [eV]\n4,0\n0,2000\n"), events=8)
    assert_allclose(background.cumulative(np.array([1.0, 2.0])), [6, 8], rtol=1e-14)


def test_a_root_scan(samples):
    assert_array_equal(read_events(samples / "curves" / "root-scan.txt"), [8.4, 11.25, 23.5, 9.75])
