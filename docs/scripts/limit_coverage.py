"""Measure the coverage of limits, and the uniformity of p-values, for docs/limits.md."""

import sys

import numpy as np
from scipy import stats

import jaxdm
from jaxdm.limits.optimum_interval import optimum_interval_limit

RUNS = 4000
MASS = 50
SIGNALS = (1, 5, 30)
# The expected electrons and neutrons, and their uncertainties.
BACKGROUNDS = {
    "4 + 1 events, known": (4, 1, 0.0, 0.0),
    "4 + 1 events, to 30% and 50%": (4, 1, 0.3, 0.5),
    "90 + 10 events, known": (90, 10, 0.0, 0.0),
    "90 + 10 events, to 10% and 30%": (90, 10, 0.1, 0.3),
    "90 events free, 10 to 30%": (90, 10, "free", 0.3),
}


def xenon(electrons: float, neutrons: float, first: float | str, second: float) -> jaxdm.Detector:
    parts = [
        jaxdm.ConstantBackground(events=electrons, uncertainty=first, name="electrons"),
        jaxdm.ExponentialBackground(10, events=neutrons, uncertainty=second, name="neutrons"),
    ]
    return jaxdm.Detector(
        "Xe", "1 tonne year", (4, 60), resolution=0.8, efficiency=0.8, background=parts
    )


def profile_row(detector: jaxdm.Detector) -> tuple[list[str], bool]:
    def runs(cross_section: float, seed: int) -> jaxdm.Dataset:
        wimp = jaxdm.Wimp(MASS, cross_section)
        return jaxdm.simulate(detector, wimp, seed=seed, runs=RUNS, fluctuate=True)

    cells, holds = [], True
    for signal in SIGNALS:
        truth = signal / float(jaxdm.expected_counts(detector, jaxdm.Wimp(MASS, 1.0)))
        limits = jaxdm.upper_limits(runs(truth, signal), MASS, method="profile")
        covered, unconstrained = (
            np.mean(limits.ok & (limits.lower <= truth) & (truth <= upper))
            for upper in (limits.cross_section, limits.unconstrained)
        )
        cells.append(f"{covered:.1%} ({unconstrained:.1%})")
        holds &= covered >= 0.88
    found = jaxdm.significance(runs(0, 0), np.geomspace(7, 1000, 8))
    # The toys' own sample is finite too, and runs with no event all have p = 1.
    size = round(1 / (1 / RUNS + 1 / found.toys))
    uniformity = stats.kstwo.sf(stats.kstest(found.global_p, "uniform").statistic, size)
    cells += [f"{np.mean(found.global_p < 0.05):.1%}", f"{uniformity:.2f}"]
    return cells, holds and uniformity > 1e-3


def optimum_interval_coverage(signal: float, runs: int) -> float:
    slots = int(signal + 6 * signal**0.5 + 8)
    gaps = np.random.default_rng(slots).exponential(size=(runs, slots))
    limits = optimum_interval_limit(np.minimum(gaps.cumsum(axis=1) / signal, 1), 0.9)
    return float(np.mean(limits >= signal))


def main() -> None:
    holds = True
    print("| background | 1 event | 5 | 30 | global p < 0.05 | uniform, p |\n" + "|---" * 6 + "|")
    for name, sizes in BACKGROUNDS.items():
        cells, row_holds = profile_row(xenon(*sizes))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        holds &= row_holds
    print("\n| signal events | sizes tried | runs each | coverage |\n" + "|---" * 4 + "|")
    for low, high, sizes, runs in (
        (2.4, 20, 24, 20_000),
        (22, 200, 6, 10_000),
        (300, 4500, 3, 4000),
    ):
        found = [optimum_interval_coverage(own, runs) for own in np.geomspace(low, high, sizes)]
        print(f"| {low} to {high} | {sizes} | {runs:,} | {min(found):.1%} to {max(found):.1%} |")
        holds &= min(found) > 0.9 - 3 * np.sqrt(0.09 / runs + 0.09 / 10_000)
    if not holds:
        sys.exit("A limit covers too rarely, or p-values are not uniform.")


if __name__ == "__main__":
    main()
