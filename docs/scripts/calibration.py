"""Simulation-based calibration of the posterior: docs/images/calibration.png.

Each toy draws its parameters from the priors, and its events from them. If the sampler and the
likelihood are right, the truth's rank among the posterior draws is uniform.
"""

import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import jaxdm
from jaxdm.likelihood.posteriors import Posteriors, sample_posteriors
from jaxdm.plots.figures import COLOURS, axes_or_new, save_figure

PRIORS = {"mass": (10.0, 300.0), "cross_section": (1e-45, 1e-44)}
BACKGROUND = jaxdm.ExponentialBackground(events=10, uncertainty=0.3)
DETECTOR = jaxdm.Detector("Ge76", 6e3, (0, 100), background=BACKGROUND)
LABELS = {"mass": "mass", "cross_section": "cross section", "background_Ge76": "background"}


def calibrate(runs: int, seed: int = 0) -> tuple[dict[str, NDArray], Posteriors]:
    """The share of the draws below the truth, by parameter, and the posteriors."""
    generator = np.random.default_rng(seed)
    truth = {name: stats.loguniform(*ends).rvs(runs, generator) for name, ends in PRIORS.items()}
    truth["background_Ge76"] = stats.truncnorm(-10 / 3, np.inf, 10, 3).rvs(runs, generator)
    toys = [
        jaxdm.simulate(
            DETECTOR.replace(background=BACKGROUND.with_events(background)),
            jaxdm.Wimp(mass, cross_section),
            seed=seed,
            stream=run,
            capacity=80,
        )
        for run, (mass, cross_section, background) in enumerate(zip(*truth.values(), strict=True))
    ]
    energies, weights = np.stack([toy.arrays[:2] for toy in toys], axis=1)
    batch = jaxdm.Dataset.from_arrays(DETECTOR, energies, weights)
    found = sample_posteriors(batch, priors=PRIORS, seed=seed, keep_draws=True)
    ranks = {n: np.mean(found.draws[n] < x[:, None, None], axis=(1, 2)) for n, x in truth.items()}
    return ranks, found


def main(runs: int = 500) -> None:
    ranks, found = calibrate(runs)
    print(f"{runs} toys, {np.sum(~found.mass.ok)} not converged (kept in the ranks)")
    ax, shares = axes_or_new(None), np.linspace(0, 1, 201)
    limit = stats.kstwo(runs).ppf(0.95)
    ax.axhspan(-limit, limit, color="0.92", label="95% of uniform samples stay inside")
    for (name, rank), colour in zip(ranks.items(), COLOURS, strict=False):
        inside = [np.mean(abs(rank - 0.5) < level / 2) for level in (jaxdm.ONE_SIGMA, 0.95)]
        p_value = stats.kstest(rank, "uniform").pvalue
        print(f"{name}: KS p = {p_value:.2f}; in 68.3% and 95%: {inside[0]:.1%}, {inside[1]:.1%}")
        excess = stats.ecdf(rank).cdf.evaluate(shares) - shares
        ax.plot(shares, excess, color=colour, label=LABELS[name])
    ax.set(xlabel="Rank of the truth among the draws", ylabel="Cumulative share minus uniform")
    ax.set(xlim=(0, 1), ylim=(-1.3 * limit, 1.9 * limit))
    ax.legend(frameon=False, fontsize="small", ncols=2)
    save_figure(ax, Path(__file__).parents[1] / "images" / "calibration.png")
    sys.exit(any(stats.kstest(rank, "uniform").pvalue < 0.003 for rank in ranks.values()))


if __name__ == "__main__":
    main()
