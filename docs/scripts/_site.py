"""MkDocs hooks: the front page, the API reference, and links to files outside docs/.

The reference is made from jaxdm/__init__.pyi, so no public name can be missing from it.
"""

import logging
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
LAYERS = {
    "physics": "WIMPs, halos and backgrounds",
    "experiment": "Detectors and data",
    "io": "Files",
    "estimators": "Halo-independent estimates",
    "likelihood": "Fits",
    "limits": "Limits and significance",
    "studies": "Studies",
    "plots": "Plots",
    "core": "Results and errors",
}
MODULES = ("estimators.closed_forms", "likelihood.pieces", "likelihood.priors", "io.limit_table")
"""Modules that the manual names, all of whose public functions and classes are shown."""
_LINK = re.compile(r"(!?)\[([^\]]*)\]\((?![a-z]+:|#)([^)#\s]+)(#[^)]*)?\)")
_log = logging.getLogger("mkdocs.jaxdm")


def on_config(config: Any) -> None:
    config.nav.insert(-1, {"API reference": [f"api/{layer}.md" for layer in LAYERS]})


def on_files(files: Files, config: Any) -> None:
    pages = {"index.md": ((ROOT / "README.md").read_text("utf-8"), "")}
    for file in list(files.documentation_pages()):
        pages[file.src_uri] = file.content_string, posixpath.dirname(f"docs/{file.src_uri}")
        files.remove(file)
    for uri, (text, folder) in pages.items():
        files.append(
            File.generated(config, uri, content=_relinked(text, folder, uri, files, config))
        )
    entries = dict(_entries())
    for layer, title in LAYERS.items():
        own = [text for path, text in entries.items() if path.split(".")[1] == layer]
        files.append(
            File.generated(config, f"api/{layer}.md", content="\n".join([f"# {title}\n", *own]))
        )


def _relinked(text: str, folder: str, uri: str, files: Files, config: Any) -> str:
    """Links are written for the repository. A file outside docs/ is copied to source/."""

    def relink(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(folder, link[3]))
        if not (ROOT / target).exists():
            _log.warning("%s links to %s, which does not exist.", uri, target)
        if not (ROOT / target).is_file():
            return link[2]
        in_site = "index.md" if target == "README.md" else target.removeprefix("docs/")
        if in_site == target or target.startswith("docs/scripts/"):
            in_site = f"source/{target}.txt"
            if files.get_file_from_path(in_site) is None:
                files.append(File.generated(config, in_site, abs_src_path=str(ROOT / target)))
        relative = posixpath.relpath(in_site, posixpath.dirname(uri) or ".")
        return f"{link[1]}[{link[2]}]({relative}{link[4] or ''})"

    return _LINK.sub(relink, text)


def _entries() -> Iterator[tuple[str, str]]:
    """Each object's path with its mkdocstrings block: public names, then what they return."""
    package = griffe.load("jaxdm", search_paths=[ROOT], allow_inspection=False)
    stub = (ROOT / "jaxdm" / "__init__.pyi").read_text("utf-8")
    headings = {
        f"jaxdm{module}.{name}": f"jaxdm.{name}"
        for module, name in re.findall(r"from (\S+) import \(?\s*(\w+) as", stub)
    }
    plots = [module for module in package["plots"].modules.values() if not module.is_alias]
    for module in (*(package[name] for name in MODULES), *plots):
        for name, member in module.members.items():
            is_wanted = name.startswith("plot_") if module in plots else name[0] != "_"
            if is_wanted and not member.is_alias and not member.is_attribute:
                headings.setdefault(member.path, member.path)
    paths, shown = list(headings), set()
    for path in paths:  # which grows by the classes of results
        member = _found(package, path)
        if member is None:
            _log.warning("The public name %s does not exist.", path)
        elif member.path not in shown:
            shown.add(member.path)
            options = f"{{heading: {headings.get(path, member.name)}, toc_label: {member.name}}}"
            yield member.path, f"::: {member.path}\n    options: {options}\n"
            paths += _results(package, member)


def _found(package: Any, path: str) -> Any:
    try:
        member = package[path.removeprefix("jaxdm.")]
    except KeyError:
        return None
    return member.final_target if member.is_alias else member


def _results(package: Any, member: Any) -> Iterator[str]:
    """The classes of jaxdm that a function returns, or that a class holds or its methods return."""
    for part in member.members.values() if member.is_class else [member]:
        annotation = None if part.is_alias else getattr(part, "annotation", None)
        if part.name.startswith("_") or not isinstance(annotation, griffe.Expr):
            continue
        for name in annotation.iterate(flat=True):
            path = getattr(name, "canonical_path", "")
            found = _found(package, path) if re.fullmatch(r"jaxdm(\.[^_]\w*)+", path) else None
            if found is not None and found.is_class:
                yield found.path
