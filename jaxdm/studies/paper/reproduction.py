"""Running the paper's simulations."""

import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from jaxdm.core.progress import Progress, progress_reporter
from jaxdm.experiment.simulation import capacity_for
from jaxdm.studies.paper import setups
from jaxdm.studies.paper.setups import GERMANIUM, SILICON, Family, RateProduct, Spectrum
from jaxdm.studies.runner import run_study
from jaxdm.studies.study import Study

# While one study compiles, the others keep the cores busy.
_STUDIES_AT_ONCE = 3


@dataclass(frozen=True, repr=False)
class Reproduction:
    """What the paper's figures and numbers are made from. A quick one has only the studies."""

    studies: Mapping[Family, xr.Dataset]
    spectra: Sequence[Spectrum]
    rate_products: Mapping[str, RateProduct]

    def curves(self, setup: Family, target: str = GERMANIUM) -> xr.Dataset:
        """One set-up's results by background fraction and mass."""
        if (setup, target) not in self._curves:
            self._curves[setup, target] = self._selected(setup, target)
        return self._curves[setup, target]

    @cached_property
    def _curves(self) -> dict[tuple[Family, str], xr.Dataset]:
        return {}

    def _selected(self, setup: Family, target: str) -> xr.Dataset:
        result = self.studies[setup].sel(coupling_target=target, drop=True)
        single = [dim for dim, size in result.sizes.items() if size == 1]
        result = result.squeeze(
            [d for d in single if d not in ("mass", "background_fraction")], drop=True
        )
        if setup.shape == "exponential":
            return result
        clean = self.curves(setup._replace(shape="exponential"), target).sel(
            background_fraction=[0]
        )
        return xr.concat([clean, result], "background_fraction", data_vars="minimal")

    def points(self) -> pd.DataFrame:
        """A row for each simulated point, with its statistics and the count of each status."""
        frames = []
        for result in self.studies.values():
            counts = result.fp_status_count.to_dataset("status")
            frames.append(result.drop_dims("status").assign(counts).to_dataframe().reset_index())
        return pd.concat(frames, ignore_index=True)

    def to_pandas(self) -> pd.DataFrame:
        return self.points()

    def __repr__(self) -> str:
        from jaxdm.studies.paper.tables import comparison_tables  # which imports this module

        return comparison_tables(self)[0].markdown()


def reproduce(
    *, quick: bool = False, toys: int = 5000, seed: int = 0, progress: bool | Progress = False
) -> Reproduction:
    """Simulate all of arXiv:1103.4049, or with ``quick`` only its headline points at 100 GeV.

    Each point has so many ``toys``. docs/validation.md gives the set-up and the results.
    """
    masses = [setups.HEADLINE_MASS] if quick else setups.MASSES
    studies = {
        setup: setups.paper_study(setup, masses, fractions, toys, seed)
        for setup, fractions in (setups.HEADLINE_FRACTIONS if quick else setups.FRACTIONS).items()
    }
    with progress_reporter(progress, "Toys") as report, ThreadPoolExecutor(1) as aside:
        if quick:
            # Padding so few toys costs far less than compiling for a second length.
            capacity = capacity_for(max(setup.events for setup in studies))
            return Reproduction(_run_together(studies, report, capacity), [], {})
        # These are mostly compilation, which leaves the cores free for the toys.
        products = aside.map(setups.rate_product, (GERMANIUM, SILICON))
        spectra = aside.map(lambda m: setups.mean_spectrum(m, toys, seed), setups.SPECTRUM_MASSES)
        results = _run_together(studies, report)
    return Reproduction(
        results, list(spectra), dict(zip((GERMANIUM, SILICON), products, strict=True))
    )


def _run_together(
    studies: Mapping[Family, Study], report: Progress, capacity: int | None = None
) -> dict[Family, Any]:
    done = dict.fromkeys(studies, 0)
    total = sum(study.points * study.toys for study in studies.values())
    stopped = threading.Event()

    def run(setup: Family) -> xr.Dataset:
        def advance(toys: int, _: int) -> None:
            if stopped.is_set():
                raise CancelledError
            done[setup] = toys
            report(sum(done.values()), total)

        return run_study(studies[setup], capacity=capacity, progress=advance)

    with ThreadPoolExecutor(_STUDIES_AT_ONCE) as pool:
        try:
            return dict(zip(studies, pool.map(run, studies), strict=True))
        finally:
            stopped.set()
