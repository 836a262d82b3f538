"""Simulation-based calibration (Talts et al. 2018) of our NUTS on a small array.

    python benchmarks/sbc.py [DRAWS]

Each run draws every site from the prior, and data from the model. If the sampler is right, the rank
of a true direction among the posterior draws is uniform. That needs the very model that made the
data, so the chains see the data unscaled and with τ = 1, which `estimate` would not give them.
"""

import sys
from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.infer import Predictive
from scipy import stats

import bayesdoa as bd
from bayesdoa._inference.density.draws import read_sources, sites_at
from bayesdoa._inference.density.laplace import laplace
from bayesdoa._inference.density.target import point_at
from bayesdoa._inference.sampling.chains import Chains
from bayesdoa._inference.sampling.cell_modes import Peak

ARRAY, SNAPSHOTS, BINS = bd.ULA(5), 20, 10
SETTING = {"sources": 2, "sector": (-50, 50)}
PRIORS = bd.Priors(
    noise_variance=dist.LogNormal(np.log(0.05), 0.5),
    source_power=dist.LogNormal(np.log(0.5), 0.5),
    coupling=bd.Toeplitz(lags=1, scale=0.1),
)


def posterior_directions(y, seed):
    """Return 99 draws, thinned to be nearly independent, and the share that diverged."""
    start = bd.estimate(y, ARRAY, model=PRIORS, **SETTING)._posterior
    data = bd.Covariance(y @ y.conj().T / SNAPSHOTS, float(SNAPSHOTS))
    target = replace(start.target, data=data, misfit=1.0)
    chains = Chains(target, [Peak(laplace(target, point_at(target, start.sites)))], 3, 8, seed)
    chains.warm_up(100, 0.8, int)
    record = chains.run(99, int)
    directions = read_sources(target, sites_at(target, record["point"][:, ::3])[0])[0]
    return np.concatenate(directions), record["diverging"].mean()


def main(runs=200):
    jax.config.update("jax_enable_x64", True)
    prior = Predictive(bd.source_model, num_samples=runs)(
        jax.random.key(0), ARRAY, priors=PRIORS, snapshots=SNAPSHOTS, **SETTING
    )
    draws, diverged = zip(
        *map(posterior_directions, np.asarray(prior["y"]), range(runs)), strict=True
    )
    ranks = (np.array(draws) < np.sort(prior["direction"])[:, None]).sum(axis=1)
    print(f"{runs} prior draws; {100 * np.mean(diverged):.2f}% of transitions diverged")
    chances = []
    for source, column in enumerate(ranks.T):
        counts = np.bincount(column * BINS // 100, minlength=BINS)
        chances.append(stats.chisquare(counts).pvalue)
        print(f"direction {source}: ranks by tenth {counts}, chi-square p = {chances[-1]:.2f}")
    return int(min(chances) < 0.005)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
