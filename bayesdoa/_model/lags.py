"""Coupling that has one complex term for each lag, as a function of those terms.

This is the one definition of such a matrix C, and of its derivative. The NumPyro model, the
NumPy fitter and calibration all call it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.lags import toeplitz, toeplitz_changes


class LagMatrix(NamedTuple):
    """C = diag(equaliser) · core, where the core is Toeplitz(1, terms) or the inverse of that."""

    equaliser: Complex[Any, "sensors"]
    core: Complex[Any, "sensors sensors"]

    @property
    def matrix(self) -> Any:
        return self.equaliser[..., None] * self.core


def lag_matrix(array: Array, terms: Any, inverse: bool, reference: Any) -> LagMatrix:
    """Return C, for NumPy or JAX terms.

    ``reference`` is the steering vector a₀ on which the channels were calibrated, so that the
    equaliser is a₀ / (core a₀); or None, if they were not.
    """
    core = toeplitz(array, terms)
    if inverse:
        core = terms.__array_namespace__().linalg.inv(core)
    if reference is None:
        return LagMatrix(np.ones(array.sensors), core)
    return LagMatrix(reference / (core @ reference), core)


def lag_changes(
    array: Array,
    at: LagMatrix,
    inverse: bool,
    reference: Any,
    waves: Complex[Any, "waves sensors"],
    lags: int,
) -> Complex[Any, "lags waves sensors"]:
    """Return ∂(C w)/∂c_l in NumPy, for some waves w and the first lags.

    It is written by hand because the search spends its time here. Autodiff would form an N × N
    matrix for each lag, where this only shifts the waves.
    """
    if reference is not None:
        waves = np.concatenate([waves, reference[None]])
    coupled = waves @ at.core
    changes = toeplitz_changes(array, (coupled if inverse else waves).T, lags).mT
    if inverse:  # ∂(Z⁻¹) = −Z⁻¹ ∂Z Z⁻¹
        changes = (changes.reshape(-1, array.sensors) @ -at.core).reshape(changes.shape)
    if reference is None:
        return changes
    return at.equaliser * (changes[:, :-1] - changes[:, -1:] / coupled[-1] * coupled[:-1])
