"""A fix's model in NumPyro, and NUTS on it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from arviz_base import from_dict
from numpyro.infer import MCMC, NUTS, init_to_value

from bayesdoa._arrays.angles import Floats
from bayesdoa._util.deferred import dist, numpyro
from bayesdoa._util.errors import InputError, whole_number
from bayesdoa._util.precision import double_precision

if TYPE_CHECKING:
    from xarray import DataTree

    from bayesdoa._locate.fix import Fix

_CHAINS = 4


def place_model(fix: Fix, place: Any, heading_error: Any) -> None:
    prior, likelihood = fix._posterior.prior, fix._posterior.likelihood
    size, stations = prior.dimensions, len(fix.stations)
    if place is None:
        anywhere = dist.ImproperUniform(dist.constraints.real, (), (size,))
        site = numpyro.sample("place", anywhere)
    else:
        _check("place", place, [(size,)], f"{size} entries")
        site = numpyro.sample("place", place.to_event())
    origin, turn = _site_frame(fix)
    places = (origin + turn[:, :size] @ site)[:, None]
    if place is None:
        log_prior = jnp.where(prior.holds(places), prior.log_density(places), -jnp.inf)
        numpyro.factor("place_prior", log_prior[0])

    errors = None
    if heading_error is not None:
        shapes = [(), (1,), (stations,)]
        _check("heading_error", heading_error, shapes, f"one entry, or {stations}")
        degrees = numpyro.sample("heading_error", heading_error.to_event())
        errors = jnp.broadcast_to(jnp.deg2rad(degrees), stations)
    numpyro.factor("bearings", likelihood.log_likelihood(places, 0.0, errors)[0])


@double_precision
def sample_places(fix: Fix, place: Any, heading_error: Any, draws: int, seed: int) -> DataTree:
    draws, seed = whole_number("draws", draws, 1), whole_number("The seed", seed, 0)
    size, (origin, turn) = fix._posterior.prior.dimensions, _site_frame(fix)
    start = {"place": jnp.asarray((turn.T @ (fix._posterior.peaks[0].place - origin))[:size])}
    if place is not None:
        _check("place", place, [(size,)], f"{size} entries")
        if not np.all(place.support(start["place"])):
            start["place"] = place.sample(jax.random.key(seed))
    if isinstance(heading_error, dist.Distribution):
        start["heading_error"] = heading_error.sample(jax.random.key(seed), (200,)).mean(axis=0)
    kernel = NUTS(
        fix.model,
        init_strategy=init_to_value(values=start),
        dense_mass=True,
        target_accept_prob=0.9,
    )
    counts = {"num_warmup": 700, "num_samples": draws, "num_chains": _CHAINS}
    chains = MCMC(kernel, chain_method="vectorized", progress_bar=False, **counts)
    chains.run(jax.random.key(seed), place, heading_error, extra_fields=("energy",))
    groups = {
        "posterior": chains.get_samples(group_by_chain=True),
        "sample_stats": chains.get_extra_fields(group_by_chain=True),
    }
    dims, coords = {"place": ["axis"]}, {"axis": ["east", "north", "height"][:size]}
    if heading_error is not None and heading_error.shape() == (len(fix.stations),):
        dims["heading_error"], coords["station"] = ["station"], fix._names
    return from_dict(jax.tree.map(np.asarray, groups), dims=dims, coords=coords)


def _site_frame(fix: Fix) -> tuple[Floats, Floats]:
    """Return the place at which the site is 0, and its axes."""
    prior, best = fix._posterior.prior, fix._posterior.peaks[0].place
    level = best[:2] if fix._is_on_earth else -fix._ground.middle
    return np.append(level, prior.bounds[2, 0] * (prior.dimensions == 2)), fix._ground.turn(best)


def _check(name: str, prior: Any, shapes: list[Any], wanted: str) -> None:
    if not isinstance(prior, dist.Distribution) or prior.shape() not in shapes:
        raise InputError(f"The prior on {name} must be a NumPyro distribution with {wanted}.")
