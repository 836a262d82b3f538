"""The two NumPyro models of a wide band: steady signals, and talkers."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from bayesdoa._arrays.angles import Sector, joined
from bayesdoa._arrays.base import Array
from bayesdoa._data.bins import Bins
from bayesdoa._data.observations import Covariance
from bayesdoa._model import mixture
from bayesdoa._model.component import checked
from bayesdoa._model.coupling import has_lags
from bayesdoa._model.likelihood import Draw, observe_bins
from bayesdoa._model.priors import Priors, is_plain, one_part, sample_variance
from bayesdoa._model.sites import sample
from bayesdoa._model.source_model import DEFAULTS, add_separation, sample_angles
from bayesdoa._model.wavefronts import (
    Receiver,
    SharedNoise,
    Wavefronts,
    coupling_across,
    wavefronts,
)

Region = tuple[Sector, Sector | None]


def steady_model(
    array: Array,
    bins: Bins,
    priors: Priors,
    sources: int,
    region: Region,
    response: Any,
    misfit: Any,
) -> Draw:
    """The source model with a plate over frequency. Each bin has unit mean power.

    In bin f, a snapshot is CN(0, Σ_k p_fk h_fk h_fkᴴ + σ_f² Q + d_f Γ_f + s_f 1 1ᵀ). Only sound has
    the diffuse field Γ, and only `SharedNoise` the last term.
    """
    count, sensors = len(bins.snapshots), len(bins.channels)

    def each_bin(name: str, like: str, *shape: int) -> jax.Array:
        with numpyro.handlers.scope(prefix=name, divider="_", hide_types=["plate"]):
            return sample_variance(priors, DEFAULTS, like, (count, *shape), "frequency")

    factor, coupling = jnp.zeros((count, sensors, 1), complex), None
    if sources:
        responses, coupling = _sample_responses(array, bins, priors, sources, region, response)
        powers = each_bin("bin", "source_power", sources)
        numpyro.deterministic("source_power", bins.shares @ powers)
        factor = responses * jnp.sqrt(powers)[:, None]
    part, n = one_part(priors, "noise"), array.sensors
    shape = checked(part, part.sample(array), (), (n,), (n, n))
    shape = (shape if shape.ndim == 2 else shape * jnp.eye(n))[bins.channels][:, bins.channels]
    noise = each_bin("bin", "noise_variance")[:, None, None] * shape + 0j
    if bins.diffuse is not None:
        noise += each_bin("diffuse", "noise_variance")[:, None, None] * bins.diffuse
    if isinstance(part, SharedNoise):
        common = bins.common()[:, None] * bins.common()
        noise += each_bin("shared", "noise_variance")[:, None, None] * common
    draw = Draw(factor, noise, None)
    observe_bins(draw, Covariance(bins.covariances.sum(axis=1), bins.snapshots / misfit))
    return draw._replace(coupling=coupling)


def talkers_model(
    array: Array,
    bins: Bins,
    classes: mixture.Classes,
    priors: Priors,
    sources: int,
    region: Region,
    response: Any,
    misfit: Any,
) -> None:
    """Each onset belongs to a talker or to the background, as `mixture` describes.

    The site "class_share" has the backgrounds first, and then each talker's classes.
    """
    assert bins.onsets is not None
    log_densities = classes.log_densities
    if sources:
        responses = _sample_responses(array, bins, priors, sources, region, response)[0]
        log_densities = mixture.log_densities(classes, mixture.overlaps(classes, responses))
    shares = sample(
        "class_share", dist.Dirichlet(jnp.ones(len(log_densities))), (len(log_densities),)
    )
    numpyro.deterministic("source_power", mixture.talker_shares(shares))
    top = jax.lax.stop_gradient(log_densities.max(axis=0))
    each = top + jnp.log(jnp.tensordot(shares, jnp.exp(log_densities - top), 1))
    numpyro.factor("likelihood", (bins.onsets.weights * each).ravel() / misfit)


def _sample_responses(
    array: Array, bins: Bins, priors: Priors, sources: int, region: Region, response: Any
) -> tuple[jax.Array, jax.Array | None]:
    """Draw the directions and the array's faults.

    Return h, as bins × channels × sources, and the coupling in the last bin unless it is sound.
    """
    angles, n = joined(*sample_angles(priors, sources, *region)), array.sensors
    if bins.onsets is None:  # Talkers have a measure of their own for being distinct.
        add_separation(array, priors, angles)
    source, coupling, gains = (one_part(priors, slot) for slot in ("source", "coupling", "gains"))
    faults = source.sample_faults(n, sources) if isinstance(source, Wavefronts) else {}
    receiver = Receiver(delays=faults.get("delay_errors"), response=response)
    if not has_lags(coupling):  # A class of the user's own is the same at every frequency.
        receiver = receiver._replace(coupling=checked(coupling, coupling.sample(array), (n, n)))
    elif not is_plain(priors, "coupling"):
        matrices = coupling_across(array, bins.scales, coupling._sample_terms(array), coupling)
        receiver = receiver._replace(coupling=matrices)
    if not is_plain(priors, "gains"):
        receiver = receiver._replace(gains=checked(gains, gains.sample(array), (n,)))
    heard = receiver.heard(
        wavefronts(array, bins.scales, angles, faults), bins.scales, bins.channels
    )
    if receiver.coupling is None:
        return heard, jnp.eye(n) + 0j if bins.diffuse is None else None
    return heard, receiver.coupling.reshape(-1, n, n)[-1]
