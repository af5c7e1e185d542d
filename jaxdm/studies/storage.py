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
from jaxdm.core.files import atomic_write, require_writable
from jaxdm.studies.results import FORMAT, FORMAT_VERSION, Point
from jaxdm.studies.settings import differences

_CHECKPOINT_VERSION = 1


def save_study(result: xr.Dataset, path: str | Path) -> None:
    with atomic_write(path) as temporary:
        result.to_netcdf(temporary, engine="h5netcdf")


def load_study(path: str | Path) -> xr.Dataset:
    """A saved study or comparison, whole and in memory."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        result = xr.load_dataset(path, engine="h5netcdf", decode_timedelta=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} is no NetCDF file, or is damaged ({error}). Give the file that a study or a "
            "comparison wrote, or run it again."
        ) from error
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
        self.folder.mkdir(parents=True, exist_ok=True)
        with self._lock.open("a") as lock:
            if not _acquired(lock, self._lock):
                raise InputError(
                    f"Another run is writing {self._result_path}. Wait for it, stop it, or choose "
                    "another output name."
                )
            self._start_or_resume()
            try:
                yield
            except BaseException:
                if not self._has_points():
                    self._remove()
                raise
            self._remove()

    def _start_or_resume(self) -> None:
        if self.exists() or self._has_points():
            self._require_same_study()
            return
        manifest = {"format_version": _CHECKPOINT_VERSION, "jaxdm_version": __version__}
        with atomic_write(self._manifest) as temporary:
            temporary.write_text(json.dumps({**manifest, "settings": json.loads(self._settings)}))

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
                return dict(arrays)
        except Exception:  # a damaged archive raises one of a dozen kinds
            return None

    def save(self, index: int, point: Point) -> None:
        arrays: dict[str, Any] = point
        with atomic_write(self._path(index)) as temporary:
            np.savez(temporary, **arrays)

    def publish(self, result: xr.Dataset, *, overwrite: bool) -> None:
        """Write the result here first, so that a killed run leaves nothing elsewhere."""
        draft = self.folder / "result.nc"
        save_study(result, draft)
        # A file may have appeared while the study ran.
        draft.replace(require_writable(self._result_path, overwrite=overwrite))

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
