"""Quasi-Newton descent on a target's potential, all in one call to XLA."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesdoa._inference.density.target import Target
from bayesdoa._util.compiling import compiled

_LEAST_SIZE = 1e-12


class _State(NamedTuple):
    """The lowest point so far, and the trial to make next. Vectors are whitened by the root."""

    point: Array
    value: Array
    gradient: Array
    inverse: Array  # of the Hessian, as far as it has been learnt
    move: Array
    size: Array  # the share of the move to try
    points: Array  # how many have been accepted, the start among them
    done: Array
    at_start: tuple[Array, Array]  # the value, and the gradient without whitening


@compiled(loops=True)
def bfgs(target: Target, start: Any, root: Any, steps: int, tolerance: float) -> tuple[Array, ...]:
    """Take up to this many steps, preconditioned by ``root``.

    Return the value and the gradient at the start, and then the last point and its value.
    """

    def attempt(old: _State) -> _State:
        trial, gain = old.point + old.size * (root @ old.move), -old.gradient @ old.move
        value, slope = jax.value_and_grad(target.potential)(trial)
        # A laxer test would let a variance that starts too low overshoot by many decades.
        is_lower = (value < old.value - 0.1 * old.size * gain) & jnp.isfinite(slope).all()
        is_first, gradient = old.points == 0, slope @ root
        at_start = jax.tree.map(partial(jnp.where, is_first), (value, slope), old.at_start)
        move, change = old.size * old.move, gradient - old.gradient
        inverse = jnp.where(
            is_lower & (move @ change > 0), _updated(old.inverse, move, change), old.inverse
        )
        accepted = _State(
            trial,
            value,
            gradient,
            inverse,
            -inverse @ gradient,
            jnp.minimum(4 * old.size, 1.0),
            old.points + 1,
            (old.points >= steps) | (~is_first & (gain < tolerance)),
            at_start,
        )
        is_spent = is_first | (old.size < _LEAST_SIZE) | (old.size * gain < 1e-3 * tolerance)
        refused = old._replace(
            inverse=inverse, size=0.4 * old.size, done=is_spent, at_start=at_start
        )
        return jax.tree.map(partial(jnp.where, is_lower), accepted, refused)

    zeros, unknown = jnp.zeros_like(start), jnp.full((), jnp.inf, start.dtype)
    first = _State(
        start,
        unknown,
        zeros,
        jnp.eye(len(start)),
        zeros,
        jnp.ones(()),
        jnp.zeros((), int),
        jnp.zeros((), bool),
        (unknown, zeros),
    )
    end = jax.lax.while_loop(lambda state: ~state.done, attempt, first)
    return *end.at_start, end.point, end.value


def _updated(inverse: Array, move: Array, change: Array) -> Array:
    """Return the inverse Hessian that agrees with this change of gradient over this move."""
    curvature, bent = move @ change, inverse @ change
    other = ((1 + change @ bent / curvature) / 2 * move - bent) / curvature
    return inverse + jnp.outer(move, other) + jnp.outer(other, move)
