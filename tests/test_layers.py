"""Imports run downward only."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxdm"
LEVELS = {
    "core": 0,
    "physics": 1,
    "experiment": 2,
    "estimators": 3,
    "likelihood": 3,
    "limits": 4,
    "studies": 5,
    "io": 6,
    "plots": 7,
    "cli": 8,
}


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import, which this test cannot follow"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LEVELS)


@pytest.mark.parametrize("layer", LEVELS)
def test_a_layer_imports_only_lower_ones(layer):
    allowed = {name for name, level in LEVELS.items() if level < LEVELS[layer]}
    allowed |= {layer, "__version__"}
    wrong = [
        (path.name, name)
        for path in (PACKAGE / layer).rglob("*.py")
        for name in imported_names(path)
        if name.split(".")[0] == "jaxdm" and name.partition(".")[2].split(".")[0] not in allowed
    ]
    assert wrong == []
