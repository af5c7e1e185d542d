"""Toy-based profile limits beside pyhf, and alea if it is installed: python -m benchmarks.limits"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

import jaxdm
from jaxdm.limits import profile
from jaxdm.limits.profile_scan import profile_statistic

MASSES = np.geomspace(8, 1000, 20)
TOYS = 2000
BASELINE_TOYS = 200
EDGES = np.geomspace(4, 60, 21)
WIMP = jaxdm.Wimp(50, 7e-47)
"""Near the expected limit, where a toy-based limit spends its toys."""
BACKGROUNDS = [
    jaxdm.ConstantBackground(events=90, uncertainty=0.1, name="electrons"),
    jaxdm.ExponentialBackground(10, events=10, uncertainty=0.3, name="neutrons"),
]
XENON = jaxdm.Detector(
    "Xe", "1 tonne year", (4, 60), resolution=0.8, efficiency=0.8, background=BACKGROUNDS
)

Baseline = tuple[Callable[[NDArray], float], Callable[[], Any]]
"""The statistic of given counts, and the work for one toy: a draw and two fits."""


def with_pyhf(signal: NDArray, shapes: NDArray, errors: NDArray) -> Baseline:
    import pyhf

    def sample(name: str, counts: NDArray, kind: str, data: Any) -> dict[str, Any]:
        modifier = {"name": name, "type": kind, "data": data}
        return {"name": name, "data": list(counts), "modifiers": [modifier]}

    samples = [sample("mu", signal, "normfactor", None)]
    for index, (shape, error) in enumerate(zip(shapes, errors, strict=True)):
        scaled = {"lo_data": list((1 - error) * shape), "hi_data": list((1 + error) * shape)}
        samples.append(sample(f"background{index}", shape, "histosys", scaled))
    model = pyhf.Model({"channels": [{"name": "xenon", "samples": samples}]})
    config = model.config
    start = config.suggested_init(), config.suggested_bounds(), config.suggested_fixed()
    source = model.make_pdf(np.array(start[0]))

    def statistic(data: NDArray) -> float:
        return float(pyhf.infer.test_statistics.tmu_tilde(1.0, data, model, *start))

    return (
        lambda counts: statistic(np.r_[counts, config.auxdata]),
        lambda: statistic(source.sample((1,))[0]),
    )


def with_alea(signal: NDArray, shapes: NDArray, errors: NDArray) -> Baseline:
    """alea's fits around a bare NumPy likelihood, without the cost of its templates."""
    from alea.model import StatisticalModel

    random = np.random.default_rng(0)

    class Binned(StatisticalModel):
        def _ll(self, mu: float = 1.0, first: float = 1.0, second: float = 1.0) -> float:
            sizes, (counts, measured) = np.array([first, second]), self.data
            means = mu * signal + sizes @ shapes
            pulls = (sizes - measured) / errors
            return counts @ np.log(means) - means.sum() - pulls @ pulls / 2

        def _generate_data(self, mu: float = 1.0, first: float = 1.0, second: float = 1.0) -> Any:
            sizes = np.array([first, second])
            return [random.poisson(mu * signal + sizes @ shapes), random.normal(sizes, errors)]

    free = {"nominal_value": 1.0, "fit_guess": 1.0, "fit_limits": [0, None], "fittable": True}
    model = Binned(parameter_definition={name: dict(free) for name in ("mu", "first", "second")})

    def statistic(data: Any) -> float:
        model.data = data
        return 2 * (model.fit()[1] - model.fit(mu=1.0)[1])

    return lambda counts: statistic([counts, np.ones(2)]), lambda: statistic(model.generate_data())


def limit_with_bands(data: jaxdm.Dataset, masses: NDArray, seed: int) -> tuple[float, float, int]:
    """Seconds of the clock and of the CPU, and the toys that were drawn."""
    profile.construction.cache_clear()
    wall, cpu = time.perf_counter(), time.process_time()
    limits = jaxdm.upper_limits(data, masses, method="profile", toys=TOYS, seed=seed)
    jaxdm.sensitivity(data, masses, toys=TOYS, seed=seed, discovery=False)
    return time.perf_counter() - wall, time.process_time() - cpu, limits.drawn_toys


def measure() -> list[tuple[str, float, str]]:
    events = jaxdm.simulate(XENON, jaxdm.Wimp(50, 0), seed=0)
    binned = events.to_bins(EDGES)
    first, *_ = limit_with_bands(events, MASSES, seed=0)
    limit_with_bands(binned, MASSES[:1], seed=0)
    wall, cpu, toys = limit_with_bands(binned, MASSES, seed=1)
    signal = np.diff(jaxdm.cumulative_counts(EDGES, XENON, WIMP))
    shapes = np.diff([own.cumulative(EDGES) for own in XENON.backgrounds.values()])
    errors = np.array([own.uncertainty for own in BACKGROUNDS])
    rows = []
    for name, build in (("pyhf", with_pyhf), ("alea", with_alea)):
        with warnings.catch_warnings(action="ignore"):
            try:
                statistic, one_toy = build(signal, shapes, errors)
            except ImportError:
                continue
            theirs = statistic(np.asarray(binned.weights))
            np.testing.assert_allclose(profile_statistic(binned, WIMP), theirs, atol=1e-3)
            start = time.process_time()
            for _ in range(BASELINE_TOYS):
                one_toy()
            each = (time.process_time() - start) / BASELINE_TOYS
        detail = (
            f"{cpu / toys * 1e6:.0f} µs against {each * 1e3:.1f} ms of CPU a toy, in 20 bins; a "
            f"limit with its bands at 20 masses is {toys:,} toys and takes {wall:.1f} s, or "
            f"{first:.0f} s unbinned with compilation"
        )
        rows.append((f"profile limit against {name}", each / (cpu / toys), detail))
    return rows


if __name__ == "__main__":
    for what, ratio, detail in measure():
        print(f"{what}: {ratio:,.0f} times as fast ({detail})")
