"""Running chunks of work on Dask."""

import functools
import io
import pickle
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack
from typing import Any

from jaxdm import __version__
from jaxdm.core.errors import InputError, warn
from jaxdm.core.threads import Item, Result, as_worker, map_in_threads, results_in_order
from jaxdm.core.validation import whole_number

# Enough to keep a large cluster busy, also one whose workers are still queued.
_IN_FLIGHT = 1024
_CONNECT_SECONDS = 10.0


def map_chunks(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    workers: int | None = None,
    client: Any = None,
) -> Iterator[Result]:
    """The results in order, from a cluster if there is a ``client``, and else from threads."""
    require_one_place(workers, client)
    if client is None:
        return map_in_threads(function, items, workers)
    return map_on_cluster(function, items, client)


def require_one_place(workers: int | None, client: Any) -> None:
    if workers is not None:
        whole_number("The number of workers", workers, minimum=1)
        if client is not None:
            raise InputError(
                "A cluster has its own workers. Give workers or a scheduler, not both."
            )


def map_on_cluster(
    function: Callable[[Item], Result], items: Iterable[Item], client: Any
) -> Iterator[Result]:
    """``client`` is a Dask ``Client``, which stays open, or a scheduler's address.

    The scheduler gives the chunks of a lost worker to the others.
    """
    distributed = _distributed()
    with ExitStack() as stack:
        if isinstance(client, str) and client.strip():
            client = stack.enter_context(_connect(client))
        elif not isinstance(client, distributed.Client):
            raise InputError(f"Expected a Dask Client or a scheduler's address, not {client!r}.")
        if client.status != "running":
            raise InputError("The Dask Client is closed. Open another.")
        if not client.nthreads():
            warn("The cluster has no workers yet. The work waits for them.")
        futures = _submitted(function, items, client, stack)
        closed: Any = getattr(distributed.client, "ClosedClientError", CancelledError)  # newer Dask
        try:
            yield from results_in_order(futures, _IN_FLIGHT)
        except distributed.KilledWorker as error:
            raise InputError(
                "One chunk was on several workers when they died. Give them more memory or lower "
                "the chunk size, and run it again. A study resumes."
            ) from error
        except (CancelledError, closed) as error:
            raise InputError(
                "The scheduler was lost, or it cancelled the work. Start it and run the work "
                "again. A study resumes."
            ) from error


def _submitted(
    function: Callable[[Item], Result], items: Iterable[Item], client: Any, stack: ExitStack
) -> Iterator[Any]:
    """Dask drops a task once its future is gone, which a traceback could put off for ever."""
    alive: weakref.WeakSet[Any] = weakref.WeakSet()
    stack.callback(lambda: [future.release() for future in list(alive)])
    for index, item in enumerate(items):
        # Dask keeps no order among equals, and a point is saved only after all before it.
        task = _packed((function, item))
        future = client.submit(_run_packed, task, __version__, pure=False, priority=-index)
        alive.add(future)
        yield future


def _packed(task: Any) -> bytes:
    """Functions travel apart, so that a worker makes each once: JAX compiles anew for a copy."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> bytes | None:
            is_function = callable(part) and not isinstance(part, type)
            return cloudpickle.dumps(part) if is_function else None

    buffer = io.BytesIO()
    try:
        Pickler(buffer).dump(task)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"The work cannot be sent to the workers ({error}). Move its functions to a module "
            "that they can import."
        ) from error
    return buffer.getvalue()


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, packed: bytes) -> Any:
        return _function(packed)


@functools.lru_cache(maxsize=256)
def _function(packed: bytes) -> Any:
    return pickle.loads(packed)


def _run_packed(task: bytes, version: str) -> Any:
    if version != __version__:
        raise InputError(
            f"A worker has jaxdm {__version__}, not {version}. Install the same version on all."
        )
    return as_worker(*_Unpickler(io.BytesIO(task)).load())


def _distributed() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise InputError('Dask is not installed. Run: pip install "jaxdm[cluster]"') from error
    return distributed


def _connect(address: str) -> Any:
    try:
        return _distributed().Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that the "
            "scheduler printed, such as tcp://127.0.0.1:8786."
        ) from error
