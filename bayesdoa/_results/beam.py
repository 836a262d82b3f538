"""The data behind a result, as a delay-and-sum beam sees it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.base import Array, shape_of, steering_at

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]


class Beam(NamedTuple):
    """What is kept of the data, so that its beam power can be worked out when it is wanted."""

    covariance: Complexes  # R, with a mean diagonal of 1
    scale: float  # the mean power that was divided out
    response: Complexes | None  # a calibration's matrix, which multiplies each steering vector

    def weights(self, array: Array, angles: Floats) -> Complexes:
        """Return w = a / aᴴa for angles in radians, which passes a source at its own power."""
        vectors = steering_at(array, angles)[0]
        if self.response is not None:
            vectors = self.response @ vectors
        return vectors / (np.abs(vectors) ** 2).sum(axis=0)

    def power(self, array: Array, angles: Floats) -> Floats:
        """Return wᴴ R w at each angle, in the units of the data."""
        return self.scale * beam_power(self.covariance, self.weights(array, angles))


def beam_power(covariance: Complexes, weights: Complexes) -> Floats:
    """Return wᴴ R w for each column w."""
    return (weights.conj() * (covariance @ weights)).sum(axis=-2).real


def beam_angles(array: Array, sector: tuple[float, float], per_beam: int) -> Floats:
    """Return even angles across the sector, with this many to the narrowest beamwidth."""
    count = np.deg2rad(sector[1] - sector[0]) / min(shape_of(array).beamwidth, 1) * per_beam
    return np.linspace(*sector, int(np.clip(count, 8 * per_beam, 4000)) + 1)
