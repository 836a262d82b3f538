"""The error that no number of frames averages out, from the array's own phases being off.

The part of a phase error that looks like a change of direction cannot be seen. The other parts
can, once many frames are added up, and their size is taken for its size.
"""

from __future__ import annotations

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import steering_at
from bayesdoa._arrays.peaks import energy
from bayesdoa._results.fit import Fit
from bayesdoa._track.filtering.tangents import plain

# How far off the channels' phases may be, and the chances of that.
_VARIANCES = np.deg2rad([0, 1, 2, 4, 8, 16, 32]) ** 2
_CHANCES = np.array([0.5, 0.1, 0.1, 0.1, 0.1, 0.07, 0.03])
MEMORY = 100  # frames


class PhaseErrors:
    """The score and the information that the frames so far hold for each channel's phase."""

    def __init__(self, sensors: int) -> None:
        self._score, self._information = np.zeros(sensors), np.zeros((sensors, sensors))

    def add(self, fit: Fit, angles: Floats, powers: Floats) -> None:
        """Take in a frame that has sources of these directions and SNRs."""
        if (beam := fit._beam) is None or not fit.noise_variance or not len(angles):
            return
        waves, slopes = steering_at(beam.corrected(fit._searched), plain(angles))
        response = np.eye(len(waves)) if beam.response is None else beam.response
        spanned = response @ np.hstack([waves, slopes.reshape(len(waves), -1)])
        outside = np.eye(len(waves)) - spanned @ np.linalg.pinv(spanned, 1e-6)
        picks = np.linalg.pinv(spanned[:, : len(angles)], 1e-6).conj().T  # Each passes one source.
        leaks = outside @ beam.covariance @ picks * beam.scale / fit.noise_variance
        weights = (fit.effective_snapshots or fit.snapshots) * powers / (powers + energy(picks))
        score = 2 * (waves.conj() * (response.conj().T @ leaks)).imag @ weights
        shared = (waves.conj() * weights * powers) @ waves.T
        information = 2 * (shared * (response.conj().T @ outside @ response)).real
        self._score += score - self._score / MEMORY
        self._information += information - self._information / MEMORY

    def variance(self) -> float:
        """Return the posterior mean of a channel's squared phase error."""
        values, vectors = np.linalg.eigh(self._information)
        scores, sizes = self._score @ vectors, 1 + _VARIANCES[:, None] * values.clip(0)
        logs = (_VARIANCES[:, None] * scores**2 / sizes - np.log(sizes)).sum(axis=1) / 2
        chances = _CHANCES * np.exp(logs - logs.max())
        return float(chances @ _VARIANCES / chances.sum())
