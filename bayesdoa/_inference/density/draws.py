"""From draws of a model's sites to directions."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayesdoa._arrays.sectors import grid_cells
from bayesdoa._inference.density.cells import read_directions
from bayesdoa._inference.density.flat import evaluate
from bayesdoa._inference.density.target import Target

Floats = NDArray[np.float64]

_BATCH = 250


def sites_at(target: Target, points: Floats) -> tuple[dict[str, Any], Floats, Any]:
    """Return the sites and the log density at chains × draws points, and the mean coupling."""
    flat = points.reshape(-1, points.shape[-1])
    batches, coupling = [], 0.0
    for start in range(0, len(flat), _BATCH):
        batch = flat[start : start + _BATCH]
        padded = np.resize(batch, (_BATCH, flat.shape[1]))
        *kept, couplings = jax.device_get(_evaluate_batch(target, padded))
        batches.append(kept)
        coupling += couplings[: len(batch)].sum(axis=0) / len(flat)

    def join(*parts: Any) -> Any:
        return np.concatenate(parts)[: len(flat)].reshape(points.shape[:-1] + parts[0].shape[1:])

    sites, log_density = jax.tree.map(join, *batches)
    return sites, log_density, coupling


@jax.jit
def _evaluate_batch(target: Target, points: Array) -> tuple[dict[str, Array], Array, Array]:
    def one(point: Array) -> tuple[dict[str, Array], Array, Array]:
        run = evaluate(target, point)
        coupling = getattr(run.value, "coupling", None)  # A user's function states none.
        log_density = run.log_density + sum(run.log_jacobians.values())
        return run.sites, log_density, jnp.zeros(()) if coupling is None else coupling

    return jax.lax.map(one, points)


def leading_shape(sites: dict[str, Any]) -> tuple[int, ...]:
    """Return the number of chains and of draws."""
    return next(iter(sites.values())).shape[:2]


def read_sources(target: Target, sites: dict[str, Any]) -> tuple[Floats, Floats | None]:
    """Return each draw's ascending directions and their powers, as chains × draws × sources.

    A user's function has powers only if it has the site "source_power".
    """
    shape = (*leading_shape(sites), target.sources)
    if not target.sources:
        return np.zeros(shape), np.zeros(shape)
    power = sites.get("source_power", np.zeros(0))
    if target.model.form != "grid":
        order = np.argsort(sites["direction"], axis=-1)
        directions = np.take_along_axis(sites["direction"], order, -1)
        return directions, np.take_along_axis(power, order, -1) if power.shape == shape else None
    cells, step = grid_cells(target.array, target.sector, target.model.step)
    rows = zip(power.reshape(-1, len(cells)), sites["offset"].reshape(-1, len(cells)), strict=True)
    read = np.array([read_directions(cells, step, *row, target.sources) for row in rows])
    return read[:, 0].reshape(shape), read[:, 1].reshape(shape)
