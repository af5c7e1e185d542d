"""Compiled functions kept on disk and found again without tracing.

JAX's own cache is keyed on the traced program, and tracing is half the time of a repeated analysis.
Here the key is all that the program can depend on: every file of jaxdm, the libraries, JAX's
settings, the machine, and the arguments' static parts and shapes. Whatever that cannot vouch for is
traced as usual: a user's own function or class, and code that was edited while it was being loaded.
"""

import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import sys
import time
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxdm.core.files import write_bytes
from jaxdm.core.validation import is_traced, under_jit

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("equinox", "jax", "jaxlib", "numpy", "numpyro", "periodictable", "scipy")
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Some file systems keep times to two seconds.
_CLOCK_SLACK = 2.0
_UNOPTIMISED: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
}
if jax.__version_info__ < (0, 11):
    _UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False


class _KeyPickler(pickle.Pickler):
    """Refuses a function or class whose code the key does not cover."""

    def reducer_override(self, part: Any) -> Any:
        home = getattr(part, "__module__", None) if callable(part) else None
        if home and home.partition(".")[0] not in ("jaxdm", *_LIBRARIES, *sys.stdlib_module_names):
            raise pickle.PicklingError(home)
        return NotImplemented


class _Store:
    def __init__(self, folder: Path, since: float) -> None:
        self.folder, self.since, self.source = folder, since, _source_digest(since)
        self.loaded: dict[Path, Any] = {}

    def compiled(self, jitted: Any, static: Hashable, arguments: tuple[Any, ...]) -> Any:
        """``None`` for a call that must not be stored."""
        path = self._path(jitted, static, arguments)
        if path is not None and path not in self.loaded:
            stored = _load(path, arguments)
            self.loaded[path] = stored or self._made(path, jitted, static, arguments)
        return path and self.loaded[path]

    def _path(self, jitted: Any, static: Hashable, arguments: tuple[Any, ...]) -> Path | None:
        if self.source is None:
            return None
        leaves, structure = jax.tree.flatten(arguments)
        types = [(np.shape(x), str(jax.typeof(x).dtype), jax.typeof(x).weak_type) for x in leaves]
        key, name = io.BytesIO(), (jitted.__module__, jitted.__qualname__, _quick.get())
        pickler = _KeyPickler(key)
        pickler.fast = True  # no memo, so equal parts give equal keys whether shared or not
        try:
            pickler.dump((self.source, _environment(), name, static, structure, types))
        except (pickle.PicklingError, AttributeError, TypeError, ValueError):
            return None
        # Named like JAX's entries, so that the folder's size limit covers these too.
        return self.folder / f"jaxdm-{hashlib.sha256(key.getvalue()).hexdigest()}-cache"

    def _made(self, path: Path, jitted: Any, static: Hashable, arguments: tuple[Any, ...]) -> Any:
        with warnings.catch_warnings(record=True) as given:
            lowered = jitted.lower(static, *arguments)
        for own in given:
            warnings.warn_explicit(own.message, own.category, own.filename, own.lineno)
        # A stored function would not warn again. Tracing may have loaded more of jaxdm.
        if given or _source_digest(self.since) != self.source:
            return lowered.compile()
        return _save(path, _compile(lowered))


_store: ContextVar[_Store | None] = ContextVar("store", default=None)
_quick = ContextVar("quick", default=False)


@contextmanager
def stored_executables(folder: Path | None, since: float | None = None) -> Iterator[None]:
    """Keep what ``call_stored`` compiles in a folder that nobody else can write to.

    ``since`` is the time at which this process began to load jaxdm; by default, now.
    """
    token = _store.set(None if folder is None else _Store(folder, since or time.time()))
    try:
        yield
    finally:
        _store.reset(token)


@contextmanager
def quick_compilation(quick: bool = True) -> Iterator[None]:
    """Have ``call_stored`` compile in a third of the time, for code that runs only briefly."""
    token = _quick.set(quick)
    try:
        yield
    finally:
        _quick.reset(token)


@functools.cache
def _unoptimised(jitted: Any) -> Any:
    return jax.jit(jitted.__wrapped__, static_argnums=0, compiler_options=_UNOPTIMISED)


def call_stored(jitted: Any, static: Hashable, *arguments: Any) -> Any:
    """``jitted(static, *arguments)``, through the store if one is switched on."""
    store, quick = _store.get(), _quick.get()
    if not (store or quick) or is_traced(arguments) or under_jit():
        return jitted(static, *arguments)
    jitted = _unoptimised(jitted) if quick else jitted
    compiled = store.compiled(jitted, static, arguments) if store else None
    return jitted(static, *arguments) if compiled is None else compiled(*arguments)


def _source_digest(since: float) -> str | None:
    """Of jaxdm's code and data, or ``None`` if the files may not be what has been loaded."""
    digest = hashlib.sha256()
    try:
        # An editor's lock is a link that leads nowhere.
        files = [p for p in _PACKAGE.rglob("*") if "__pycache__" not in p.parts and p.is_file()]
        for path in sorted(files):
            content, status = path.read_bytes(), path.stat()
            if max(status.st_mtime, status.st_ctime) > since - _CLOCK_SLACK:
                return None
            # Python chooses between a file and its bytecode by the time, so that counts too.
            name = f"{path.relative_to(_PACKAGE)} {status.st_mtime_ns} {len(content)}"
            digest.update(os.fsencode(name) + content)
    except OSError:
        return None
    # Without source files, as in a frozen program, one release could not be told from another.
    return digest.hexdigest() if any(path.suffix == ".py" for path in files) else None


def _environment() -> str:
    versions = list(map(_version, _LIBRARIES))
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    settings = sorted((key, str(value)) for key, value in jax.config.values.items())
    machine = [platform.node(), platform.machine(), _cpu_features(), jax.devices()[0].device_kind]
    return repr((sys.version, versions, flags, settings, machine))


@functools.cache
def _version(library: str) -> str | None:
    """As installed, since tracing may be the first to import it."""
    with suppress(importlib.metadata.PackageNotFoundError):
        return importlib.metadata.version(library)
    return None


@functools.cache
def _cpu_features() -> str:
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return ""


def _load(path: Path, arguments: tuple[Any, ...]) -> Any:
    """``None`` for an entry that is missing or damaged, which then costs only time."""
    with suppress(Exception):
        content = path.read_bytes() if path.is_file() else b""
        checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(body).digest() == checksum:
            code, example = pickle.loads(body)
            if b"lapack_" in code:
                # JAX finds LAPACK only when it lowers a call to it. Before that, a call crashes.
                jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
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
    with suppress(OSError, ValueError, NotImplementedError, pickle.PicklingError, AttributeError):
        code, _, results = serialize_executable.serialize(compiled)
        # Equinox's tree structures do not survive pickling, but its modules do.
        body = pickle.dumps((code, results.unflatten([0] * results.num_leaves)))
        path.unlink(missing_ok=True)  # a link is not followed out of the folder
        write_bytes(path, hashlib.sha256(body).digest() + body)
    return compiled
