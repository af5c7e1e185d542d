"""Spreading chunks of work over the cores, which ``vmap`` alone does not fill."""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_thread = threading.local()


def available_cores() -> int:
    """The cores that this process may use, which a batch system can limit."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def as_worker(function: Callable[[Item], Result], item: Item) -> Result:
    """Call a function that has one core to itself, and so must start no threads of its own."""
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
    with ThreadPoolExecutor(workers) as pool:
        yield from map_in_order(pool, function, items, in_flight=4 * workers)


def map_in_order(
    executor: Executor, function: Callable[[Item], Result], items: Iterable[Item], in_flight: int
) -> Iterator[Result]:
    """Unlike ``Executor.map``, this holds only a few items at once, so memory stays bounded."""
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(executor.submit(functools.partial(as_worker, function), item))
            if len(pending) >= in_flight:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
