"""One line of a text table: comment or content, its cells, and which of them are numbers."""

import csv
import re
from typing import NamedTuple

SPACES = " "
"""As a delimiter: any run of blanks."""

_PADDING = " \t\n\x1a\ufeff\u200b\u00a0\u202f"
# A spreadsheet writes a failed cell as #N/A, #DIV/0! or ####, which must not pass for a comment.
_COMMENT = re.compile(r'"?(?!#(?:N/A|NV|[A-Z/0]+[!?])(?:[,;\t"]|$))(?:#+:?|%+|//+|!+)')
_TRAILING_COMMENT = re.compile(r"(?<=[\d.])\s*#\s.*|(?<=[\d.])\s+#.*")
_NUMBER = re.compile(r"[-+−]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][-+−]?\d+)?\s?%?", re.ASCII)
_DAMAGED_NUMBER = re.compile(
    r"\W*\d.*|(?:\w?|\w+\.? \d*)[.,]\d+"
    r"|[-+]?(?:nan|inf|infinity|n/?a|null|none|missing)|[-–—?*.]+|#.*",
    re.IGNORECASE,
)


class Line(NamedTuple):
    number: int
    text: str


def is_blank(text: str) -> bool:
    """Whether the line is empty, or a row of empty cells. A lone "" is a missing value."""
    return not text.strip(_PADDING + ',;"') and text.strip() != '""'


def comment_text(text: str) -> str | None:
    """What follows the comment mark, or ``None`` if the line is no comment."""
    text = text.lstrip(_PADDING)
    mark = _COMMENT.match(text)
    return text[mark.end() :] if mark else None


def split(text: str, delimiter: str) -> list[str]:
    """The cells, without quotes, padding, a trailing comment and trailing empty cells."""
    if delimiter == "*":
        text = text.strip().removeprefix("*")  # ROOT's TTree::Scan frames its rows
    if '"' in text:
        cells = _split_quoted(text, delimiter)
    else:
        if "#" in text:
            text = _TRAILING_COMMENT.sub("", text)
        cells = text.split(None if delimiter == SPACES else delimiter)
    cells = [cell.strip(_PADDING) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split_quoted(text: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        text = " ".join(text.split())
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [text]


def is_number(cell: str) -> bool:
    """With a decimal point or comma, a Fortran exponent or a percent sign."""
    return _NUMBER.fullmatch(cell) is not None


def resembles_number(cell: str) -> bool:
    """Whether the cell is a value, if a mistyped or missing one, rather than a name."""
    return _DAMAGED_NUMBER.fullmatch(cell) is not None


_TO_PYTHON = str.maketrans({",": ".", "d": "e", "D": "e", "−": "-", "%": None})


def to_float(number: str) -> float:
    try:
        return float(number)
    except ValueError:
        return float(number.translate(_TO_PYTHON))
