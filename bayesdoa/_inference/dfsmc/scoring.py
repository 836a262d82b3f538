"""A step of Fisher scoring on EM's objective, for where EM itself crawls.

On clean data a source spreads over neighbouring cells, whose atoms are nearly parallel. The data
then says little about how X is shared among them, and EM's steps in ι and ν shrink with the noise.
Scoring works on the likelihood with X integrated out, and has the same fixed points.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve, solve_triangular

from bayesdoa._inference.dfsmc import sbl
from bayesdoa._inference.dfsmc.em import EM, EMState
from bayesdoa._model.sites import to_complex

_DAMPINGS = 10.0 ** np.arange(-1, 6)  # each adds this curvature to every unknown


def score(em: EM, state: EMState) -> EMState:
    """Move c, and the strongest cells' ι and ν, to a higher objective; or stay put.

    A field with no closed form is left to the M-step.
    """
    cells = sbl.strongest(state.power, em.active)
    powers, offsets = (cells[: 0 if name in em.numerical else None] for name in ("power", "offset"))
    zero, split = ravel_pytree(
        (jnp.zeros(len(powers)), jnp.zeros_like(state.offset[offsets]), jnp.zeros((em.lags, 2)))
    )

    def moved(step: Array) -> EMState:
        log_power, offset, pairs = split(step)
        new = state._replace(
            power=state.power.at[powers].add(state.power[powers] * jnp.expm1(log_power)),
            offset=state.offset.at[offsets].add(offset),
        )
        return em.with_terms(new, state.terms + to_complex(pairs)) if em.lags else new

    def objective(at: EMState) -> Array:
        return em.e_step(at).objective

    start, gradient = jax.value_and_grad(lambda step: objective(moved(step)))(zero)
    lower = jnp.linalg.cholesky(em.covariance(state))
    white = solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)
    changes = jax.jacfwd(lambda step: em.covariance(moved(step)))(zero).transpose(2, 0, 1)
    rows = (white @ changes @ white.conj().T).reshape(len(zero), -1)
    rows = rows.real + rows.imag  # Of a Hermitian matrix, this keeps the inner products.

    pressed = (jnp.abs(state.offset[offsets]) >= 0.5) & (
        split(gradient)[1] * state.offset[offsets] > 0
    )
    # An offset that presses on its cell's edge is held there, by a prior as stiff as can be.
    prior = (jnp.zeros(len(powers)), 1e30 * pressed.ravel(), em.coupling_normal(state)[1])
    information = em.target.data.snapshots * rows @ rows.T + jnp.diag(jnp.concatenate(prior))

    def attempt(best: tuple[Array, EMState], damping: Array) -> tuple[tuple[Array, EMState], None]:
        trial = moved(solve(information + damping * jnp.eye(len(zero)), gradient, assume_a="pos"))
        trial = trial._replace(offset=jnp.clip(trial.offset, -0.5, 0.5))
        value = objective(trial)
        return jax.tree.map(
            lambda a, b: jnp.where(value > best[0], a, b), (value, trial), best
        ), None

    return jax.lax.scan(attempt, (start, state), jnp.asarray(_DAMPINGS))[0][1]
