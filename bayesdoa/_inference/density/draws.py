"""From draws of a model's sites to directions."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from bayesdoa._arrays.angles import Floats, from_sites, is_whole_turn, joined, nearest_turn
from bayesdoa._arrays.base import paired, separations
from bayesdoa._inference.density.cells import read_angles
from bayesdoa._inference.density.flat import evaluate
from bayesdoa._inference.density.target import Target
from bayesdoa._util.compiling import compiled

_BATCH = 250
_ROAMED = 1.0  # beamwidths from its place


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


@compiled()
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


def source_order(target: Target, sites: dict[str, Any], like: Floats) -> NDArray[np.intp]:
    """Return the order, in each draw, that pairs its sources with these angles of a fit."""
    if like.ndim == 1:
        return _ascending_order(target, _on_turn(target, sites["direction"]), like)
    angles = from_sites(sites)
    orders = [paired(target.array, draw, like) for draw in angles.reshape(-1, *like.shape)]
    return np.reshape(orders, angles.shape[:-1])


def _ascending_order(target: Target, directions: Floats, like: Floats) -> NDArray[np.intp]:
    """Sort each draw. But where a faint source has roamed, a sharp one must keep its place."""
    order = np.argsort(directions, axis=-1)
    if len(like) != directions.shape[-1]:
        return order
    places = np.deg2rad(np.sort(_on_turn(target, np.rad2deg(like))))
    apart = separations(target.array, np.deg2rad(directions).ravel(), places)
    apart = apart.reshape(*directions.shape, -1)
    in_turn = np.take_along_axis(apart, order[..., None, :], axis=-2)
    for at in zip(*np.nonzero(in_turn.max(axis=(-2, -1)) > _ROAMED), strict=True):
        order[at] = linear_sum_assignment(np.sqrt(apart[at].T))[1]
    return order


def _on_turn(target: Target, directions: Floats) -> Floats:
    """A circular prior has its own seam. Count its draws in the turn that avoids the sources."""
    if not is_whole_turn(target.sector):
        return directions
    return nearest_turn(directions, np.mean(target.sector))


class Sources(NamedTuple):
    """Draws of the sources, each as chains × draws × sources. Angles are in degrees."""

    directions: Floats
    elevations: Floats | None
    powers: Floats | None  # A user's function has them only if it has the site "source_power".

    def angles(self) -> Floats:
        """Return the angles, with the draws of all the chains along a first axis."""
        return np.concatenate(list(joined(self.directions, self.elevations)))


def read_sources(target: Target, sites: dict[str, Any], like: Floats) -> Sources:
    """Return each draw's sources, in ascending azimuth or else in the order of ``like``."""
    shape = (*leading_shape(sites), target.sources)
    if not target.sources:
        return Sources(
            np.zeros(shape), None if target.sky is None else np.zeros(shape), np.zeros(shape)
        )
    power = sites.get("source_power", np.zeros(0))
    if target.model.form != "grid":
        ordered = partial(np.take_along_axis, indices=source_order(target, sites, like), axis=-1)
        return Sources(
            ordered(_on_turn(target, sites["direction"])),
            None if target.sky is None else ordered(sites["elevation"]),
            ordered(power) if power.shape == shape else None,
        )
    rows = zip(np.concatenate(power), np.concatenate(sites["offset"]), strict=True)
    grid = target.grid
    angles, powers = zip(*(read_angles(grid, *row, target.sources) for row in rows), strict=True)
    degrees = np.rad2deg(angles).reshape(*shape, -1)
    elevations = None if target.sky is None else degrees[..., 1]
    return Sources(degrees[..., 0], elevations, np.reshape(powers, shape))
