"""The likelihood of many frames in their directions and one coupling, and its quadratic model.

Each frame's source covariance has a closed-form maximum (Bresler 1988). With U an orthonormal
basis of C A and ψ the eigenvalues of UᴴRU, the log likelihood that is left is (M/σ²) Σ gain(ψ), up
to a constant. Near the maximum it is weighted subspace fitting (Viberg and Ottersten 1991). The
*residual* is M times the gain that the best subspace of R's signal rank has over U.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from bayesdoa._arrays.base import steering_at
from bayesdoa._calibrate.rivals import Rival
from bayesdoa._data.observations import Observations
from bayesdoa._inference.narrowband.scans import gain
from bayesdoa._inference.problem import Problem
from bayesdoa._model.lags import lag_changes


class Signal(NamedTuple):
    """A frame, and what its eigenvalues say without any model of the array."""

    covariance: Complex[Any, "sensors sensors"]
    snapshots: int
    rank: int  # the eigenvalues that the sources are to explain
    noise: float  # σ²
    best_gain: float  # Σ gain(λ) over those

    @staticmethod
    def of(data: Observations, sources: int | None) -> Signal:
        eigen = data.eigen
        found = eigen.rank if eigen.shows_noise else data.snapshots
        rank = min(found, sources) if eigen.shows_noise and sources is not None else found
        # Rounding in the residual grows with the number of snapshots.
        noise = max(eigen.noise(found)[0], 1e-13 * data.snapshots * len(eigen.values))
        best = float(gain(eigen.values[:rank], noise).sum())
        return Signal(data.covariance, data.snapshots, rank, noise, best)


class Linear(NamedTuple):
    """Each frame's residual, and its quadratic model in the frame's directions and z."""

    residual: Float[Any, " frames"]
    descent: Float[Any, "frames unknowns"]  # minus the gradient
    curvature: Float[Any, "frames unknowns unknowns"]


def linearise(
    problem: Problem,
    signals: Sequence[Signal],
    angles: Float[Any, "frames sources"],
    rival: Rival,
    latent: Float[Any, " unknowns"],
) -> Linear:
    """Expand the residuals about these angles and this z. The problem gives array and response."""
    covariance, snapshots, _, noise, best_gain = map(np.array, zip(*signals, strict=True))
    (frames, sources), n, form = angles.shape, problem.array.sensors, rival.form
    coupling, response = (
        rival.matrix(rival.terms(latent)),
        problem.through_response(np.eye(n, dtype=complex)),
    )
    waves, slopes = (
        each.T.reshape(frames, sources, n) for each in steering_at(problem.array, angles.ravel())
    )
    mixing = response @ coupling.matrix

    basis, sizes, turn = np.linalg.svd(mixing @ waves.mT, full_matrices=False)
    seen = covariance @ basis
    energy, axes = np.linalg.eigh(basis.conj().mT @ seen)
    residual = snapshots * (best_gain - gain(energy, noise[:, None]).sum(axis=1))
    energy = np.maximum(energy, noise[:, None])[:, None]
    weights = np.sqrt(snapshots[:, None, None] / energy)
    # The floor keeps two sources at one angle solvable.
    unmixing = turn.conj().mT @ (axes / np.maximum(sizes, 1e-7)[..., None])
    amplitudes = unmixing * weights * (energy - noise[:, None, None])

    # Each row is what one unknown changes of the fitted signal. The last is the data to be fitted.
    by_angle = amplitudes[..., None] * (slopes @ mixing.T)[:, :, None]
    heard = (amplitudes.mT @ waves).reshape(-1, n)
    by_lag = lag_changes(problem.array, coupling, form.inverse, form.reference, heard, form.lags)
    by_latent = np.tensordot(rival.root.T, by_lag @ response.T, 1)
    by_latent = by_latent.reshape(len(latent), frames, sources, n).swapaxes(0, 1)
    rows = np.concatenate([by_angle, by_latent, (seen @ axes * weights).mT[:, None]], axis=1)
    rows -= rows @ (basis.conj() @ basis.mT)[:, None]
    parts = np.ascontiguousarray(rows.reshape(frames, -1, sources * n)).view(float)
    products = 2 * (parts @ parts.mT)
    return Linear(residual, products[:, :-1, -1], products[:, :-1, :-1])
