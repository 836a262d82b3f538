"""The source model's likelihood in directions and coupling, and its quadratic model.

The source covariance has a closed-form maximum (Bresler 1988). With U an orthonormal basis of
G = C A and ψ the eigenvalues of UᴴRU, the log likelihood that is left is, up to a constant,

    (M/σ²) Σ gain(ψ),    gain(ψ) = ψ − σ² − σ² log(ψ/σ²) for ψ > σ², else 0.

This holds for coherent sources and for one snapshot alike. Near the maximum it is weighted
subspace fitting (Viberg and Ottersten 1991), whose Gauss-Newton matrix is the Fisher information.
The *residual* is M times the gain that the best subspace of R's signal rank has over U. It has
mean σ² for each complex degree of freedom when the model is exact; where it is larger, its own
level τσ², the *variance*, takes the place of σ².

Every array has a first axis of *fits*, which may differ in their start, their coupling prior and
their recording. The matrices are small, so a call costs much the same for ten fits as for one.
That is also why this is NumPy: a trip to XLA takes as long as the work, and must be compiled.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from bayesdoa._arrays.base import Array, steering_at
from bayesdoa._arrays.corrections import error_factors
from bayesdoa._data.eigen import NOISE_FLOOR
from bayesdoa._inference.problem import Problem
from bayesdoa._model.lags import LagMatrix, lag_changes, lag_matrix


class Data(NamedTuple):
    """The data, and what its eigenvalues say without any model of the array."""

    covariance: Complex[Any, "fits sensors sensors"]
    snapshots: Float[Any, " fits"]
    rank: Float[Any, " fits"]
    noise_variance: Float[Any, " fits"]
    best_gain: Float[Any, " fits"]  # Σ gain(λ) over the signal's eigenvalues
    least_variance: Float[Any, " fits"]
    most_variance: Float[Any, " fits"]


class GaussianCoupling(NamedTuple):
    """Priors under which the coupling's terms are mean + root z, for a real z ~ N(0, I)."""

    mean: Complex[Any, "fits lags"]
    root: Complex[Any, "fits lags 2*lags"]
    inverse: Bool[Any, " fits"]  # These two are as `lag_matrix` takes them.
    reference: Complex[Any, "fits sensors"]

    def terms(self, latent: Float[Any, "fits 2*lags"]) -> Complex[Any, "fits lags"]:
        return self.mean + (self.root @ latent[..., None])[..., 0]

    def at(self, array: Array, latent: Float[Any, "fits 2*lags"]) -> LagMatrix:
        return lag_matrix(array, self.terms(latent), self.inverse, self.reference)

    def changes(self, array: Array, at: LagMatrix, waves: Any) -> Any:
        """Return ∂(C w)/∂c for each term c and wave w, as fits × terms × waves × sensors."""
        return lag_changes(array, at, self.inverse, self.reference, waves, self.mean.shape[1])


class GaussianGains(GaussianCoupling):
    """The same for C = diag(g), whose terms are the logarithms of the gains."""

    def at(self, array: Array, latent: Float[Any, "fits 2*lags"]) -> LagMatrix:
        return LagMatrix(np.exp(self.terms(latent)), np.eye(array.sensors))

    def changes(self, array: Array, at: LagMatrix, waves: Any) -> Any:
        return at.matrix[:, :, None] * waves[:, None]


class Linear(NamedTuple):
    """The residual, and its quadratic model in the directions and z."""

    residual: Float[Any, " fits"]
    descent: Float[Any, "fits unknowns"]  # minus the gradient
    curvature: Float[Any, "fits unknowns unknowns"]
    vectors: Complex[Any, "fits sensors sources"]  # G
    energy: Float[Any, "fits sources"]  # ψ
    unmixing: Complex[Any, "fits sources sources"]  # W, such that G W are the axes of those ψ


def gain(eigenvalues: Any, noise_variance: Any) -> Any:
    """Return σ² times the log likelihood that a snapshot gains from a signal of this power."""
    excess = np.maximum(eigenvalues / noise_variance - 1, 0.0)
    return noise_variance * (excess - np.log1p(excess))


def linearise(
    problem: Problem,
    data: Data,
    prior: GaussianCoupling,
    angles: Any,
    latent: Float[Any, "fits unknowns"],
    roots: Complex[Any, "fits sources sensors errors"] | None = None,
) -> Linear:
    """Expand the residual about these angles, and this z. The problem gives array and response.

    ``roots`` are a calibration's L. Each source's errors then follow the coupling's z.
    """
    array, (fits, sources), lags = problem.array, angles.shape[:2], prior.mean.shape[1]
    n = array.sensors
    waves, slopes = steering_at(array, angles.reshape(-1, *angles.shape[2:]))
    # For each source: its steering vector, and then its slope by each of its angles.
    own = np.concatenate([waves[..., None], slopes.reshape(n, fits * sources, -1)], axis=2)
    own = own.transpose(1, 2, 0).reshape(fits, sources, -1, n)
    if roots is not None:
        by_error = own[:, :, :1] * roots.mT
        factors = error_factors(roots, latent[:, 2 * lags :].reshape(fits, sources, -1))
        own = np.concatenate([own * factors[:, :, None], by_error], axis=2)
    waves = own[:, :, 0]
    if lags:
        coupling = prior.at(array, latent[:, : 2 * lags])
        own = (own.reshape(fits, -1, n) @ coupling.matrix.mT).reshape(own.shape)
    own = _through(problem, own)

    vectors = own[:, :, 0].mT
    basis, sizes, turn = np.linalg.svd(vectors, full_matrices=False)
    seen = data.covariance @ basis
    energy, axes = np.linalg.eigh(basis.conj().mT @ seen)
    # The floor keeps two sources at one angle solvable.
    unmixing = turn.conj().mT @ (axes / np.maximum(sizes, 1e-7)[..., None])
    weights, excess = _weights(data, energy)
    amplitudes, target = unmixing * (weights * excess), seen @ axes * weights
    gained = gain(energy, data.noise_variance[:, None]).sum(axis=1)

    # Each of the changes is one unknown's (∂G B)ᵀ. The last is the data that they should fit.
    by_source = amplitudes[:, :, None, :, None] * own[:, :, 1:, None]
    arcs, size = slopes.size // slopes.shape[0] // slopes.shape[1], sources * n
    changes = [by_source[:, :, :arcs].reshape(fits, -1, size)]
    if lags:
        by_lag = prior.changes(array, coupling, amplitudes.mT @ waves)
        changes.append(prior.root.mT @ _through(problem, by_lag).reshape(fits, lags, size))
    if roots is not None:
        changes.append(by_source[:, :, arcs:].reshape(fits, -1, size))
    rows = np.concatenate([*changes, target.mT.reshape(fits, 1, size)], axis=1).reshape(fits, -1, n)
    rows -= rows @ basis.conj() @ basis.mT
    parts = np.ascontiguousarray(rows.reshape(fits, -1, size)).view(float)
    products = 2 * (parts @ parts.mT)
    residual = data.snapshots * (data.best_gain - gained)
    return Linear(residual, products[:, :-1, -1], products[:, :-1, :-1], vectors, energy, unmixing)


def amplitudes_of(data: Data, linear: Linear) -> Complex[Any, "fits sources sources"]:
    """Return B, with ‖G B‖² the weighted energy of the signal."""
    weights, excess = _weights(data, linear.energy)
    return linear.unmixing * (weights * excess)


def levels_of(data: Data, linear: Linear) -> tuple[Any, Float[Any, " fits"]]:
    """Return the likeliest source covariance P, kept positive definite, and noise variance σ²."""
    _, sensors, sources = linear.vectors.shape
    noise = np.maximum((sensors - linear.energy.sum(axis=1)) / (sensors - sources), NOISE_FLOOR)
    excess = np.maximum(linear.energy - noise[:, None], (noise / data.snapshots)[:, None])
    return linear.unmixing * excess[:, None] @ linear.unmixing.conj().mT, noise


def _weights(data: Data, energy: Any) -> tuple[Any, Any]:
    """Return √(M/ψ) and ψ − σ², as a row for each fit."""
    noise = data.noise_variance[:, None, None]
    energy = np.maximum(energy[:, None], noise)
    return np.sqrt(data.snapshots[:, None, None] / energy), energy - noise


def _through(problem: Problem, waves: Any) -> Any:
    """Apply a calibration's response to waves that lie along the last axis."""
    if problem.response is None:
        return waves
    return (waves.reshape(len(waves), -1, waves.shape[-1]) @ problem.response.T).reshape(
        waves.shape
    )
