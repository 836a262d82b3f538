"""Draws of one prior, for matching a Gaussian to it."""

from typing import Any

import jax
import numpy as np
from numpyro import handlers

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.density.hyperparameters import Lifted, lift
from bayesdoa._model.circular import in_degrees
from bayesdoa._model.sites import Prior, sample
from bayesdoa._util.compiling import compiled
from bayesdoa._util.precision import double_precision


@double_precision
def prior_draws(name: str, prior: Prior, shape: tuple[int, ...], count: int) -> Floats:
    """Return values of the site ``name``, along a first axis."""
    try:
        return np.asarray(_draws(name, lift(prior), shape, count))
    except Exception:  # A user's function may need a number's value. A fault of its own recurs.
        return np.asarray(_draws(name, lift(prior, user_numbers=False), shape, count))


@compiled(static=(0, 2, 3))
def _draws(name: str, prior: Lifted[Any], shape: tuple[int, ...], count: int) -> Any:
    keys = jax.random.split(jax.random.key(0), count)
    own = in_degrees(prior.value) if name == "direction" else prior.value
    return jax.vmap(lambda key: handlers.seed(sample, key)(name, own, shape))(keys)
