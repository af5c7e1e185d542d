"""A background table that stops short of the window must not make a WIMP in silence."""

import json

import numpy as np
from click.testing import CliRunner

from jaxdm.cli import main


def fitted(folder, start):
    energies = np.linspace(2, 40, 121)[1::2]
    (folder / "background.csv").write_text(f"energy [keV],rate\n{start},1.58\n20,1.58\n40,1.58\n")
    (folder / "analysis.toml").write_text(
        f'[[dataset]]\ntarget = "Ge"\nevents = {energies.tolist()}\nexposure = 1000\n'
        'window = [2, 40]\nbackground = { kind = "tabulated", file = "background.csv", '
        "events = 60, uncertainty = 0.2 }\n"
    )
    return CliRunner().invoke(main, ["fit", str(folder / "analysis.toml"), "--no-sample", "--json"])


def test_the_uncovered_events_are_counted_and_the_whole_table_leaves_no_signal(tmp_path):
    assert "does not cover 2 to 10 keV, where 13 events lie" in fitted(tmp_path, 10).stderr
    whole = fitted(tmp_path, 2)
    assert "does not cover" not in whole.stderr
    assert json.loads(whole.stdout)["best_fit"]["mass"]["status"] == "no_signal"
