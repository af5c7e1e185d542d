"""Every example, and the code of the README and the first pages of the manual, is right."""

import re
import runpy
import shlex
import shutil
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import stats

import jaxdm
from jaxdm.cli import main
from jaxdm.io.comparison_file import holds_data

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]

# Examples show real use, which includes the warnings that it gives.
pytestmark = pytest.mark.filterwarnings("ignore::jaxdm.JaxdmWarning")


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def blocks(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run(script, monkeypatch):
    """The script's variables when it has ended."""
    monkeypatch.setattr("sys.argv", [str(EXAMPLES / script)])
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / script), run_name="__main__"))


def test_every_script_has_a_test_of_its_values():
    tests = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    assert [path.name for path in EXAMPLES.glob("*.py") if path.name not in tests] == []


def test_the_background_study_finds_the_papers_bias(monkeypatch):
    """arXiv:1103.4049 has |f_p| at 100 GeV 11% high with 20% background, and 3% low with none."""
    deviation = run("background_study.py", monkeypatch).result.fp_deviation
    assert deviation.sel(mass=100, background_fraction=0.2) == pytest.approx(0.11, abs=0.03)
    assert deviation.sel(mass=100, background_fraction=0) == pytest.approx(-0.033, abs=0.03)
    assert Path("output/background_study.png").stat().st_size > 10_000


def test_the_compared_methods_cover_the_truth_until_there_is_background(monkeypatch):
    result = run("compare_methods.py", monkeypatch).result.squeeze()
    clean, dirty = (result.sel(background_fraction=fraction) for fraction in (0, 0.2))
    assert_allclose(clean.mass_coverage, 0.683, atol=4 * np.sqrt(0.683 * 0.317 / result.toys))
    # A fifth of the events is background, so |f_p| rises by about the root of 5/4.
    assert_allclose((1 + dirty.fp_deviation) / (1 + clean.fp_deviation), 1.25**0.5, rtol=0.08)


def test_the_three_kinds_of_error_agree(monkeypatch):
    row = run("error_check.py", monkeypatch).row
    assert_allclose([row.closed_form, row.bootstrap], row.autodiff, rtol=0.2, atol=0)


def test_the_fit_finds_what_cdms_found(monkeypatch):
    """arXiv:1304.4279 has 8.6 GeV and 1.9e-41 cm², with a background that is not flat."""
    best = run("fit_cdms.py", monkeypatch).result.best_fit
    assert best.mass.value == pytest.approx(8.6, rel=0.1)
    assert best.cross_section.lower < 1.9e-41 < best.cross_section.upper


def test_the_poisson_limit_is_that_of_three_events(monkeypatch):
    limits = run("upper_limit.py", monkeypatch).limits
    background = stats.gamma(4, scale=0.62 / 4)  # the file's 0.62 events, known to 50%

    def chance(signal):
        return background.expect(lambda events: stats.poisson.cdf(3, signal + events))

    assert_allclose([chance(own) / chance(0) for own in limits.signal_events], 0.1, rtol=1e-6)


@pytest.mark.parametrize("file", sorted(EXAMPLES.rglob("*.toml")), ids=lambda path: path.name)
def test_toml_file(file):
    if holds_data(file):
        analysis = jaxdm.read_analysis(file, require_data=False)
        assert analysis.detectors
        assert all(dataset.count > 0 for dataset in analysis.datasets.values())
        return
    command = "compare" if "compare" in file.name else "study"
    result = CliRunner().invoke(main, [command, str(file), "--toys", "4", "--out", "result.nc"])
    assert result.exit_code == 0, result.output
    assert (jaxdm.load_study("result.nc").mass_status_count.sum("status") == 4).all()


def test_the_readme_prints_what_it_shows(capsys):
    (code,), (output,) = blocks("README.md", "python"), blocks("README.md", "text")
    exec(code, {})
    assert capsys.readouterr().out == output


@pytest.mark.parametrize("page", ["getting-started", "estimators"])
def test_the_python_of_a_page_finds_the_wimp_that_it_simulates(page):
    scope = {}
    exec("\n".join(blocks(f"docs/{page}.md", "python")), scope)
    wimp, found = scope["wimp"], [*scope.values()]
    found += [getattr(own, name, None) for own in found for name in ("mass", "cross_section")]
    estimates = [own for own in found if isinstance(own, jaxdm.Estimate)]
    assert estimates
    for estimate in estimates:
        value, lower, upper = map(np.nanmedian, (estimate.value, estimate.lower, estimate.upper))
        truths = np.array([wimp.mass, wimp.fp2, wimp.cross_section])
        truth = truths[abs(np.log(truths / value)).argmin()]
        # The median of a batch lies well within a run's errors, and one run within three of them.
        reach = 0.5 if np.ndim(estimate.value) else 3
        assert (lower / value) ** reach < truth / value < (upper / value) ** reach


def test_commands_of_getting_started():
    shutil.copytree(EXAMPLES, "examples")
    lines = "".join(blocks("docs/getting-started.md", "sh")).splitlines()
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("jaxdm ")]
    assert len(commands) > 3
    for arguments in commands:
        result = CliRunner().invoke(main, arguments)
        assert result.exit_code == 0, (arguments, result.output)
    assert Path("mass.png").stat().st_size > 10_000


def test_links_lead_somewhere():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        return {"", *(re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles)}

    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text(encoding="utf-8")):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            assert target.exists(), (page.name, link)
            assert target.suffix != ".md" or anchor in anchors(target), (page.name, link)
