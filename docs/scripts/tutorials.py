"""Follow each tutorial in an empty folder, check what it says it prints, and remake its plot.

python docs/scripts/tutorials.py [NAME ...]
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxdm.cli import main

DOCS = Path(__file__).resolve().parents[1]
_BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)
_NUMBER = re.compile(r"\d+\.?\d*(?:e-?\d+)?")


def follow(name: str) -> tuple[dict[str, Any], str, str]:
    """Do as a page says, in the current folder: its variables, its output, and what it shows."""
    scope: dict[str, Any] = {}
    printed, shown = io.StringIO(), ""
    page = (DOCS / "tutorials" / f"{name}.md").read_text("utf-8")
    for language, file, text in _BLOCK.findall(page):
        if file:
            Path(file).write_text(text, "utf-8")
        elif language == "sh":
            for line in text.splitlines():
                with contextlib.redirect_stdout(io.StringIO()):
                    if main(shlex.split(line)[1:], standalone_mode=False):
                        raise RuntimeError(f"{line} failed.")
        elif language == "python":
            with contextlib.redirect_stdout(printed):
                exec(text, scope)
        else:
            shown += text
    return scope, printed.getvalue(), shown


def agrees(printed: str, shown: str) -> bool:
    """The same words, and the same numbers but for rounding to two digits."""
    numbers = (np.array(_NUMBER.findall(text), float) for text in (printed, shown))
    same_words = _NUMBER.sub("", printed) == _NUMBER.sub("", shown)
    return same_words and np.allclose(*numbers, rtol=0.1, atol=0)


if __name__ == "__main__":
    outdated = []
    for name in sys.argv[1:] or sorted(page.stem for page in (DOCS / "tutorials").glob("*.md")):
        images = DOCS / "images" / "tutorials"
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            _, printed, shown = follow(name)
            shutil.copyfile(f"{name}.png", images / f"{name}.png")
        print(f"{name}:\n{printed}")
        outdated += [] if agrees(printed, shown) else [name]
    sys.exit(f"These pages show other output: {', '.join(outdated)}" if outdated else 0)
