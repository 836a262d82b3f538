"""Coupling that changes with frequency, written out as a NumPyro function for a wide band.

For refined, svi and nuts, on a line of antennas. What leaks into a neighbour arrives late, and
grows or falls across the band. `bd.Priors(coupling=...)` has the delay built in, but not the slope.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import bayesdoa as bd


def model(array, y, *, sources, sector, frequencies):
    with numpyro.plate("source", sources):
        direction = numpyro.sample("direction", dist.Uniform(*sector))
    with numpyro.plate("frequency", len(frequencies)):
        each = dist.LogNormal(-1.0, 3.0).expand([sources]).to_event(1)
        power = numpyro.sample("bin_source_power", each)
        noise = numpyro.sample("bin_noise_variance", dist.LogNormal(-4.0, 4.0))
    real, imaginary = numpyro.sample("leak", dist.Normal(0.0, 0.3).expand([2]).to_event(1))
    slope = numpyro.sample("leak_slope", dist.Normal(0.0, 1.0))

    # The positions are in wavelengths at the highest frequency.
    scales = frequencies / frequencies.max()
    spacing = jnp.linalg.norm(array.positions[1] - array.positions[0])
    leak = (real + 1j * imaginary) * scales**slope * jnp.exp(-2j * jnp.pi * spacing * scales)
    identity = jnp.eye(array.sensors)
    neighbours = jnp.eye(array.sensors, k=1) + jnp.eye(array.sensors, k=-1)

    # Here `steering` gives frequencies × sensors × sources.
    response = (identity + leak[:, None, None] * neighbours) @ array.steering(direction)
    signal = (response * power[:, None]) @ response.conj().mT
    bd.observe(y, signal + noise[:, None, None] * identity)
