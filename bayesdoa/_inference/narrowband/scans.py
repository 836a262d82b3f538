"""Cheap first guesses at the directions, in radians. Each is robust to something different.

RARE, ESPRIT and the linear estimate of coupling are fast paths of the uniform line.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayesdoa._arrays.angles import Complexes, Floats, Sector
from bayesdoa._arrays.base import steering_at
from bayesdoa._arrays.lags import toeplitz_changes
from bayesdoa._arrays.line import ULA, nearest_alias
from bayesdoa._arrays.peaks import energy
from bayesdoa._arrays.scan import Scan


def peaks(points: Scan, score: Floats, count: int) -> Floats | None:
    """Return the angles of the highest local maxima, if there are enough.

    Azimuths alone are placed between the scan's points, by a parabola.
    """
    at = np.flatnonzero(points.is_peak(score))
    if len(at) < count:
        return None
    at = at[np.argsort(-score[at])[:count]]
    if points.angles.ndim == 2:
        return points.angles[at]
    before, after = np.maximum(at - 1, 0), np.minimum(at + 1, len(score) - 1)
    rise, fall = score[at] - score[before], score[at] - score[after]
    shift = (rise - fall) / (np.abs(rise + fall) + 1e-300) * (after - before > 1)
    return points.angles[at] + shift * (points.angles[after] - points.angles[before]) / 4


def gain(eigenvalues: Any, noise_variance: Any) -> Any:
    """Return σ² times the log likelihood that a snapshot gains from a signal of this power."""
    excess = np.maximum(eigenvalues / noise_variance - 1, 0.0)
    return noise_variance * (excess - np.log1p(excess))


def sparse_powers(vectors: Complexes, covariance: Complexes) -> tuple[Floats, float]:
    """Return the likeliest powers of independent sources with these responses, and the noise's.

    This is sparse Bayesian learning. Unlike MUSIC, it can find more sources than sensors.
    """
    n = len(vectors)
    atoms = np.hstack([vectors, np.eye(n)])
    power = np.append(np.full(vectors.shape[1], 0.5 * n / energy(vectors).sum()), np.full(n, 0.5))
    for _ in range(300):
        white = np.linalg.solve((atoms * power) @ atoms.conj().T, atoms)
        heard, seen = (
            (white.conj() * each).sum(axis=0).real for each in (covariance @ white, atoms)
        )
        heard[-n:], seen[-n:] = heard[-n:].sum(), seen[-n:].sum()
        power = np.maximum(power * heard / seen, 1e-9)
    return power[:-n], float(power[-1])


def music(vectors: Complexes, subspace: Complexes) -> Floats:
    """Return the share of each vector that lies in a signal subspace."""
    return energy(subspace.conj().mT @ vectors, -2) / energy(vectors)


def rare(array: ULA, steering: Complexes, subspace: Complexes, lags: int) -> Floats:
    """Return that share, for the coupling of this many lags that suits each angle best."""
    columns = np.concatenate([steering[None], toeplitz_changes(array, steering, lags)])
    basis = np.linalg.qr(columns.transpose(2, 1, 0))[0]
    return np.linalg.svd(subspace.conj().T @ basis, compute_uv=False)[:, 0] ** 2


def toeplitz_terms(array: ULA, directions: Floats, subspace: Complexes, lags: int) -> Complexes:
    """Return the coupling that best moves these directions into the signal subspace.

    Strong coupling has maxima that a climb from no coupling cannot leave. This has none.
    """
    steering = steering_at(array, directions)[0]
    columns = np.concatenate([steering[None], toeplitz_changes(array, steering, lags)])
    inside = (subspace.conj().T @ columns).reshape(lags + 1, -1)
    whole = columns.reshape(lags + 1, -1)
    gram = whole.conj() @ whole.T + 1e-9 * np.eye(lags + 1)
    shares, solutions = np.linalg.eig(np.linalg.solve(gram, inside.conj() @ inside.T))
    best = solutions[:, shares.real.argmax()]
    return best[1:] * best[0].conj() / (np.abs(best[0]) ** 2 + 1e-3)


def leftover(vectors: Complexes, known: Complexes, factor: Complexes) -> Floats:
    """Return the power, of the covariance factor factorᴴ, that each vector adds to those known."""
    if known.size:
        basis = np.linalg.qr(known)[0]
        rest = vectors - basis @ (basis.conj().T @ vectors)
    else:
        rest = vectors
    return energy(factor.conj().T @ rest) / (energy(rest) + 1e-4 * energy(vectors))


def shift_invariant(array: ULA, signal: Complexes, sources: int) -> Iterator[Floats]:
    """Yield ESPRIT's sines on the whole array, and on its middle.

    Away from the ends, Toeplitz coupling only scales a steering vector, so the middle is a
    perfect array. Forward-backward smoothing separates coherent sources.
    """
    for trim in (4, 2, 0):
        middle = signal[trim : array.sensors - trim]
        if len(middle) <= sources + bool(trim):
            continue
        length = max(sources + 1, round(2 * len(middle) / 3))
        windows = sliding_window_view(middle, length, axis=0).reshape(-1, length).T
        smoothed = windows @ windows.conj().T
        basis = np.linalg.eigh(smoothed + smoothed[::-1, ::-1].conj())[1][:, -sources:]
        rotation = np.linalg.lstsq(basis[:-1], basis[1:])[0]
        yield np.angle(np.linalg.eigvals(rotation)) / (2 * np.pi * array.spacing)


def into_sector(array: ULA, sines: Floats, sector: Sector) -> Floats:
    """Return the angles, choosing for each the alias nearest to the middle of the sector."""
    low, high = np.sin(np.deg2rad(sector))
    # At ±90° the direction has no gradient, so a fit could not leave.
    return np.arcsin(
        np.clip(nearest_alias(array, sines, sector), max(low, -0.9999), min(high, 0.9999))
    )
