import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxdm import InputError, read_efficiency, read_events, read_spectrum

uproot = pytest.importorskip("uproot")

EDGES, COUNTS = np.array([1.0, 2, 4, 8]), np.array([5.0, 0, 7])
BRANCHES = {"det": np.array([1, 2, 1]), "energy_eV": np.array([8200.0, 12300, 9500])}
ENERGIES = [8.2, 12.3, 9.5]


@pytest.fixture
def root_file(tmp_path):
    def write(trees=(), **objects):
        with uproot.recreate(tmp_path / "run.root") as file:
            for name in trees:
                file.mktree(name, {key: values.dtype for key, values in BRANCHES.items()})
                file[name].extend(BRANCHES)
            file.update(objects)
        return tmp_path / "run.root"

    return write


def test_the_only_histogram_and_the_only_tree_need_no_name(root_file):
    path = root_file(["events"], spectrum=(COUNTS, EDGES))
    assert_array_equal(np.concatenate(read_spectrum(path)), [*EDGES, *COUNTS])
    assert_array_equal(read_events(path), ENERGIES)
    assert_array_equal(read_events(path, column="det"), [1, 2, 1])


def test_one_of_several_objects(root_file):
    path = root_file(["a", "run/b"], data=(COUNTS, EDGES), cuts=(COUNTS / 10, EDGES))
    assert_array_equal(read_spectrum(path, value_column="data")[1], COUNTS)
    assert_array_equal(read_efficiency(f"{path}:cuts")(np.array([1.5, 3, 5])), COUNTS / 10)
    assert_array_equal(read_events(f"{path}:run/b"), ENERGIES)
    assert_array_equal(read_events(path, column="a/energy_eV"), ENERGIES)
    with pytest.raises(InputError, match=r"value_column.*'data'.*'cuts'"):
        read_spectrum(path)
    with pytest.raises(InputError, match=r"run\.root:a, .*run\.root:run/b"):
        read_events(path)
    with pytest.raises(InputError, match=r"called 'dta'.* data \(TH1D\)"):
        read_spectrum(f"{path}:dta")


def test_an_axis_title_gives_the_unit(root_file):
    make = uproot.writing.identify
    axis = make.to_TAxis("xaxis", "E_{nr} [eV]", 3, 1000, 8000, 1000 * EDGES)
    histogram = make.to_TH1x("h", "", np.r_[9.0, COUNTS, 9], 30, 12, 12, 0, 0, np.empty(0), axis)
    assert_array_equal(read_spectrum(root_file(h=histogram))[0], EDGES)


def test_a_graph_is_a_curve(root_file):
    graph = uproot.as_TGraph({"x": EDGES, "y": EDGES / 10}, xAxisLabel="Energy [MeV]")
    assert_array_equal(read_efficiency(root_file(g=graph)).table.x, 1000 * EDGES)


def test_an_rntuple_is_a_tree(tmp_path):
    with uproot.recreate(tmp_path / "run.root") as file:
        file.mkrntuple("events", BRANCHES)
    assert_array_equal(read_events(tmp_path / "run.root"), ENERGIES)


def test_a_branch_of_lists_is_refused(tmp_path):
    with uproot.recreate(tmp_path / "run.root") as file:
        file.mktree("events", {"energy": np.dtype(("f8", (2,)))}).extend(
            {"energy": np.ones((3, 2))}
        )
    with pytest.raises(InputError, match="one real number in each row"):
        read_events(tmp_path / "run.root")


def test_histograms_that_are_not_what_is_asked_for(root_file):
    with pytest.raises(InputError, match="is a binned spectrum"):
        read_events(root_file(h=(COUNTS, EDGES)))
    with pytest.raises(InputError, match="no whole number"):
        read_spectrum(root_file(h=(COUNTS / 3, EDGES)))
    with pytest.raises(InputError, match="TH2D"):
        read_spectrum(root_file(h=(np.ones((3, 3)), EDGES, EDGES)))


def test_a_file_that_was_cut_short(root_file):
    path = root_file(h=(COUNTS, EDGES))
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="copied whole"):
        read_spectrum(path)


def test_without_uproot_the_message_names_the_extra(root_file, monkeypatch):
    path = root_file(h=(COUNTS, EDGES))
    monkeypatch.setitem(sys.modules, "uproot", None)
    with pytest.raises(InputError, match=r"jaxdm\[root\]"):
        read_spectrum(path)
