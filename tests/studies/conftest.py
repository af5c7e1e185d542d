import pytest

import jaxdm
from jaxdm.studies import storage


@pytest.fixture(scope="session")
def cheap():
    """Makes studies that all share one compiled set-up: Ge76, 50 events and a known mass."""

    def make(**changes):
        settings = {
            "masses": [30, 100],
            "background_fractions": [0, 0.2],
            "targets": "Ge76",
            "mass_sources": "known",
            "toys": 300,
            "seed": 3,
            "keep_toys": True,
        }
        return jaxdm.Study(**settings | changes)

    return make


@pytest.fixture(scope="session")
def reference(cheap):
    return jaxdm.run_study(cheap())


@pytest.fixture
def saved_variables(monkeypatch):
    """Has studies save only these few variables, because writing all of them takes seconds."""
    names, save = ["fp_median", "fp_coverage", "fp_status_count"], storage.write_netcdf
    monkeypatch.setattr(storage, "write_netcdf", lambda path, result: save(path, result[names]))
    return names
