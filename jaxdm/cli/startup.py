"""Loading the libraries without the garbage collector's passes over them."""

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
