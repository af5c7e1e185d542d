"""Each tutorial works in an empty folder, prints what it shows, and finds the known answer."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "scripts" / "tutorials.py"))


@pytest.fixture
def follow(tmp_path, monkeypatch):
    def follow(name):
        monkeypatch.chdir(tmp_path)
        scope, printed, shown = SCRIPT["follow"](name)
        assert SCRIPT["agrees"](printed, shown), printed
        assert Path(f"{name}.png").stat().st_size > 10_000
        return SimpleNamespace(**scope)

    yield follow
    plt.close("all")


@pytest.mark.long_running
def test_the_limit_tutorial_finds_what_cdms_found(follow):
    """arXiv:1304.4279 has 8.6 GeV and 1.9e-41 cm²."""
    found = follow("limit")
    assert found.best.mass.value == pytest.approx(8.6, rel=0.1)
    assert found.best.cross_section.lower < 1.9e-41 < found.best.cross_section.upper
    assert (found.limits.cross_section > found.band.quantile(0.84)).all()
    assert Path("sd.csv").exists()


def test_the_mass_tutorial_finds_the_simulated_wimp(follow):
    mass = follow("mass").mass
    assert mass.ok
    assert abs(mass.value - 30) < 3 * (mass.upper - mass.lower) / 2 < 10


def test_the_toys_of_the_planning_tutorial_bear_out_its_forecast(follow):
    found = follow("planning")
    # From 1,000 toys the scatter is known to 3%, and the coverage to 1.5 points.
    assert (found.high - found.low) / 2 == pytest.approx(found.errors.min(), rel=0.1)
    assert found.coverage == pytest.approx(0.683, abs=0.045)
