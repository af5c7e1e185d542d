"""Saying where in a user's files an error arose."""

from collections.abc import Iterator
from contextlib import contextmanager

from jaxdm.core.errors import InputError


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put the place before the message of any ``InputError``."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
