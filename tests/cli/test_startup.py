import gc
import subprocess
import sys
import weakref

import pytest

from jaxdm.cli.startup import lasting_imports


class Cycle:
    def __init__(self):
        self.itself = self


def test_a_block_that_loads_nothing_leaves_garbage_collectable_even_if_it_fails():
    cycle = Cycle()
    reference = weakref.ref(cycle)
    with pytest.raises(ImportError), lasting_imports():
        raise ImportError
    del cycle
    gc.collect()
    assert gc.isenabled()
    assert reference() is None


def test_what_a_model_file_leaves_open_is_still_written_at_exit(tmp_path):
    (tmp_path / "mine.py").write_text("log = open('log.txt', 'w')\nlog.write('kept')\n")
    (tmp_path / "run.toml").write_text("masses = 50")
    code = "import sys; sys.argv[0] = 'jaxdm'; from jaxdm.cli import main; main()"
    command = [sys.executable, "-c", code, "compare", "run.toml", "--model", "mine.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert "must define a function" in done.stderr
    assert (tmp_path / "log.txt").read_text() == "kept"
