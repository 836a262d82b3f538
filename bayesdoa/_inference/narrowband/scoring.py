"""The Gaussian likelihood of one snapshot, with its score and its Fisher information.

For Σ = B Bᴴ + Q and the sample covariance R, let L be such that L Σ Lᴴ = I, and E = L R Lᴴ − I.
With S_i = L ∂_iΣ Lᴴ, the score is tr(S_i E) and the information tr(S_i S_j). The latter is the
Slepian-Bangs formula. A change of B by D makes S = D Bᴴ + B Dᴴ, once both are whitened. A change of
one channel's noise level has the same form. So S_i is formed only for the few unknowns of the
noise's correlations, and the cost grows as N³.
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
from bayesdoa._inference.narrowband.block import Block
from bayesdoa._model.built_in import NoiseStack
from bayesdoa._model.source import Cluster, plane_waves


class Expansion:
    """The likelihood about one point. The unknowns are the angles, and then each block's in turn.

    Vectors over the sensors lie along the last axis. Raises LinAlgError if Σ is singular.
    """

    def __init__(
        self,
        array: Array,
        data: Complex[Any, "sensors columns"],  # F, with F Fᴴ = R
        angles: Floats,
        blocks: Sequence[Block],
        values: Sequence[Floats],
    ) -> None:
        n = array.sensors
        noise = NoiseStack.white(n)
        if not len(angles):
            waves = np.zeros((1, 1, 1, n), complex)
        elif isinstance(first := blocks[0].component, Cluster):
            waves = first._first_waves(array, angles, values[0])
        else:
            waves = plane_waves(array, angles)
        for block, x in zip(blocks, values, strict=True):
            waves, noise = block.on_waves(waves, x), block.on_noise(noise, x)
        self._waves, self._noise = waves.reshape(len(waves), -1, n), noise
        self.unknowns = angles.size + sum(map(len, values))

        factor, variances = self._waves[0], np.exp(noise.log_variances)
        covariance = factor.T @ factor.conj()
        self.variances = variances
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
    def _levels(self) -> tuple[Any, Any, slice]:
        """Return rows u and v such that channel n's log level has S = (u_n v_nᴴ + v_n u_nᴴ) / 2.

        Also return where the unknowns that act on those levels lie.
        """
        noise, u = self._noise, self.whitener.T * np.sqrt(self.variances)[:, None]
        end = self.unknowns - (0 if noise.shape_changes is None else len(noise.shape_changes))
        v = u if noise.shape is None else noise.shape.T @ u
        return u, v, slice(end - len(noise.level_changes), end)

    @cached_property
    def _dense(self) -> Complex[Any, "unknowns sensors sensors"]:
        """S_i for the unknowns of the noise's correlations, which come last."""
        u = self._levels[0]
        return u.T @ self._noise.shape_changes @ u.conj()

    @cached_property
    def score(self) -> Float[Any, " unknowns"]:
        (u, v, of_levels), factor, changes = self._levels, self.waves[0], self.waves[1:]
        score = np.zeros(self.unknowns)
        score[: len(changes)] = 2 * _real(changes) @ _real((factor @ self.residual.T)[None])[0]
        score[of_levels] += self._noise.level_changes @ np.vecdot(u, v @ self.residual.T).real
        if self._noise.shape is not None:
            score[of_levels.stop :] = _real(self._dense) @ _real(self.residual[None])[0]
        return score

    @cached_property
    def information(self) -> Float[Any, "unknowns unknowns"]:
        (u, v, of_levels), factor, changes = self._levels, self.waves[0], self.waves[1:]
        information, weights = np.zeros((self.unknowns, self.unknowns)), self._noise.level_changes
        of_waves, conjugate, rows = slice(len(changes)), factor.conj().T, _real(changes)

        def add_both_ways(first: slice, second: slice, entries: Floats) -> None:
            information[first, second] += entries
            information[second, first] += entries.T

        # tr(S_i S_j) = 2 Re tr(D_iᴴ S_j B), and these are the columns of each S_j B.
        moved = (factor @ conjugate) @ changes + (changes @ conjugate).conj().mT @ factor
        information[of_waves, of_waves] = 2 * rows @ _real(moved).T
        by_channel = (u @ conjugate).conj()[..., None] * v[:, None]
        by_channel += (v @ conjugate).conj()[..., None] * u[:, None]
        add_both_ways(of_waves, of_levels, rows @ (weights @ _real(by_channel)).T)
        mixed = u.conj() @ v.T
        among = (mixed * mixed.T + (u.conj() @ u.T) * (v @ v.conj().T)).real
        information[of_levels, of_levels] += weights @ among @ weights.T / 2
        if self._noise.shape is not None:
            dense, of_shape = self._dense, slice(of_levels.stop, None)
            add_both_ways(of_waves, of_shape, 2 * rows @ _real(factor @ dense.mT).T)
            add_both_ways(of_levels, of_shape, weights @ np.vecdot(u, v @ dense.mT).real.T)
            information[of_shape, of_shape] = _real(dense) @ _real(dense).T
        return information

    def overlaps(self, vectors: Complex[Any, "sensors points"]) -> Float[Any, "unknowns points"]:
        """Return aᴴ S_i a for some whitened a: the information shared with a new source."""
        (u, v, of_levels), conjugate = self._levels, vectors.conj()
        inner = self.waves.reshape(-1, len(vectors)) @ conjugate
        inner = inner.reshape(*self.waves.shape[:2], -1)
        overlaps = np.zeros((self.unknowns, vectors.shape[1]))
        overlaps[: len(inner) - 1] = 2 * (inner[1:] * inner[0].conj()).real.sum(axis=1)
        by_channel = ((u @ conjugate) * (v @ conjugate).conj()).real
        overlaps[of_levels] += self._noise.level_changes @ by_channel
        if self._noise.shape is not None:
            overlaps[of_levels.stop :] = (conjugate * (self._dense @ vectors)).real.sum(axis=1)
        return overlaps


def _real(stack: Any) -> Floats:
    """Lay each item of a complex stack out as one row of real numbers."""
    return stack.reshape(len(stack), stack.shape[1] * stack.shape[2]).view(float)
