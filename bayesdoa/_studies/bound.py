"""The stochastic Cramér-Rao bound on direction."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayesdoa._arrays.base import centred_steering
from bayesdoa._arrays.line import ULA, toeplitz_changes
from bayesdoa._util.errors import InputError, positive_number, whole_number


def cramer_rao_bound(
    array: ULA,
    directions: ArrayLike,
    *,
    source_covariance: ArrayLike,
    noise_variance: float,
    snapshots: int,
    coupling: ArrayLike | None = None,
    unknown_lags: int = 0,
) -> NDArray[np.float64]:
    """Return the least standard deviation, in degrees, of an unbiased estimate of each direction.

    The sources are Gaussian, and their covariance and the noise variance are unknown. With
    G = C A, Π the projector off G, and S the data's covariance, the information is

        F_ij = (2M/σ²) Re tr(∂_iGᴴ Π ∂_jG · P Gᴴ S⁻¹ G P),

    the form of Stoica and Nehorai (1990), with the coupling's lags among the unknowns.
    A direction that the data cannot determine gets infinity.

    Args:
        array: The geometry.
        directions: Degrees.
        source_covariance: P, as a matrix, a power for each source, or one power for all.
        noise_variance: σ².
        snapshots: M.
        coupling: The true matrix C. The default is none.
        unknown_lags: How many of C's Toeplitz lags are unknown too. With 0, C is known.
    """
    n = array.sensors
    angles = np.atleast_1d(np.asarray(directions, dtype=float))
    count = angles.size
    if angles.ndim != 1 or not 0 < count < n or not np.all(np.abs(angles) <= 90):
        raise InputError(f"Give from 1 to {n - 1} directions, each within ±90°.")
    noise_variance = positive_number("The noise variance", noise_variance)
    snapshots = whole_number("The number of snapshots", snapshots, 1)
    lags = whole_number("The number of unknown lags", unknown_lags, 0, n - 1)
    matrix = np.asarray(np.eye(n) if coupling is None else coupling, dtype=complex)
    if matrix.shape != (n, n) or not np.isfinite(matrix).all():
        raise InputError(f"The coupling must be a finite {n} × {n} matrix, not {matrix.shape}.")
    signal = _source_covariance(source_covariance, count) / noise_variance

    steering, slope = centred_steering(array, np.deg2rad(angles))
    # A complex correlation is given for phases that are zero at element 0.
    steering, slope = steering / steering[0], slope / steering[0]
    response = matrix @ steering
    by_direction = (matrix @ slope) * np.eye(count)[:, None, :]
    by_lag = toeplitz_changes(array, steering, lags)
    changes = np.concatenate([by_direction, by_lag, 1j * by_lag])
    changes -= response @ (np.linalg.pinv(response) @ changes)
    gram = response.conj().T @ response
    weight = signal @ gram @ np.linalg.solve(signal @ gram + np.eye(count), signal)
    flat, weighted = (part.reshape(len(changes), -1) for part in (changes, changes @ weight))
    information = 2 * snapshots * (flat.conj() @ weighted.T).real

    scale = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    known, shares = values > 1e-12, vectors[:count] ** 2
    sd = np.sqrt(shares[:, known] @ (1 / values[known])) / scale[:count]
    blind = (shares[:, ~known].sum(axis=1) > 1e-10) | (np.abs(angles) == 90)
    return np.where(blind, np.inf, np.rad2deg(sd))


def _source_covariance(given: ArrayLike, count: int) -> NDArray[np.complex128]:
    matrix = np.asarray(given, dtype=complex)
    if matrix.shape in ((), (count,)):
        matrix = matrix * np.eye(count)
    if matrix.shape == (count, count) and np.isfinite(matrix).all() and matrix.any():
        unit = matrix / np.abs(matrix).max()
        if np.allclose(unit, unit.conj().T) and np.linalg.eigvalsh(unit)[0] > -1e-9:
            return matrix
    raise InputError(
        f"The source covariance must be a positive power, {count} of them, or a positive "
        f"semi-definite Hermitian {count} × {count} matrix."
    )
