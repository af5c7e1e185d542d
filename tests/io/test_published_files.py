import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxdm import InputError, JaxdmWarning, read_efficiency, read_events


def columns(efficiency):
    return np.c_[efficiency.table.x, efficiency.table.y]


def test_cdms_efficiency_keeps_its_step(published_data):
    path = published_data / "cdms2-si" / "efficiency.csv"
    efficiency, rows = read_efficiency(path), np.loadtxt(path, delimiter=",", skiprows=1)
    assert_array_equal(columns(efficiency), rows)
    (step,) = np.flatnonzero(np.diff(rows[:, 0]) == 0)
    sides = rows[step, 0] + np.array([-1e-9, 1e-9])
    assert_allclose(efficiency(sides), rows[step : step + 2, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("cresst2-lise/Lise_AR.dat", 1949),
        ("cresst-surface/data.txt", 511),
        ("cresst3/C3P1_DetA_AR.dat", 441),
    ],
)
def test_cresst_events(published_data, name, count):
    events = read_events(published_data / name)
    assert len(events) == count
    assert_array_equal(events, np.loadtxt(published_data / name))


@pytest.mark.parametrize("element", ["Ca", "W", "O"])
def test_lise_efficiencies(published_data, element):
    path = published_data / "cresst2-lise" / f"Lise_eff_AR_{element}.dat"
    assert_array_equal(columns(read_efficiency(path)), np.loadtxt(path))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("cresst-surface/additional_material.txt", "line 554: 'Limit curve"),
        ("cresst2-lise/Lise_TestCase.dat", "line 4"),
        ("cresst3/C3P1_DetA_eff_AR_O.dat", "evenly spaced"),
        ("cdms2-si/efficiency.csv", "'efficiency' stands beside"),
    ],
)
def test_files_that_are_no_event_lists(published_data, name, message):
    with pytest.raises(InputError, match=message):
        read_events(published_data / name)


def test_damic_events(published_data):
    path = published_data / "damic" / "excess-workshop-damic-data.csv"
    with pytest.warns(JaxdmWarning, match="not recoil energies"):
        events = read_events(path)
    assert len(events) == 724
    assert_array_equal(events, np.loadtxt(path, delimiter=",", skiprows=1, usecols=0))


def test_damic_efficiency(published_data):
    path = published_data / "damic" / "excess-workshop-damic-efficiency.csv"
    with pytest.warns(JaxdmWarning, match="not recoil energies"):
        rows = columns(read_efficiency(path))
    assert len(rows) == 993
    assert_array_equal(rows, np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1)))


@pytest.mark.parametrize("name", ["Efficiency.txt", "Efficiency_1805.12562.txt"])
def test_xenon_digitising_noise_is_clipped(published_data, name):
    path = published_data / "xenon1t" / name
    with pytest.warns(JaxdmWarning, match="clipped"):
        rows = columns(read_efficiency(path))
    assert_array_equal(rows, np.maximum(np.loadtxt(path), 0))
