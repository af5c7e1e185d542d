"""Print pip constraints that pin what users install to the lowest versions in pyproject.toml."""

import re
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

FOR_DEVELOPERS = ("dev", "docs")


def pins(project: dict[str, Any]) -> Iterator[str]:
    extras = project.get("optional-dependencies", {})
    for_users = [own for name, own in extras.items() if name not in FOR_DEVELOPERS]
    for requirement in sum(for_users, project["dependencies"]):
        wanted, _, marker = requirement.partition(";")
        name = re.split(r"[^\w.-]", wanted)[0]
        if bound := re.search(r"[>=~]=\s*([\w.]+)", wanted):
            yield f"{name}=={bound[1]}" + (f";{marker}" if marker else "")
        elif name != project["name"] and "!=" not in wanted:
            sys.exit(f"Give {name} a lower bound in pyproject.toml.")


if __name__ == "__main__":
    with (Path(__file__).parents[1] / "pyproject.toml").open("rb") as file:
        print(*pins(tomllib.load(file)["project"]), sep="\n")
