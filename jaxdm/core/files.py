"""Writing files so that a crash or a full disk leaves the old file whole, and reading NetCDF.

HDF5 never sees the disk: it crashes the process when the disk is full, and refuses file systems
that have no locks. NetCDF files are therefore made and opened in memory.
"""

import errno
import io
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from jaxdm.core.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)


class WriteError(InputError, OSError):
    """The system refused to write a file. Any earlier file of that name is whole."""


def require_writable(path: str | Path, *, overwrite: bool) -> Path:
    """Refuse, before any work is done, a path that the result could not be saved to."""
    path = Path(path)
    with writing(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        target = _destination(path)
        if target.exists() and not overwrite:
            raise InputError(
                f"{path} exists. Choose another name, or replace it with --overwrite "
                "(overwrite=True in Python)."
            )
        folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: {folder} is no writable folder. Choose another.")
    return path


def _destination(path: Path) -> Path:
    """Where a link points, so that it is the file that gets replaced, and not the link."""
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError(f"{path} is a device or a pipe. Give the name of a file.")
    return Path(os.path.realpath(path))


@contextmanager
def writing(path: str | Path) -> Iterator[None]:
    """Turn the system's errors in this block into one message about ``path``."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        remedy = "Free some space" if error.errno in _NO_SPACE else "Check the name and the folder"
        refusal = WriteError(
            f"Cannot write {path}: {error.strerror or error}. {remedy}, or choose another place."
        )
        refusal.errno = error.errno
        raise refusal from error


@contextmanager
def atomic_write(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, and move it to ``path`` on success."""
    with writing(path):
        target = _destination(Path(path))
        target.parent.mkdir(parents=True, exist_ok=True)
        name = f".{target.stem[:40]}.{uuid.uuid4().hex[:8]}.tmp{Path(path).suffix}"
        temporary = target.with_name(name)
        try:
            yield temporary
            _sync(temporary)
            with suppress(OSError):  # there is no old file, or the file system has no modes
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            with suppress(OSError):
                temporary.unlink()


def _sync(path: Path) -> None:
    """A network file system may report a full disk only now."""
    with path.open("rb+") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in _CANNOT_SYNC:
                raise


def write_bytes(path: str | Path, content: bytes) -> None:
    with atomic_write(path) as temporary:
        temporary.write_bytes(content)


def write_text(path: str | Path, text: str) -> None:
    """As UTF-8, with the line ends as they are."""
    write_bytes(path, text.encode("utf-8", errors="backslashreplace"))


def write_netcdf(path: str | Path, content: "xr.Dataset | xr.DataTree") -> None:
    buffer = io.BytesIO()
    # While a Dask client is open, xarray would ask the cluster for a lock on the buffer, and fail.
    dask = sys.modules.get("dask") if "distributed" in sys.modules else None
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        content.to_netcdf(buffer, engine="h5netcdf")
    write_bytes(path, buffer.getvalue())


def read_netcdf(path: str | Path) -> "dict[str, xr.Dataset]":
    """Every group of the file by its path, such as ``"/"`` or ``"/posterior"``, in memory."""
    import xarray as xr

    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        content = io.BytesIO(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    try:
        groups = xr.open_groups(content, engine="h5netcdf", decode_timedelta=False)
        groups = {name: group.load() for name, group in groups.items()}
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{path} is no NetCDF file, or is damaged. Give the file that jaxdm wrote, or make it "
            "again."
        ) from error
    for group in groups.values():
        group.close()
    return groups
