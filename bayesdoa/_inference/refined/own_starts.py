"""Where the fit of a user's own NumPyro function starts.

Little is known of such a function beyond its site "direction". So a start takes the sites that
another fit has values for, and the rest come from the priors.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats, is_whole_turn, nearest_turn
from bayesdoa._inference.density.curvature import curvature_of
from bayesdoa._inference.density.particles import from_prior, latent_shapes
from bayesdoa._inference.density.target import Target, point_at, run_at
from bayesdoa._util.errors import InputError

Sites = dict[str, Any]

_PER_SOURCE = ("direction", "elevation", "source_power", "bin_source_power")
_LEAST_DRAWS, _DRAWS_A_START = 64, 8


def shared_sites(target: Target, default: Sites) -> Sites:
    """Return the default fit's directions, powers and noise, in the terms of a user's function.

    The directions ascend, unless the prior clearly lists the sources in another order.
    """
    medians = np.asarray(run_at(target, point_at(target, {})).sites.get("direction", ()))
    noise = {name: value for name, value in default.items() if name.endswith("noise_variance")}
    if not len(medians):
        return noise
    if is_whole_turn(target.sector):  # Its prior may be on a turn of its own.
        middle = (medians.min() + medians.max()) / 2
        if abs(middle - np.mean(target.sector)) > 45:
            default = default | {"direction": nearest_turn(default["direction"], middle)}
    ascending = np.argsort(default["direction"])
    plain, listed = (
        noise | {name: default[name][..., order] for name in _PER_SOURCE if name in default}
        for order in (ascending, ascending[np.argsort(np.argsort(medians))])
    )
    gain = _log_density(target, at_medians(target, listed))
    gain -= _log_density(target, at_medians(target, plain))
    return listed if gain > 1 else plain


def at_medians(target: Target, known: Sites) -> Floats:
    """Return the point with these sites, and with the others at their priors' medians."""
    return steered(target, np.asarray(point_at(target, known)), known.get("direction"))


def best_draws(target: Target, known: Sites, count: int, rng: np.random.Generator) -> list[Floats]:
    """Draw whatever is not ``known`` many times, and return the likeliest points."""
    if not count:
        return []
    drawn = from_prior(target, max(_LEAST_DRAWS, _DRAWS_A_START * count), rng, known)
    _, distinct = np.unique(drawn.points, axis=0, return_index=True)
    heights = np.nan_to_num(drawn.log_prior + drawn.log_likelihood, nan=-np.inf)[distinct]
    best = distinct[np.argsort(-heights)[:count]]
    return [steered(target, point, known.get("direction")) for point in drawn.points[best]]


def for_sources(sites: Sites, count: int, target: Target, chosen: list[int | None]) -> Sites:
    """Carry a fit of ``count`` sources to a target. Its source k is ``chosen[k]``, or a new one.

    An axis is taken to run over the sources if its length does. A mistake only spoils a start.
    """
    index = [count if each is None else each for each in chosen]
    shapes = latent_shapes(target) | {"direction": (len(chosen),)}
    carried = {}
    for name in shapes.keys() & sites.keys():
        value = np.asarray(sites[name], float)
        for axis, lengths in enumerate(zip(value.shape, shapes[name], strict=False)):
            if lengths == (count, len(chosen)):
                unknown = np.full_like(value.take([0], axis), np.nan)
                value = np.concatenate([value, unknown], axis).take(index, axis)
        carried[name] = value
    return carried


def stated_start(target: Target, start: Mapping[str, Any]) -> Sites:
    """Check the values of ``Model(start=...)``, and give each its site's shape."""
    shapes = latent_shapes(target) | {"direction": (target.sources,)}
    values = {}
    for name, value in start.items():
        if name not in shapes:
            raise InputError(
                f"start names {name!r}, which the model does not sample. Its sites are "
                f"{', '.join(shapes)}."
            )
        try:
            values[name] = np.broadcast_to(np.asarray(value, float), shapes[name])
        except (TypeError, ValueError):
            raise InputError(
                f"The start of {name} is {value!r}, but with {target.sources} source(s) the site "
                f"has shape {shapes[name]}. Give real numbers that broadcast to that."
            ) from None
    reached = run_at(target, point_at(target, values)).sites
    for name in values.keys() - {"direction"}:
        turns = (np.asarray(reached[name]) - values[name]) / (2 * np.pi)  # A circular site wraps.
        if not np.allclose(turns, turns.round(), atol=1e-6):
            raise InputError(
                f"The start of {name}, {start[name]!r}, is not inside its prior's support. Give a "
                "value that the prior allows, away from its ends."
            )
    return values


def steered(target: Target, point: Floats, directions: Floats | None) -> Floats:
    """Solve for the directions by Newton's method, where they are a function of other sites."""
    if directions is None or not len(directions):
        return point
    best, least = point, np.inf
    for _ in range(20):
        miss = np.nan_to_num(nearest_turn(directions - run_at(target, point).sites["direction"], 0))
        if not np.abs(miss).max() < least:
            break
        best, least = point, np.abs(miss).max()
        if least < 1e-3:
            break
        slopes = curvature_of(target, point)[0](point).direction_slopes
        if not np.isfinite(slopes).all():
            break
        point = point + np.linalg.lstsq(slopes if slopes.ndim == 2 else slopes[:, 0], miss)[0]
    return best


def _log_density(target: Target, point: Floats) -> float:
    run = run_at(target, point)
    return float(np.nan_to_num(run.log_prior + run.log_likelihood, nan=-np.inf))
