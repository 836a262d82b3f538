"""The coordinates that NUTS and the Gaussian guides work in, where the grid posterior is rounder.

They differ from a target's unconstrained point in two places. The model is not changed.

- Under a Gamma(e, f) prior, ϑ given c is Gamma(e + 1, f + |c|²), so log ϑ and c form a funnel.
  The coordinate log ϑ + log(f + |c|²) is independent of c and of the data.
- An empty cell's offset keeps its uniform prior, whose logit has exponential tails. Its probit is
  standard normal.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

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


class Chart(NamedTuple):
    """Coordinates as centre + root z. On the grid, ``cells`` hold the sources."""

    centre: Any
    root: Any
    cells: tuple[int, ...]
    # The first mode's x, mirrored across the borders into these cells, is signs · x[order].
    order: Any
    signs: Any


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


def matched(target: Target, first: Chart, other: Chart) -> Chart:
    """Return the first mode's chart, moved to another's cells, and to its offsets and coupling.

    A jump between modes keeps z, so their charts must agree wherever the modes do. Their own
    Gaussians need not: under a heavy-tailed prior, those lie far from the posterior's bulk.
    """
    exchanged, order = np.arange(len(target.grid.angles)), np.arange(len(first.centre))
    for cell, new in zip(first.cells, other.cells, strict=True):
        place = np.flatnonzero(exchanged == cell)[0]
        exchanged[[new, place]] = exchanged[[place, new]]
    is_own, spans = np.zeros(len(order), bool), _spans(target)
    for name, span in spans.items():
        if name.startswith(("coupling", "impedance", "gains")):
            is_own[span] = True
        elif span.stop - span.start == len(exchanged):
            order[span] = span.start + exchanged
    root, signs = first.root[order], np.ones(len(order))
    if "offset" in spans:
        is_own[offsets := spans["offset"].start + np.array(other.cells)] = True
        sds = np.linalg.norm([other.root[offsets], root[offsets]], axis=-1, keepdims=True)
        root[offsets] *= sds[0] / sds[1]
        signs[spans["offset"]] = np.where(exchanged == np.arange(len(exchanged)), 1, -1)
    centre = np.where(is_own, other.centre, first.centre[order])
    return Chart(centre, root, other.cells, order, signs)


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
