"""The coordinates that NUTS and the Gaussian guides work in, where the grid posterior is rounder.

They differ from a target's unconstrained point in two places. The model is not changed.

- Under a Gamma(e, f) prior, ϑ given c is Gamma(e + 1, f + |c|²), so log ϑ and c form a funnel.
  The coordinate log ϑ + log(f + |c|²) is independent of c and of the data.
- An empty cell's offset keeps its uniform prior, whose logit has exponential tails. Its probit is
  standard normal.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import erfc, ndtri
from jax.scipy.stats import norm
from numpyro import handlers
from numpyro.infer import init_to_feasible

from bayesdoa._inference.density.charts import chart
from bayesdoa._inference.density.flat import is_latent
from bayesdoa._inference.density.target import Target
from bayesdoa._model.coupling import Toeplitz, has_lags
from bayesdoa._model.grid_model import DEFAULT_COUPLING
from bayesdoa._model.priors import one_part
from bayesdoa._util.compiling import compiled


def to_point(target: Target, coordinates: Array) -> tuple[Array, Array]:
    """Return the target's point, and the log determinant of its derivative by the coordinates."""
    offsets, precisions, shear = _changes(target, coordinates)
    probit = coordinates[offsets]
    below, above = (jnp.log(erfc(side * probit / math.sqrt(2)) / 2) for side in (-1, 1))
    point = coordinates.at[offsets].set(below - above).at[precisions].add(-shear)
    return point, (norm.logpdf(probit) - below - above).sum()


def from_point(target: Target, point: Array) -> Array:
    """Undo `to_point`."""
    offsets, precisions, shear = _changes(target, point)
    side = jnp.where(point[offsets] > 0, -1.0, 1.0)  # The lower tail keeps its precision.
    probit = side * ndtri(jax.nn.sigmoid(side * point[offsets]))
    return point.at[offsets].set(probit).at[precisions].add(shear)


@compiled()
def carry_gaussian(target: Target, mode: Array, root: Array) -> tuple[Array, Array]:
    """Return the centre and the root, in these coordinates, of a Gaussian on the points."""
    centre, along = jax.linearize(lambda point: from_point(target, point), mode)
    return centre, jax.vmap(along, 1, 1)(root)


def matching_orders(target: Target, cells: list[tuple[int, ...]], size: int) -> list[Any]:
    """For each choice of the sources' cells, match the coordinates with those of the first choice.

    In each order, a place holds the coordinate that plays the part which it has in the first.
    """
    if not cells[0]:
        return [np.arange(size)]
    count, orders = len(target.grid.angles), []
    spans = [span for name, span in _spans(target).items() if "coupling" not in name]
    for own in cells:
        exchanged, order = np.arange(count), np.arange(size)
        for first, other in zip(cells[0], own, strict=True):
            place = np.flatnonzero(exchanged == other)[0]
            exchanged[[first, place]] = exchanged[[place, first]]
        for span in spans:
            if span.stop - span.start == count:
                order[span] = span.start + exchanged
        orders.append(order)
    return orders


def _changes(target: Target, vector: Array) -> tuple[slice, slice, Any]:
    """Return where the uniform offsets and the Gamma precisions lie, and log(f + |c|²)."""
    nowhere, priors = slice(0, 0), target.model.priors
    if target.model.form != "grid":
        return nowhere, nowhere, 0.0
    spans, coupling = _spans(target), one_part(priors, "coupling", DEFAULT_COUPLING)
    offsets = spans["offset"] if priors.offset is None else nowhere
    is_toeplitz = isinstance(coupling, Toeplitz) and has_lags(coupling)
    if not (is_toeplitz and type(coupling.precision) is dist.Gamma):
        return offsets, nowhere, 0.0
    energy = (vector[spans["coupling_terms"]].reshape(-1, 2) ** 2).sum(axis=1)
    return offsets, spans["coupling_precision"], jnp.log(coupling.precision.rate + energy)


def _spans(target: Target) -> dict[str, slice]:
    """Return each latent site's stretch of the point. Only shapes are worked out."""
    spans, used = {}, 0

    def note() -> None:
        nonlocal used
        run = handlers.substitute(handlers.seed(target, 0), substitute_fn=init_to_feasible)
        for name, site in handlers.trace(run).get_trace().items():
            if is_latent(site):
                shape = chart(site["fn"]).inverse_shape(site["value"].shape)
                spans[name] = slice(used, used := used + math.prod(shape))

    with handlers.block():
        jax.eval_shape(note)
    return spans
