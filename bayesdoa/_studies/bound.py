"""The stochastic Cramér-Rao bound on direction."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayesdoa._arrays.angles import Complexes, Floats, joined
from bayesdoa._arrays.base import Array, steering_at
from bayesdoa._arrays.lags import lags_of, most_sources, toeplitz_changes
from bayesdoa._arrays.measured import Measured
from bayesdoa._arrays.peaks import energy
from bayesdoa._arrays.sectors import check_directions, check_sector
from bayesdoa._util.errors import InputError, positive_number, whole_number


def cramer_rao_bound(
    array: Array,
    directions: ArrayLike,
    *,
    source_covariance: ArrayLike,
    noise_variance: float,
    snapshots: int,
    coupling: ArrayLike | None = None,
    unknown_lags: int = 0,
    elevations: ArrayLike | None = None,
    independent: bool = False,
) -> NDArray[np.float64]:
    """Return the least standard deviation, in degrees, of an unbiased estimate of each direction.

    The sources are Gaussian, and their covariance and the noise variance are unknown. With
    G = C A, Π the projector off G, and S the data's covariance, the information is

        F_ij = (2M/σ²) Re tr(∂_iGᴴ Π ∂_jG · P Gᴴ S⁻¹ G P),

    the form of Stoica and Nehorai (1990), with the coupling's lags among the unknowns.
    A direction that the data cannot determine gets infinity.

    Args:
        array: The geometry.
        directions: Azimuths in degrees.
        source_covariance: P, as a matrix, a power for each source, or one power for all.
        noise_variance: σ².
        snapshots: M.
        coupling: The true matrix C. The default is none.
        unknown_lags: How many of C's Toeplitz lags are unknown too. With 0, C is known.
        elevations: The sources' true elevations, which are then unknown too. The result has a row
            of azimuth and elevation for each source.
        independent: The sources are known to be independent, so only their powers are unknown.
            Then a sparse line can have more sources than sensors.
    """
    n, sector = array.sensors, check_sector(array)
    around, up = check_directions(array, directions, elevations, sector)
    count, most = len(around), most_sources(array) if independent else n - 1
    if not 0 < count <= most:
        more = " For more on a sparse line, pass independent=True." * (most < most_sources(array))
        raise InputError(f"Give from 1 to {most} directions.{more}")
    noise_variance = positive_number("The noise variance", noise_variance)
    snapshots = whole_number("The number of snapshots", snapshots, 1)
    lags = whole_number(
        "The number of unknown lags",
        unknown_lags,
        0,
        lags_of(array).count * (not isinstance(array, Measured)),
    )
    matrix = np.asarray(np.eye(n) if coupling is None else coupling, dtype=complex)
    if matrix.shape != (n, n) or not np.isfinite(matrix).all():
        raise InputError(f"The coupling must be a finite {n} × {n} matrix, not {matrix.shape}.")
    signal = _source_covariance(source_covariance, count) / noise_variance

    if independent and np.count_nonzero(signal - np.diag(signal.diagonal())):
        raise InputError("Independent sources have a diagonal covariance. Give their powers.")

    # A complex correlation is given for the array's own steering vectors, not the centred ones.
    angles, steering = joined(around, up), array.steering(around, up)
    centred, slopes = steering_at(array, angles)
    factors = (centred.conj() * steering).sum(axis=0) / energy(centred)
    slopes = np.tensordot(matrix, slopes.reshape(n, count, -1) * factors[:, None], 1)
    by_angle = slopes.transpose(2, 0, 1) * np.eye(count)[:, None, None, :]
    by_lag = toeplitz_changes(array, steering, lags)
    changes = np.concatenate([by_angle.reshape(-1, n, count), by_lag, 1j * by_lag])
    form = _of_independent if independent else _of_correlated
    information = snapshots * form(matrix @ steering, changes, signal)

    scale = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    known, shares = values > 1e-12, vectors[: angles.size] ** 2
    sd = np.sqrt(shares[:, known] @ (1 / values[known])) / scale[: angles.size]
    blind = (shares[:, ~known].sum(axis=1) > 1e-10) | (
        energy(slopes).ravel() < 1e-20 * energy(steering).max()
    )
    sd = np.where(blind, np.inf, np.rad2deg(sd)).reshape(angles.shape)
    if up is not None:  # The slopes are along arcs, and one of azimuth is shorter near a pole.
        sd[:, 0] = np.where(np.abs(up) == 90, np.inf, sd[:, 0] / np.cos(angles[:, 1]))
    return sd


def _of_correlated(response: Complexes, changes: Complexes, signal: Complexes) -> Floats:
    """Return one snapshot's information, at unit noise, with P and σ² eliminated."""
    changes = changes - response @ (np.linalg.pinv(response) @ changes)
    gram = response.conj().T @ response
    weight = signal @ gram @ np.linalg.solve(signal @ gram + np.eye(len(gram)), signal)
    flat, weighted = (part.reshape(len(changes), -1) for part in (changes, changes @ weight))
    return 2 * (flat.conj() @ weighted.T).real


def _of_independent(response: Complexes, changes: Complexes, signal: Complexes) -> Floats:
    """Return tr(S⁻¹ ∂_iS S⁻¹ ∂_jS), with the powers and σ² as the last unknowns."""
    eye, half = np.eye(len(response)), changes @ signal @ response.conj().T
    by_power = response.T[:, :, None] * response.T.conj()[:, None, :]
    white = np.linalg.inv(np.linalg.cholesky(response @ signal @ response.conj().T + eye))
    rows = white @ np.concatenate([half + half.conj().mT, by_power, eye[None]]) @ white.conj().T
    rows = rows.reshape(len(rows), -1)
    return (rows.conj() @ rows.T).real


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
