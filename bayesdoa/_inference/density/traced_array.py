"""An array as an argument of jitted functions, so that those of one layout share a compilation."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import jax

from bayesdoa._arrays.angles import WHOLE_TURN
from bayesdoa._arrays.base import Array, Shape, shape_of
from bayesdoa._arrays.lags import Lags, lags_of
from bayesdoa._arrays.manifolds import Manifold


@jax.tree_util.register_pytree_node_class
class TracedArray(Array):
    """It has steering vectors, and knows which pairs share a lag, but not how long that is."""

    def __init__(self, manifold: Manifold, lags: Lags) -> None:
        self.sensors, self._lags = len(lags.index), lags
        self._shape = Shape(manifold, math.nan, None, WHOLE_TURN)

    def tree_flatten(self) -> tuple[tuple[Manifold], Lags]:
        return (self._shape.manifold,), self._lags

    @classmethod
    def tree_unflatten(cls, lags: Lags, children: Any) -> TracedArray:
        return cls(children[0], lags)


@lru_cache(maxsize=16)
def as_data(array: Array) -> TracedArray:
    """Return the array with its numbers on the device."""
    return TracedArray(jax.device_put(shape_of(array).manifold), lags_of(array))
