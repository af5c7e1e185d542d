"""Every example, and the code of the README and the first pages of the manual, runs."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from click.testing import CliRunner

import jaxdm
from jaxdm.cli import main
from jaxdm.io.comparison_file import holds_data

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]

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


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
def test_script(script, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("file", sorted(EXAMPLES.rglob("*.toml")), ids=lambda path: path.name)
def test_toml_file(file):
    if holds_data(file):
        assert all(dataset.count > 0 for dataset in jaxdm.read_analysis(file).datasets.values())
        return
    command = "compare" if "compare" in file.name else "study"
    result = CliRunner().invoke(main, [command, str(file), "--toys", "4", "--out", "result.nc"])
    assert result.exit_code == 0, result.output
    assert (jaxdm.load_study("result.nc").fp_status_count.sum("status") == 4).all()


def test_the_readme_prints_what_it_shows(capsys):
    (code,), (output,) = blocks("README.md", "python"), blocks("README.md", "text")
    exec(code, {})
    assert capsys.readouterr().out == output


@pytest.mark.parametrize("page", ["getting-started", "estimators"])
def test_python_of_a_page(page, capsys):
    exec("\n".join(blocks(f"docs/{page}.md", "python")), {})
    assert re.search(r"\d", capsys.readouterr().out)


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
