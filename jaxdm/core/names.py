"""Names for things that the user left unnamed."""

import itertools
from collections.abc import Container


def unused_name(stem: str, taken: Container[str]) -> str:
    """The first of ``stem``, ``stem_2``, ``stem_3``, … that is not taken."""
    candidates = (f"{stem}_{n}" if n > 1 else stem for n in itertools.count(1))
    return next(name for name in candidates if name not in taken)
