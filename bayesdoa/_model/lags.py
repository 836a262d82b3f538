"""Coupling that has one complex term for each lag, as a function of those terms.

This is the one definition of such a matrix C, and of its derivative. The NumPyro model, the
subspace search and calibration all call it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.lags import toeplitz, toeplitz_changes


class LagMatrix(NamedTuple):
    """C = diag(equaliser) · core, where the core is Toeplitz(1, terms) or the inverse of that."""

    equaliser: Complex[Any, "... sensors"]
    core: Complex[Any, "... sensors sensors"]

    @property
    def matrix(self) -> Any:
        return self.equaliser[..., None] * self.core


def lag_matrix(array: Array, terms: Any, inverse: Any, reference: Any) -> LagMatrix:
    """Return C, for NumPy or JAX terms. The arguments may share leading axes.

    ``reference`` is the steering vector a₀ on which the channels were calibrated, so that the
    equaliser is a₀ / (core a₀); or zeros, if they were not. It and ``inverse`` may be traced, so
    that all these couplings can share one compilation.
    """
    xp, core = terms.__array_namespace__(), toeplitz(array, terms)
    if isinstance(inverse, bool):
        core = xp.linalg.inv(core) if inverse else core
    elif xp is not np:
        core = xp.where(inverse, xp.linalg.inv(xp.where(inverse, core, xp.eye(len(core)))), core)
    elif inverse.any():
        core[inverse] = np.linalg.inv(core[inverse])
    if isinstance(reference, np.ndarray) and not reference.any():
        return LagMatrix(np.ones(array.sensors), core)
    return LagMatrix(xp.where(reference != 0, reference, 1) / _seen(core, reference), core)


def lag_changes(
    array: Array,
    at: LagMatrix,
    inverse: Bool[Any, " fits"],
    reference: Complex[Any, "fits sensors"],
    waves: Complex[Any, "fits waves sensors"],
    lags: int,
) -> Complex[Any, "fits lags waves sensors"]:
    """Return ∂(C w)/∂c_l in NumPy, for each of several C, its waves w and the first lags.

    It is written by hand because the search spends its time here. Autodiff would form an N × N
    matrix for each lag, where this only shifts the waves.
    """
    fits, n, is_inverse = len(waves), array.sensors, inverse.any()
    if is_equalised := reference.any():
        waves = np.concatenate([waves, reference[:, None]], axis=1)
    if is_inverse or is_equalised:
        coupled = waves @ at.core
        waves = np.where(inverse[:, None, None], coupled, waves)
    changes = toeplitz_changes(array, waves.reshape(-1, n).T.copy(), lags)
    changes = changes.reshape(lags, n, fits, -1).transpose(2, 0, 3, 1).copy()
    if is_inverse:  # ∂(Z⁻¹) = −Z⁻¹ ∂Z Z⁻¹
        own = changes[inverse].reshape(-1, lags * waves.shape[1], n) @ -at.core[inverse]
        changes[inverse] = own.reshape(-1, *changes.shape[1:])
    if not is_equalised:
        return changes
    of_equaliser = changes[:, :, -1:] / _seen(at.core, reference)[:, None, None]
    return at.equaliser[:, None, None] * (changes[:, :, :-1] - of_equaliser * coupled[:, None, :-1])


def _seen(core: Any, reference: Any) -> Any:
    return core.__array_namespace__().where(
        reference != 0, (core @ reference[..., None])[..., 0], 1
    )
