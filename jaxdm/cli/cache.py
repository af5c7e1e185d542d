"""JAX's persistent compilation cache, so that a repeated command does not compile again.

Only the command line uses it. A fault in the cache costs time, and never stops a command.
"""

import glob
import os
import re
import stat
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxdm.core.errors import warn

MAX_BYTES = 256 * 2**20
# This module is loaded before any of the library is.
_STARTED = time.time()

# JAX names an entry MODULE-SHA256-cache. No other file in the folder is ever removed.
_ENTRY_ENDING = "-" + "[0-9a-f]" * 64 + "-cache"
_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def cache_folder() -> Path:
    import platformdirs

    chosen = os.environ.get("JAXDM_CACHE_DIR") or platformdirs.user_cache_dir("jaxdm", False)
    return Path(os.path.expanduser(chosen)).absolute()  # noqa: PTH111  (pathlib's can raise)


@contextmanager
def compilation_cache() -> Iterator[None]:
    """Keep what is compiled inside this block, and leave JAX's settings as they were."""
    folder = cache_folder()
    with ExitStack() as stack:
        if _is_usable(folder):
            _remove_strays(folder)
            stack.callback(_prune, folder)
            stack.enter_context(_switched_on(folder))
            stack.enter_context(_healing(folder))
        yield


@contextmanager
def stored_code() -> Iterator[None]:
    """Find compiled functions without tracing them, if the command's cache is on.

    It is not for a command that has run a user's file, which could have changed anything.
    """
    import jax

    from jaxdm.core.executables import stored_executables

    folder = cache_folder()
    is_on = jax.config.values["jax_compilation_cache_dir"] == str(folder)
    with stored_executables(folder if is_on else None, _STARTED):
        yield


def _is_usable(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return False
    mode = stat.S_IMODE(status.st_mode)
    if os.name != "posix" or (status.st_uid == os.geteuid() and not mode & 0o77):
        return True
    # Entries are machine code: whoever could write them could run anything as this user.
    if status.st_uid != os.geteuid() or mode & 0o22:
        cause = "others can write to it, and may have left code there. Delete it"
    else:
        cause = "others can look into it. Run chmod 700 on it"
    warn(
        f"The compilation cache {folder} is not used, because {cause}, name another folder in "
        "JAXDM_CACHE_DIR, or pass --no-cache."
    )
    return False


@contextmanager
def _switched_on(folder: Path) -> Iterator[None]:
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    def apply(settings: dict[str, Any]) -> None:
        for name, value in settings.items():
            jax.config.update(name, value)
        reset_cache()

    wanted = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        "jax_persistent_cache_min_entry_size_bytes": -1,
        "jax_raise_persistent_cache_errors": False,
        # JAX's own bound takes a lock and lists the folder for each entry, and in JAX 0.10 one
        # killed write stops all later ones. _prune keeps the bound instead.
        "jax_compilation_cache_max_size": -1,
    }
    before = {name: getattr(jax.config, name) for name in wanted}
    apply(wanted)
    try:
        yield
    finally:
        apply(before)


@contextmanager
def _healing(folder: Path) -> Iterator[None]:
    """Silence JAX's warnings about the cache, and remove the entries that it could not read.

    JAX never replaces an entry. It warns before it compiles, so the same command writes a new one.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("always", _FAULT.pattern)
        show = warnings.showwarning

        def heal_or_show(message: Warning | str, *details: Any, **named: Any) -> None:
            fault = _FAULT.match(str(message))
            if fault is None:
                show(message, *details, **named)
            elif fault[1] == "reading":
                # The warning names the function alone, so its sound entries go too.
                for entry in _entries(folder, glob.escape(fault[2])):
                    _remove(entry)

        warnings.showwarning = heal_or_show
        yield


def _remove_strays(folder: Path) -> None:
    """JAX would write through a link, and wait for ever on a pipe."""
    with suppress(OSError), os.scandir(folder) as found:
        for entry in found:
            if not entry.is_file(follow_symlinks=False) and Path(entry).match(f"*{_ENTRY_ENDING}"):
                _remove(Path(entry))


def _prune(folder: Path) -> None:
    """Remove the entries that were used longest ago, down to ``MAX_BYTES``."""
    entries = []
    for entry in _entries(folder, "*"):
        with suppress(OSError):  # another command may have removed it
            status = entry.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    total = 0
    for _, size, entry in sorted(entries, reverse=True):
        total += size
        if total > MAX_BYTES:
            _remove(entry)


def _entries(folder: Path, module: str) -> list[Path]:
    try:
        return list(folder.glob(module + _ENTRY_ENDING))
    except OSError:
        return []


def _remove(entry: Path) -> None:
    with suppress(OSError):
        entry.unlink()
