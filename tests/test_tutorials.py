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


def test_the_limit_tutorial_finds_what_cdms_found(follow):
    """arXiv:1304.4279 has 8.6 GeV and 1.9e-41 cm²."""
    found = follow("limit")
    assert found.best.mass.value == pytest.approx(8.6, rel=0.1)
    assert found.best.cross_section.lower < 1.9e-41 < found.best.cross_section.upper
    assert (found.limits.cross_section > found.band.quantile(0.84)).all()
    assert Path("sd.csv").exists()
