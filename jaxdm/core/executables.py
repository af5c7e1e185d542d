"""Compiled functions kept on disk and found again without tracing.

JAX's own cache is keyed on the traced program, and tracing is most of the time of a repeated
analysis. Here the key is all that the program can depend on: jaxdm's source, the libraries, the
machine, and the arguments' static parts and shapes. That does not cover a user's own functions or
classes, so it is switched on only by a command that can load none.
"""

import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxdm.core.files import atomic_write
from jaxdm.core.validation import is_traced, under_jit

_PACKAGE = Path(__file__).parents[1]
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class _Store:
    def __init__(self, folder: Path) -> None:
        self.folder, self.environment = folder, _environment()
        self.loaded: dict[Path, Any] = {}

    def compiled(self, jitted: Any, static: Hashable, arguments: tuple[Any, ...]) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        types = [(np.shape(x), str(jax.typeof(x).dtype), jax.typeof(x).weak_type) for x in leaves]
        call = pickle.dumps((jitted.__name__, static, structure, types))
        # Named like JAX's entries, so that the folder's size limit covers these too.
        path = self.folder / f"jaxdm-{hashlib.sha256(self.environment + call).hexdigest()}-cache"
        if path not in self.loaded:
            stored = _load(path, arguments)
            self.loaded[path] = stored or _save(path, _compile(jitted.lower(static, *arguments)))
        return self.loaded[path]


_store: ContextVar[_Store | None] = ContextVar("store", default=None)


@contextmanager
def stored_executables(folder: Path | None) -> Iterator[None]:
    """Keep what ``call_stored`` compiles in a folder that nobody else can write to."""
    # Without source files, as in a frozen program, one release could not be told from another.
    has_source = any(_PACKAGE.glob("*.py"))
    token = _store.set(_Store(folder) if folder is not None and has_source else None)
    try:
        yield
    finally:
        _store.reset(token)


def call_stored(jitted: Any, static: Hashable, *arguments: Any) -> Any:
    """``jitted(static, *arguments)``, through the store if one is switched on."""
    store = _store.get()
    if store is None or is_traced(arguments) or under_jit():
        return jitted(static, *arguments)
    return store.compiled(jitted, static, arguments)(*arguments)


def _environment() -> bytes:
    versions = [sys.version, *(module.__version__ for module in (jax, jaxlib, equinox, np))]
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    machine = [platform.node(), platform.machine(), _cpu_features(), jax.devices()[0].device_kind]
    digest = hashlib.sha256(repr((versions, flags, machine)).encode())
    for source in sorted(_PACKAGE.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()


def _cpu_features() -> str:
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return ""


def _load(path: Path, arguments: tuple[Any, ...]) -> Any:
    """``None`` for an entry that is missing or damaged, which then costs only time."""
    with suppress(Exception):
        content = path.read_bytes()
        checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(body).digest() == checksum:
            code, example = pickle.loads(body)
            structures = map(jax.tree.structure, ((arguments, {}), example))
            compiled = serialize_executable.deserialize_and_load(code, *structures)
            # Missing machine code shows only when it is run.
            jax.block_until_ready(compiled(*arguments))
            return compiled
    return None


def _compile(lowered: Any) -> Any:
    """Compile afresh: what JAX has loaded from its own cache is saved without its machine code."""
    enabled = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    reset_cache()
    try:
        return lowered.compile()
    finally:
        jax.config.update("jax_enable_compilation_cache", enabled)
        reset_cache()


def _save(path: Path, compiled: Any) -> Any:
    with suppress(OSError, ValueError, NotImplementedError):
        code, _, results = serialize_executable.serialize(compiled)
        # Equinox's tree structures do not survive pickling, but its modules do.
        body = pickle.dumps((code, results.unflatten([0] * results.num_leaves)))
        with atomic_write(path) as temporary:
            temporary.write_bytes(hashlib.sha256(body).digest() + body)
    return compiled
