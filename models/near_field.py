"""Sources so near that their wavefronts are curved, each with a range.

For refined, svi and nuts. The direction and the range, in wavelengths, are those from the middle of
the array. `fit.to_arviz().posterior["range"]` has the draws.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import bayesdoa as bd


def model(array, y, *, sources, sector):
    places = array.positions - array.positions.mean(axis=0)
    aperture = 2 * jnp.linalg.norm(places, axis=1).max()
    with numpyro.plate("source", sources):
        angle = jnp.deg2rad(numpyro.sample("direction", dist.Uniform(*sector)))
        # A wavefront is as good as flat from about twice the squared aperture.
        reach = numpyro.sample("range", dist.LogNormal(2 * jnp.log(aperture), 1.5))
        power = numpyro.sample("source_power", dist.LogNormal(-1.0, 3.0))
    noise = numpyro.sample("noise_variance", dist.LogNormal(-4.0, 4.0))

    source = reach * jnp.stack([jnp.cos(angle), jnp.sin(angle), 0 * angle])
    distance = jnp.linalg.norm(source - places[:, :, None], axis=1)  # sensors × sources
    response = reach / distance * jnp.exp(-2j * jnp.pi * (distance - reach))
    bd.observe(y, (response * power) @ response.conj().T + noise * jnp.eye(array.sensors))
