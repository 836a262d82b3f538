"""Coupling that has one complex term for each lag, as a function of those terms.

This is the one definition of such a matrix C, and of its derivative. The NumPyro model, the
subspace search and calibration all call it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.lags import toeplitz, toeplitz_changes
from bayesdoa._model.likelihood import product


class LagMatrix(NamedTuple):
    """C = diag(equaliser) · core, where the core is Toeplitz(1, terms) or the inverse of that."""

    equaliser: Complex[Any, " sensors"]
    core: Complex[Any, "sensors sensors"]

    @property
    def matrix(self) -> Any:
        return self.equaliser[:, None] * self.core


def lag_matrix(array: Array, terms: Any, inverse: Any, reference: Any) -> LagMatrix:
    """Return C, for NumPy or JAX terms.

    ``reference`` is the steering vector a₀ on which the channels were calibrated, so that the
    equaliser is a₀ / (core a₀); or zeros, if they were not. It and ``inverse`` may be traced, so
    that all these couplings can share one compilation.
    """
    xp, core = terms.__array_namespace__(), toeplitz(array, terms)
    if not isinstance(inverse, bool):
        core = xp.where(inverse, xp.linalg.inv(xp.where(inverse, core, xp.eye(len(core)))), core)
    elif inverse:
        core = xp.linalg.inv(core)
    if isinstance(reference, np.ndarray) and not reference.any():
        return LagMatrix(np.ones(array.sensors), core)
    equalised = reference.any()
    return LagMatrix(xp.where(equalised, reference, 1) / _seen(core, reference), core)


def lag_changes(
    array: Array, at: LagMatrix, inverse: bool, reference: Any, waves: Any, lags: int
) -> Complex[Any, "lags waves sensors"]:
    """Return ∂(C w)/∂c_l, for each column w of ``waves`` and each of the first lags.

    It is written by hand because the search spends its time here. Autodiff would form an N × N
    matrix for each lag, where this only shifts the waves.
    """
    both = jnp.column_stack([waves, reference])
    coupled = at.core @ both
    changes = toeplitz_changes(array, coupled if inverse else both, lags).mT
    if inverse:  # ∂(Z⁻¹) = −Z⁻¹ ∂Z Z⁻¹
        changes = product(changes.reshape(-1, array.sensors), -at.core.T).reshape(changes.shape)
    of_equaliser = changes[:, -1:] / _seen(at.core, reference) * coupled.T[:-1]
    return at.equaliser * (changes[:, :-1] - of_equaliser)


def _seen(core: Any, reference: Any) -> Any:
    return core.__array_namespace__().where(reference.any(), core @ reference, 1)
