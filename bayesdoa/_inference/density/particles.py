"""Many draws from a target's prior, each with its likelihood: SMC's particles, and trial starts."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.density.flat import drawn_point, evaluate
from bayesdoa._inference.density.target import Target, point_at, run_at
from bayesdoa._util.compiling import compiled

_LARGEST_BATCH = 125
_MOST_VALUES = 2**20  # of data, over all the points of a batch
_OF_SOURCES = ("direction", "elevation", "source_power")


class Particles(NamedTuple):
    """Unconstrained points, with a first axis over them in every field."""

    points: Floats
    log_prior: Floats
    log_likelihood: Floats  # −∞ where it is not a number
    sources: dict[str, Floats]  # the sites "direction", "elevation" and "source_power", if any


def from_prior(
    target: Target, count: int, rng: np.random.Generator, known: Mapping[str, Any] | None = None
) -> Particles:
    """Draw from the prior. ``known`` holds sites that keep their values, but for any NaN."""
    given = {name: np.full(shape, np.nan) for name, shape in latent_shapes(target).items()}
    for name, value in (known or {}).items():
        if name in given and np.shape(value) == given[name].shape:
            given[name] = np.asarray(value, float)
    keys = random_keys(rng, count)
    found = in_batches(target, lambda some: _drawn(target, some, given), keys)
    return found._replace(
        log_likelihood=np.nan_to_num(found.log_likelihood, nan=-np.inf, neginf=-np.inf)
    )


def latent_shapes(target: Target) -> dict[str, tuple[int, ...]]:
    """Return the shape of each latent site."""
    run = _outline(target)
    return {name: run.sites[name].shape for name in run.places}


def _outline(target: Target) -> Any:
    return run_at.jitted.eval_shape(target, point_at.jitted.eval_shape(target, {}))


def random_keys(rng: np.random.Generator, count: int) -> np.ndarray:
    """Return JAX keys, with nothing to compile."""
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


def in_batches(target: Target, function: Callable[..., Any], *arrays: np.ndarray) -> Any:
    """Apply a jitted function to batches of one size, so that it compiles once for any number."""
    held = [target.samples, None if target.bins is None else target.bins.onsets]
    values = sum(np.size(leaf) for leaf in jax.tree.leaves(held)) + target.array.sensors**2
    size, count = int(np.clip(_MOST_VALUES // values, 1, _LARGEST_BATCH)), len(arrays[0])
    batches = []
    for start in range(0, count, size):
        chosen = np.arange(start, start + size) % count
        batches.append(jax.device_get(function(*(each[chosen] for each in arrays))))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches)


@compiled()
def _drawn(target: Target, keys: Any, known: dict[str, Any]) -> Particles:
    def one(key: Any) -> Particles:
        point = drawn_point(target, key, known)
        run = evaluate(target, point)
        sources = {name: jnp.asarray(run.sites[name]) for name in _OF_SOURCES if name in run.sites}
        return Particles(point, run.log_prior, run.log_likelihood, sources)  # type: ignore[arg-type]

    return jax.vmap(one)(keys)
