"""A study on disk: its result, and the finished points of one that is still running."""

import json
import zipfile
from pathlib import Path

import numpy as np
import xarray as xr

from jaxdm import __version__
from jaxdm.core.errors import InputError, warn
from jaxdm.core.files import atomic_write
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
        raise InputError(f"{path} is no NetCDF file, or is damaged ({error}).") from error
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
        self._manifest = self.folder / "settings.json"
        self._settings = settings

    def exists(self) -> bool:
        return self._manifest.exists()

    def open(self) -> None:
        """Start it, or make sure that what it holds is from the same study."""
        if self.exists() or any(self.folder.glob("point-*.npz")):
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
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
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
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, index: int, point: Point) -> None:
        with atomic_write(self._path(index)) as temporary:
            np.savez(temporary, allow_pickle=False, **point)

    def remove(self) -> None:
        """The settings go last, so that an interruption never leaves points without them."""
        for pattern in ("point-*.npz", ".*.tmp.*", self._manifest.name):
            for path in self.folder.glob(pattern):
                path.unlink(missing_ok=True)
        if not any(self.folder.iterdir()):
            self.folder.rmdir()
