"""The source model with a plate over frequency: shared directions, and each bin's own powers."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpyro

from bayesdoa._arrays.angles import Sector, joined
from bayesdoa._arrays.base import Array, steering_across
from bayesdoa._data.observations import Covariance
from bayesdoa._data.spectra import Bins
from bayesdoa._model.likelihood import Draw, log_likelihood
from bayesdoa._model.priors import Priors, sample_variance
from bayesdoa._model.source_model import DEFAULTS, sample_angles


def wideband_model(
    array: Array,
    bins: Bins,
    priors: Priors,
    sources: int,
    region: tuple[Sector, Sector | None],
    response: Any,
    misfit: Any,
) -> None:
    """In bin f, each snapshot is CN(0, Σ_k p_fk a_fk a_fkᴴ + σ_f² I + d_f Γ_f).

    Γ is the coherence of a diffuse field, which only sound has. Each bin has unit mean power.
    """
    angles, count = joined(*sample_angles(priors, sources, *region)), len(bins.snapshots)
    vectors = steering_across(array, angles, bins.scales)[0]
    vectors = vectors if response is None else response @ vectors

    def each_bin(name: str, like: str, *shape: int) -> jax.Array:
        with numpyro.handlers.scope(prefix=name, divider="_", hide_types=["plate"]):
            return sample_variance(priors, DEFAULTS, like, (count, *shape), "frequency")

    power = each_bin("bin", "source_power", sources)
    noise = each_bin("bin", "noise_variance")[:, None, None] * jnp.eye(array.sensors) + 0j
    if bins.diffuse is not None:
        noise += each_bin("diffuse", "noise_variance")[:, None, None] * bins.diffuse
    draws = Draw(vectors * jnp.sqrt(power)[:, None], noise, None)
    data = Covariance(bins.covariances.sum(axis=1), bins.snapshots / misfit)
    numpyro.factor("likelihood", jax.vmap(log_likelihood)(draws, data).sum())
