"""Printing results as tables or as JSON."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import click
from rich import box
from rich.console import Console
from rich.table import Table

from jaxdm.cli.encoding import encodable
from jaxdm.core.progress import clock_hidden

if TYPE_CHECKING:
    from jaxdm.io.analysis_file import Analysis


def _console() -> Console:
    # No markup, so that names from users' files stay plain text.
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 160
    return console


def plain(text: object) -> str:
    """The text without control characters, which a terminal would obey, or others that it lacks."""
    safe = (c if c.isprintable() or c == "\n" else "\N{REPLACEMENT CHARACTER}" for c in str(text))
    return encodable("".join(safe), getattr(sys.stdout, "encoding", None))


@clock_hidden()
def print_text(text: str) -> None:
    click.echo(plain(text))


@clock_hidden()
def print_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for header in headers:
        table.add_column(plain(header), overflow="fold")
    for row in rows:
        table.add_row(*map(plain, row))
    print_text(title)
    _console().print(table)
    click.echo()


def number(value: Any, digits: int = 3) -> str:
    """A table cell: significant digits, "open" for an infinite bound, a dash for NaN."""
    value = float(value)
    if not math.isfinite(value):
        return "-" if math.isnan(value) else "open"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:g}" if 1 <= abs(rounded) < 1e6 else f"{value:.{digits}g}"


def estimate_cells(estimate: Any) -> list[str]:
    """Value, lower bound, upper bound and status."""
    return [*map(number, (estimate.value, estimate.lower, estimate.upper)), estimate.status_name]


@clock_hidden()
def print_json(content: Any) -> None:
    """Strict JSON: arrays become lists, and NaN and infinity become null."""
    click.echo(json.dumps(_json_ready(content), indent=2, allow_nan=False))


def _json_ready(content: Any) -> Any:
    if hasattr(content, "tolist"):
        content = content.tolist()
    if isinstance(content, dict):
        return {key: _json_ready(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_json_ready(item) for item in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def dataset_counts(analysis: "Analysis") -> dict[str, dict[str, float]]:
    def plain(count: Any) -> float:
        return int(count) if float(count).is_integer() else float(count)

    return {
        name: {"events": plain(dataset.count), "outside": plain(dataset.outside)}
        for name, dataset in analysis.datasets.items()
    }
