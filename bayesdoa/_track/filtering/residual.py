"""The likelihood of a faint source at any direction, in what a frame's strong sources leave.

The strong sources' eigenvectors are projected out, which holds whatever is wrong with the array.
What is left is whitened by the other faint sources. Each channel's noise level is free to adjust,
and so are their powers. The formula is then that of the search's gain map.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Complexes, Floats
from bayesdoa._arrays.base import Array
from bayesdoa._arrays.peaks import energy
from bayesdoa._results.beam import Beam
from bayesdoa._track.filtering.tangents import plain

_NOISE_SD = 0.25  # of a channel's noise level, as a share of the mean
# Two sources that all but coincide are one source. Either could have made their one peak, so
# unless hiding under it costs over half, a second track would grow there from nothing.
_HIDING, _NARROW = 0.6, 8
_SHARING = 0.4  # the same cost beside a faint source, whose power still tells two from one


class Neighbour(NamedTuple):
    """Another faint source, as it is expected to be."""

    angles: Floats  # places that it may have
    chances: Floats  # of each
    power: float  # its SNR

    @property
    def powers(self) -> Floats:
        return self.power * self.chances


class Residual:
    """``kept`` holds the covariance's eigenvectors that are not of strong sources."""

    def __init__(self, beam: Beam, array: Array, kept: Complexes, snapshots: float) -> None:
        self._beam, self._array, self.snapshots = beam, array, snapshots
        self._onto = kept.conj().T

    def given(self, others: Sequence[Neighbour]) -> Curve:
        """Return the likelihood of one more source beside these, whose powers are free."""
        size, whitener = len(self._onto), self._onto
        expected, free = np.eye(size, dtype=complex), [np.eye(whitener.shape[1])]
        taken = [np.zeros((whitener.shape[1], 0), complex)]
        for other in others:
            waves = self._waves(other.angles)
            taken.append(waves / np.sqrt(energy(waves) + 1e-300))
            seen = self._onto @ waves
            expected += (seen * other.powers) @ seen.conj().T
            # Its power is unsure by ten times itself, so a source that swells is not taken for two.
            free.append(waves[:, [other.powers.argmax()]] * np.sqrt(10 * other.powers.sum()))
        if others:
            whitener = np.linalg.solve(np.linalg.cholesky(expected), whitener).astype(complex)
        free[0] = free[0] * np.sqrt(_NOISE_SD)
        heard = whitener @ self._beam.covariance @ whitener.conj().T
        excess = heard * size / max(heard.trace().real, 1e-300) - np.eye(size, dtype=complex)
        chances = np.concatenate([[], *(other.chances for other in others)])
        return Curve(self, whitener, excess, whitener @ np.hstack(free), np.hstack(taken), chances)

    def _waves(self, angles: Floats) -> Complexes:
        return self._beam.responses(self._array, plain(angles))


class Curve:
    """Each column v of ``free`` adds v vᴴ to the covariance, times a standard normal unknown.

    Other faint sources have the unit responses ``taken``, with these ``chances``.

    The overall level is free too, so matrices are compared with their traces taken out.
    """

    def __init__(
        self,
        residual: Residual,
        whitener: Complexes,
        excess: Complexes,
        free: Complexes,
        taken: Complexes,
        chances: Floats,
    ) -> None:
        self._taken, self._chances = taken.conj().T, chances
        self._residual, self._whitener, self._excess = residual, whitener, excess
        self._free, self._sizes = free.conj().T, energy(free) / np.sqrt(len(free))
        information = np.abs(self._free @ free) ** 2 - np.outer(self._sizes, self._sizes)
        self._inverse = np.linalg.inv(information + np.eye(len(information)) / residual.snapshots)
        self._steps = self._inverse @ np.vecdot(free.T, (excess @ free).T).real

    def log_ratios(self, angles: Floats, powers: Floats) -> Floats:
        """Return what a source adds to the log likelihood, as SNRs × directions."""
        plain_waves = self._residual._waves(angles)
        waves = self._whitener @ plain_waves
        hidden = 1 - energy(self._residual._onto @ plain_waves) / (energy(plain_waves) + 1e-300)
        sizes, rank = energy(waves), len(waves)
        shared = np.abs(self._free @ waves) ** 2 - np.outer(self._sizes, sizes / np.sqrt(rank))
        information = sizes**2 * (1 - 1 / rank) - (shared * (self._inverse @ shared)).sum(axis=0)
        left = np.sqrt(np.maximum(information, 1e-30))
        score = (waves.conj() * (self._excess @ waves)).real.sum(axis=0) - self._steps @ shared
        u = powers[:, None] * left
        gains = self._residual.snapshots * (u * (1 + score / left) / (1 + u) - np.log1p(u))
        alike = np.abs(self._taken @ plain_waves) ** 2 / (energy(plain_waves) + 1e-300)
        shared = np.minimum(self._chances @ alike**_NARROW, 1)
        return gains + np.log1p(-_HIDING * hidden**_NARROW) + np.log1p(-_SHARING * shared)
