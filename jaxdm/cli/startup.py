"""Loading the libraries and tracing without bookkeeping that a command has no use for."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Exempt what exists after this block from garbage collection, now and at exit.

    Modules last as long as the command, so searching them for garbage only costs time. Open no
    file and run no user's code in or before the block: what is exempt may never be finalised.
    """
    collecting, modules = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        # A program that calls one command after another keeps its own garbage collectable.
        if len(sys.modules) > modules:
            gc.freeze()
        if collecting:
            gc.enable()


@contextmanager
def brisk_tracing() -> Iterator[None]:
    """Collect garbage rarely, and leave Python's frames out of the compiled code."""
    import jax

    thresholds, frames = gc.get_threshold(), jax.config.values["jax_traceback_in_locations_limit"]
    gc.set_threshold(100_000, 20, 20)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        jax.config.update("jax_traceback_in_locations_limit", frames)
