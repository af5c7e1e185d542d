"""Spreading chunks of work over the cores, which ``vmap`` alone does not fill."""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_thread = threading.local()


def available_cores() -> int:
    """The cores that this process may use, which a batch system can limit."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _keep_scratch_memory() -> None:
    # Once glibc has freed a block this large, it reuses smaller ones. Until then it maps each
    # call's scratch memory afresh, and the page faults are a sixth of a study's time.
    bytes(30 * 2**20)


def as_worker(function: Callable[[Item], Result], item: Item) -> Result:
    """Call a function that has one core to itself, and so must start no threads of its own."""
    _keep_scratch_memory()
    _thread.is_worker = True
    try:
        return function(item)
    finally:
        _thread.is_worker = False


def map_in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int | None = None
) -> Iterator[Result]:
    if getattr(_thread, "is_worker", False):
        yield from map(function, items)
        return
    workers = workers or available_cores()
    pool = ThreadPoolExecutor(workers)
    try:
        futures = (pool.submit(as_worker, function, item) for item in items)
        yield from results_in_order(futures, in_flight=4 * workers)
    finally:
        # After Ctrl-C or an error, nobody wants to wait for the items that are running.
        pool.shutdown(wait=False, cancel_futures=True)


def results_in_order(futures: Iterable[Any], in_flight: int) -> Iterator[Any]:
    """Unlike ``Executor.map``, this asks for only a few futures ahead, so memory stays bounded."""
    pending: deque[Any] = deque()
    for future in futures:
        pending.append(future)
        if len(pending) >= in_flight:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
