"""The numerical M-step, for a prior that has no closed form."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve

from bayesdoa._inference.density.flat import Evaluation, evaluate

MAX_LATENTS = 4096  # Each step forms and factors a Hessian of this order.

_MODEL_SITES = {
    "noise_variance",
    "noise_precision",
    "source_power",
    "source_precision",
    "offset",
    "coupling_terms",
    "coupling_precision",
    "impedance_wave",
    "impedance_residual",
}
_FURTHEST = 60.0  # An unconstrained value past this has reached the edge of its support.


def log_prior(run: Evaluation) -> Array:
    """Return the log prior that EM maximises.

    The model's own sites count by their density, as in the closed forms. Sites that a user's
    function adds count in unconstrained space, where a scale cannot collapse to zero for free.
    """
    added = (value for name, value in run.log_jacobians.items() if name not in _MODEL_SITES)
    return run.log_density + sum(added)


def improve(prior: Callable[[], Any], point: Array, expected: Callable[[Any], Array]) -> Array:
    """Take one damped Newton step that raises expected(value) + log prior, or stay put."""
    if not len(point):  # The prior fixes the value.
        return point

    def loss(at: Array) -> Array:
        run = evaluate(prior, at)
        return -expected(run.value) - log_prior(run)

    (start, gradient), along = jax.linearize(jax.value_and_grad(loss), point)
    hessian = jax.vmap(lambda axis: along(axis)[1])(jnp.eye(len(point)))
    # Damping by the gradient bounds each coordinate's step where the loss is flat or concave.
    scale = jnp.abs(gradient) + 1e-3 * jnp.abs(hessian.diagonal()) + 1e-9

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        damping, _, _ = carry
        step = solve(hessian + jnp.diag(damping * scale), -gradient, assume_a="pos")
        trial = jnp.clip(point + step, -_FURTHEST, _FURTHEST)
        gained = loss(trial) <= start
        return 8 * damping, jnp.where(gained, trial, point), gained

    first = (jnp.asarray(0.1), point, jnp.asarray(False))
    return jax.lax.while_loop(lambda carry: ~carry[2] & (carry[0] < 1e7), attempt, first)[1]
