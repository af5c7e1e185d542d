"""A study on disk: its result, and the finished points of one that is still running."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from jaxdm import __version__
from jaxdm.core.errors import InputError, warn
from jaxdm.core.estimate import Status
from jaxdm.core.files import (
    WriteError,
    atomic_write,
    read_netcdf,
    require_writable,
    write_netcdf,
    write_text,
    writing,
)
from jaxdm.studies.results import FORMAT, FORMAT_VERSION, Point
from jaxdm.studies.settings import differences

_CHECKPOINT_VERSION = 1


def save_study(result: xr.Dataset, path: str | Path, *, overwrite: bool | None = None) -> None:
    """Write the result of a study or a comparison as NetCDF.

    Args:
        overwrite: whether an existing file is replaced or refused. By default it is replaced, with
            a warning.
    """
    if not isinstance(result, xr.Dataset):
        raise InputError(f"Expected the result of run_study or compare, not {result!r:.60}.")
    if require_writable(path, overwrite=overwrite is not False).exists() and overwrite is None:
        warn(f"{path} exists, and is replaced. Say overwrite=True, or False to have it refused.")
    write_netcdf(path, result)


def load_study(path: str | Path) -> xr.Dataset:
    """A saved study or comparison, whole and in memory."""
    result = read_netcdf(path)["/"]
    if result.attrs.get("format") != FORMAT:
        raise InputError(f"{path} holds no jaxdm study. Open a fit with jaxdm.load_fit.")
    _require_readable(path, result.attrs["format_version"], FORMAT_VERSION)
    return result


def _require_readable(path: str | Path, version: int, newest: int) -> None:
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, but this jaxdm reads up to {newest}. "
            "Upgrade jaxdm."
        )


class Checkpoint:
    """A folder beside the result, with the settings and one file for each finished point."""

    def __init__(self, result_path: Path, settings: str) -> None:
        self.folder = result_path.with_name(result_path.name + ".checkpoint")
        self._result_path = result_path
        self._manifest = self.folder / "settings.json"
        self._lock = self.folder / "lock"
        self._settings = settings

    def exists(self) -> bool:
        return self._manifest.exists()

    def _has_points(self) -> bool:
        return any(self.folder.glob("point-*.npz"))

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Take it for this run alone. It is removed at the end, unless it holds work to resume."""
        require_writable(self._manifest, overwrite=True)
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            lock = self._lock.open("a")
        with lock:
            if not _acquired(lock, self._lock):
                raise InputError(
                    f"Another run is writing {self._result_path}. Wait for it, stop it, or choose "
                    "another output name."
                )
            if resumes := self.exists() or self._has_points():
                self._require_same_study()
            try:
                if not resumes:
                    self._start()
                yield
            except BaseException as error:
                if not self._has_points():
                    self._remove()
                elif isinstance(error, WriteError):
                    kept = f"The finished points are kept in {self.folder}: run it again to resume."
                    error.args = (f"{error} {kept}",)
                raise
            self._remove()

    def _start(self) -> None:
        manifest = {"format_version": _CHECKPOINT_VERSION, "jaxdm_version": __version__}
        write_text(self._manifest, json.dumps({**manifest, "settings": json.loads(self._settings)}))

    def _require_same_study(self) -> None:
        remedy = f"choose another output name, or delete {self.folder} to start afresh."
        try:
            manifest = json.loads(self._manifest.read_text())
            version, writer = manifest["format_version"], manifest["jaxdm_version"]
            changed = differences(json.dumps(manifest["settings"]), self._settings)
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{self._manifest} is damaged, so it cannot resume: {remedy}"
            ) from error
        _require_readable(self.folder, version, _CHECKPOINT_VERSION)
        if changed:
            raise InputError(
                f"{self.folder} holds an unfinished study with other settings "
                f"({', '.join(changed)}). Restore them to resume it, {remedy}"
            )
        if writer != __version__:
            warn(f"The finished points in {self.folder} are from jaxdm {writer}.")

    def _path(self, index: int) -> Path:
        return self.folder / f"point-{index:06d}.npz"

    def load(self, index: int) -> Point | None:
        """A finished point. One that is missing or damaged is simply computed again."""
        try:
            with self._path(index).open("rb") as file, np.load(file) as arrays:
                point = dict(arrays)
            # An older jaxdm knew fewer statuses.
            *leading, known = point["counts"].shape
            added = np.zeros((*leading, len(Status) - known), np.int64)
            return point | {"counts": np.concatenate([point["counts"], added], axis=-1)}
        except Exception:  # a damaged archive raises one of a dozen kinds
            return None

    def save(self, index: int, point: Point) -> None:
        arrays: dict[str, Any] = point
        with atomic_write(self._path(index)) as temporary:
            np.savez(temporary, **arrays)

    def publish(self, result: xr.Dataset, *, overwrite: bool) -> None:
        """Write the result here first, so that a killed run leaves nothing elsewhere."""
        # A file may have appeared while the study ran.
        path = require_writable(self._result_path, overwrite=overwrite)
        draft = path if path.is_symlink() else self.folder / "result.nc"
        write_netcdf(draft, result)
        if draft != path:
            with writing(path):
                draft.replace(path)

    def _remove(self) -> None:
        """The settings go after the points, so that no point is ever left without them."""
        for pattern in ("point-*.npz", ".*.tmp.*", "result.nc", self._manifest.name):
            for path in list(self.folder.glob(pattern)):
                path.unlink(missing_ok=True)
        with suppress(OSError):  # the folder holds a user's file, or the system keeps open files
            self._lock.unlink()
            self.folder.rmdir()


def _acquired(file: IO[str], path: Path) -> bool:
    """Lock the open file. The system frees the lock when its process ends, however it ends."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:  # some cluster file systems have no locks
        return True
    # A run that has just finished removes the file that we opened.
    return path.exists() and os.path.samestat(os.fstat(file.fileno()), path.stat())
