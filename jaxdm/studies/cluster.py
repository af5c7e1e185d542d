"""Running a study's chunks on Dask."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

from jaxdm.core.errors import InputError
from jaxdm.core.threads import Item, Result, map_in_order

# Enough to keep a large cluster busy, also one whose workers are still queued.
_IN_FLIGHT = 1024


def map_on_cluster(
    function: Callable[[Item], Result], items: Iterable[Item], client: Any
) -> Iterator[Result]:
    """``client`` is a Dask ``Client``, which stays open, or a scheduler's address.

    The scheduler gives the chunks of a lost worker to the others.
    """
    distributed = _distributed()
    with ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(_connect(client))
        elif not isinstance(client, distributed.Client):
            raise InputError(f"Expected a Dask Client or a scheduler's address, not {client!r}.")
        try:
            yield from map_in_order(client.get_executor(pure=False), function, items, _IN_FLIGHT)
        except distributed.KilledWorker as error:
            raise InputError(
                "One chunk was on several workers when they died. Give them more memory or lower "
                "the chunk size, and run the study again: it resumes."
            ) from error


def _distributed() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise InputError('Dask is not installed. Run: pip install "jaxdm[cluster]"') from error
    return distributed


def _connect(address: str) -> Any:
    try:
        return _distributed().Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that the "
            "scheduler printed, such as tcp://127.0.0.1:8786."
        ) from error
