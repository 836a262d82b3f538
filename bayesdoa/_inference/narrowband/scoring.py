"""The Gaussian likelihood of one snapshot, with its score and its Fisher information.

For Σ = B Bᴴ + Q and the sample covariance R, let L be such that L Σ Lᴴ = I, and E = L R Lᴴ − I.
With S_i = L ∂_iΣ Lᴴ, the score is tr(S_i E) and the information tr(S_i S_j). No S_i is formed.
A change of B by D makes S = D Bᴴ + B Dᴴ, once both are whitened, and any change of Q is a sum of
N terms of that form. So all is done in a few matrix products, whose cost grows as N³.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from scipy.linalg.lapack import zpotrf, ztrtri

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import Array
from bayesdoa._inference.narrowband.parts import Cluster, Noise, Part, plane_waves


class Expansion:
    """The likelihood about one point. The unknowns are the angles, and then each part's in turn.

    Vectors over the sensors lie along the last axis. Raises LinAlgError if Σ is singular.
    """

    def __init__(
        self,
        array: Array,
        data: Complex[Any, "sensors columns"],  # F, with F Fᴴ = R
        angles: Floats,
        parts: Sequence[Part],
        values: Sequence[Floats],
    ) -> None:
        n = array.sensors
        noise = Noise(np.zeros(n), np.zeros((0, n)))
        if not len(angles):
            waves = np.zeros((1, 1, 1, n), complex)
        elif isinstance(parts[0], Cluster):
            waves = parts[0].rays(array, angles, values[0])
        else:
            waves = plane_waves(array, angles)
        for part, x in zip(parts, values, strict=True):
            waves, noise = part.on_waves(waves, x), part.on_noise(noise, x)
        self._waves, self._noise = waves.reshape(len(waves), -1, n), noise
        self.unknowns = angles.size + sum(map(len, values))

        factor, variances = self._waves[0], np.exp(noise.log_variances)
        covariance = factor.T @ factor.conj()
        self._variances = variances
        if noise.shape is None:
            covariance.flat[:: n + 1] += variances
        else:
            covariance += noise.shape * np.sqrt(variances[:, None] * variances)
        lower, failed = zpotrf(covariance, lower=True)
        if failed:
            raise np.linalg.LinAlgError
        self.whitener = ztrtri(lower, lower=True)[0]  # L
        self._data = self.whitener @ data
        # log det Σ + tr Σ⁻¹R, which is minus the log likelihood up to N log π
        self.cost = (
            2 * float(np.log(lower.diagonal().real).sum()) + np.vdot(self._data, self._data).real
        )

    @property
    def work(self) -> int:
        """About how many multiplications its information takes."""
        return self._waves.size * (len(self._waves) + self._waves.shape[1])

    @cached_property
    def residual(self) -> Complex[Any, "sensors sensors"]:
        """E."""
        residual = self._data @ self._data.conj().T
        residual.flat[:: len(residual) + 1] -= 1
        return residual

    @cached_property
    def waves(self) -> Complex[Any, "1+unknowns columns sensors"]:
        """The whitened columns of B, and of its derivative by each unknown that it has."""
        flat = self._waves.reshape(-1, len(self.whitener)) @ self.whitener.T
        return flat.reshape(self._waves.shape)

    @cached_property
    def _noise_terms(self) -> tuple[Any, Any, Floats]:
        """Return rows u and v, and weights w, with S_i = Σ_t w_it (u_t v_tᴴ + v_t u_tᴴ) / 2."""
        noise, u = self._noise, self.whitener.T * np.sqrt(self._variances)[:, None]
        if noise.shape is None:
            return u, u, noise.changes
        lefts, rights, weights = zip(*noise.terms, strict=True)
        left = np.concatenate([u, np.concatenate(lefts) @ u])
        return (
            left,
            np.concatenate([noise.shape.T, *rights]) @ u,
            _diagonal(noise.changes, *weights),
        )

    @cached_property
    def score(self) -> Float[Any, " unknowns"]:
        (u, v, weights), factor, changes = self._noise_terms, self.waves[0], self.waves[1:]
        score = np.zeros(self.unknowns)
        score[: len(changes)] = 2 * _real(changes) @ _real((factor @ self.residual.T)[None])[0]
        score[-len(weights) :] += weights @ np.vecdot(u, v @ self.residual.T).real
        return score

    @cached_property
    def information(self) -> Float[Any, "unknowns unknowns"]:
        (u, v, weights), factor, changes = self._noise_terms, self.waves[0], self.waves[1:]
        information = np.zeros((self.unknowns, self.unknowns))
        of_waves, of_noise = slice(len(changes)), slice(-len(weights), None)
        conjugate, rows = factor.conj().T, _real(changes)

        # tr(S_i S_j) = 2 Re tr(D_iᴴ S_j B), and these are the columns of each S_j B.
        moved = (factor @ conjugate) @ changes + (changes @ conjugate).conj().mT @ factor
        information[of_waves, of_waves] = 2 * rows @ _real(moved).T
        by_term = (u @ conjugate).conj()[..., None] * v[:, None]
        by_term += (v @ conjugate).conj()[..., None] * u[:, None]
        across = rows @ (weights @ _real(by_term)).T
        information[of_waves, of_noise] += across
        information[of_noise, of_waves] += across.T
        mixed = u.conj() @ v.T
        among = (mixed * mixed.T + (u.conj() @ u.T) * (v @ v.conj().T)).real
        information[of_noise, of_noise] += weights @ among @ weights.T / 2
        return information

    def overlaps(self, vectors: Complex[Any, "sensors points"]) -> Float[Any, "unknowns points"]:
        """Return aᴴ S_i a for some whitened a: the information shared with a new source."""
        (u, v, weights), conjugate = self._noise_terms, vectors.conj()
        seen = (self.waves.reshape(-1, len(vectors)) @ conjugate).reshape(*self.waves.shape[:2], -1)
        overlaps = np.zeros((self.unknowns, vectors.shape[1]))
        overlaps[: len(seen) - 1] = 2 * (seen[1:] * seen[0].conj()).real.sum(axis=1)
        overlaps[-len(weights) :] += weights @ ((u @ conjugate) * (v @ conjugate).conj()).real
        return overlaps


def _diagonal(*blocks: Floats) -> Floats:
    """Return the matrix with these blocks along its diagonal."""
    rows, columns = (sum(block.shape[axis] for block in blocks) for axis in (0, 1))
    matrix, row, column = np.zeros((rows, columns)), 0, 0
    for block in blocks:
        matrix[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return matrix


def _real(stack: Any) -> Floats:
    """Lay each item of a complex stack out as one row of real numbers."""
    return stack.reshape(len(stack), stack.shape[1] * stack.shape[2]).view(float)
