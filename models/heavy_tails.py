"""Impulsive noise: each snapshot is complex Student's t, so a few loud ones count for little.

For refined, svi and nuts. It needs the snapshots themselves, so it writes its own likelihood in
place of `bd.observe`.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import gammaln


def model(array, y, *, sources, sector):
    with numpyro.plate("source", sources):
        direction = numpyro.sample("direction", dist.Uniform(*sector))
        power = numpyro.sample("source_power", dist.LogNormal(-1.0, 3.0))
    noise = numpyro.sample("noise_variance", dist.LogNormal(-4.0, 4.0))
    nu = numpyro.sample("degrees_of_freedom", dist.LogNormal(1.5, 1.0))

    n, steering = array.sensors, array.steering(direction)
    lower = jnp.linalg.cholesky((steering * power) @ steering.conj().T + noise * jnp.eye(n))
    white = jnp.linalg.solve(lower, y)
    distance = (white.real**2 + white.imag**2).sum(axis=0)
    peak = gammaln(nu / 2 + n) - gammaln(nu / 2) - n * jnp.log(jnp.pi * nu / 2)
    peak -= 2 * jnp.log(lower.diagonal().real).sum()
    # One term for each snapshot lets ArviZ compare this model with others by LOO.
    numpyro.factor("y", peak - (nu / 2 + n) * jnp.log1p(2 * distance / nu))
