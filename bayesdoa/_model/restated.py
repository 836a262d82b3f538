"""A prior that merely restates its default is the same as none.

The default method builds one model space from defaults and from a user's priors alike. But a wide
band, a calibration or a plain NumPyro model has defaults of its own, or cannot weigh an absence.
`Priors.default` serves those too, because its fields are dropped here.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import is_dataclass, replace
from typing import Any

import numpy as np

from bayesdoa._arrays.base import Array
from bayesdoa._model.component import Component
from bayesdoa._model.default_priors import default_fields
from bayesdoa._model.interactions import Separation
from bayesdoa._model.priors import Priors, stated
from bayesdoa._util.deferred import dist, jax


def without_defaults(priors: Priors, array: Array) -> Priors:
    """Return the priors, less those that equal the defaults for this array."""
    # No default is a name or a bare component, and those alone must not import JAX.
    plain = str | Component | Separation
    given = {name: prior for name, prior in stated(priors).items() if not isinstance(prior, plain)}
    defaults = default_fields(array) if given else {}
    restated = [name for name, prior in given.items() if _is_same(prior, defaults.get(name))]
    return replace(priors, **dict.fromkeys(restated)) if restated else priors


def _is_same(first: Any, second: Any) -> bool:
    if type(first) is not type(second):
        numbers = int | float | np.number | np.ndarray | jax.Array
        is_numeric = isinstance(first, numbers) and isinstance(second, numbers)
        return (
            is_numeric and not isinstance(first, jax.core.Tracer) and np.array_equal(first, second)
        )
    if isinstance(first, dist.Distribution):
        return all(_is_same(getattr(first, k), getattr(second, k)) for k in first.arg_constraints)
    if is_dataclass(first):
        return _is_same(vars(first), vars(second))
    if isinstance(first, Mapping):
        return first.keys() == second.keys() and all(_is_same(first[k], second[k]) for k in first)
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(_is_same, first, second))
    return np.array_equal(first, second)
