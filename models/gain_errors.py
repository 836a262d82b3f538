"""Unknown gain and phase errors on each channel, written out as a NumPyro function.

For refined, svi and nuts. `bd.Priors(gains=bd.Gains(db=1, degrees=10))` has these errors built
in; start from this file to give them a law of your own.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import bayesdoa as bd


def model(array, y, *, sources, sector):
    with numpyro.plate("source", sources):
        direction = numpyro.sample("direction", dist.Uniform(*sector))
        power = numpyro.sample("source_power", dist.LogNormal(-1.0, 3.0))
    with numpyro.plate("sensor", array.sensors):
        gain = numpyro.sample("gain_db", dist.Normal(0.0, 1.0))
        phase = numpyro.sample("phase_degrees", dist.Normal(0.0, 10.0))
    noise = numpyro.sample("noise_variance", dist.LogNormal(-4.0, 4.0))

    gains = 10 ** (gain / 20) * jnp.exp(1j * jnp.deg2rad(phase))
    response = gains[:, None] * array.steering(direction)
    bd.observe(y, (response * power) @ response.conj().T + noise * jnp.eye(array.sensors))
