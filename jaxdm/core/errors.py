"""The error and the warning that jaxdm gives its users."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

# Equinox stands between a user and our constructors.
_INSIDE = ("jaxdm", "equinox")


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause and the remedy."""


class JaxdmWarning(UserWarning):
    """A result was computed, but something limits how far it can be trusted."""


def warn(message: str) -> None:
    """Give a ``JaxdmWarning`` that points at the first caller outside jaxdm."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in _INSIDE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxdmWarning, stacklevel=level)


def unknown_name(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones, with the nearest as a hint."""
    known = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(known)}.")


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put the place before the message of any ``InputError``."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
