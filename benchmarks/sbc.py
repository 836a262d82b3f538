"""Simulation-based calibration (Talts et al. 2018) of our samplers on a small array.

    python benchmarks/sbc.py [nuts|smc] [DRAWS]

Each run draws every site from the prior, and data from the model. If the sampler is right, the rank
of a true direction among the posterior draws is uniform. That needs the very model that made the
data, so the sampler sees the data unscaled and with τ = 1, which `estimate` would not give it.

NUTS gets strong sources, with one mode. SMC gets faint ones, where most posteriors have several.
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
from bayesdoa._inference.sampling.cell_modes import Peak
from bayesdoa._inference.sampling.chains import Chains
from bayesdoa._inference.sampling.clusters import clusters
from bayesdoa._inference.sampling.tempering import temper

ARRAY, SNAPSHOTS, BINS = bd.ULA(5), 20, 10
SETTING = {"sources": 2, "sector": (-50, 50)}
POWERS = {"nuts": 0.5, "smc": 0.008}


def nuts_points(target, sites, seed):
    """Return 99 draws, thinned to be nearly independent."""
    chains = Chains(target, [Peak(laplace(target, point_at(target, sites)))], 3, 8, seed)
    chains.warm_up(100, 0.8, int)
    return chains.run(99, int)["point"][:, ::3]


def smc_points(target, sites, seed):
    return temper(target, 250, 20, np.random.default_rng(seed)).points[None, :99]


def main(method="nuts", runs=200):
    jax.config.update("jax_enable_x64", True)
    priors = bd.Priors(
        noise_variance=dist.LogNormal(np.log(0.05), 0.5),
        source_power=dist.LogNormal(np.log(POWERS[method]), 0.5),
        coupling=bd.Toeplitz(lags=1, scale=0.1),
        # Draws from the prior do not follow factors, so these three are made flat.
        separation=bd.Separation(close_probability=0, least=0),
        strongest_power=bd.SpikeAndSlab(dist.Normal(0, 1), odds=0),
        relative_power=bd.SpikeAndSlab(dist.Normal(0, 1), odds=0),
    )
    prior = Predictive(bd.source_model, num_samples=int(runs))(
        jax.random.key(0), ARRAY, priors=priors, snapshots=SNAPSHOTS, **SETTING
    )
    draws, several = [], 0
    for seed, y in enumerate(np.asarray(prior["y"])):
        start = bd.estimate(
            y, ARRAY, model=bd.Model(priors=priors, misfit=1.0), **SETTING
        )._posterior
        data = bd.Covariance(y @ y.conj().T / SNAPSHOTS, float(SNAPSHOTS))
        target = replace(start.target, data=data, misfit=1.0)
        points = {"nuts": nuts_points, "smc": smc_points}[method](target, start.sites, seed)
        angles = read_sources(target, sites_at(target, points)[0], np.zeros(0)).angles()
        several += clusters(ARRAY, angles)[0].mean() < 0.9
        draws.append(np.rad2deg(angles))
    ranks = (np.array(draws) < np.sort(prior["direction"])[:, None]).sum(axis=1)
    print(
        f"{runs} prior draws; in {several}, the likeliest answer holds under 90% of the posterior"
    )
    chances = []
    for source, column in enumerate(ranks.T):
        counts = np.bincount(column * BINS // 100, minlength=BINS)
        chances.append(stats.chisquare(counts).pvalue)
        print(f"direction {source}: ranks by tenth {counts}, chi-square p = {chances[-1]:.2f}")
    return int(min(chances) < 0.005)


if __name__ == "__main__":
    arguments = sys.argv[1:]
    sys.exit(main(*(["nuts"] if arguments and arguments[0].isdigit() else []), *arguments))
