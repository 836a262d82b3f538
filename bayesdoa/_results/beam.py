"""The data behind a result, as a delay-and-sum beam sees it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Complexes, Floats
from bayesdoa._arrays.base import Array, shape_of, steering_at
from bayesdoa._arrays.corrections import Corrected, Remainder


class Beam(NamedTuple):
    """What is kept of the data, so that its beam power can be worked out when it is wanted."""

    covariance: Complexes  # R, with a mean diagonal of 1
    scale: float  # the mean power that was divided out
    response: Complexes | None  # a calibration's matrix, which multiplies each steering vector
    remainder: Remainder | None = None  # what that calibration adds, which varies with direction

    def corrected(self, array: Array) -> Array:
        """Return the array with the calibration's remainder in its steering vectors."""
        return array if self.remainder is None else Corrected(array, self.remainder)

    def responses(self, array: Array, angles: Floats) -> Complexes:
        """Return the calibrated response a for angles in radians, as sensors × angles."""
        return self._through(steering_at(self.corrected(array), angles)[0])

    def slope_energies(self, array: Array, angles: Floats) -> Floats:
        """Return the squared size of ∂a outside a, as angles × arcs: how well a shows each arc."""
        waves, slopes = steering_at(self.corrected(array), angles)
        waves = self._through(waves)[..., None]
        slopes = self._through(slopes.reshape(len(slopes), -1)).reshape(*waves.shape[:2], -1)
        along = (waves.conj() * slopes).sum(axis=0) / (np.abs(waves) ** 2).sum(axis=0)
        return (np.abs(slopes - waves * along) ** 2).sum(axis=0) + 1e-12

    def weights(self, array: Array, angles: Floats) -> Complexes:
        """Return w = a / aᴴa for angles in radians, which passes a source at its own power."""
        vectors = self.responses(array, angles)
        return vectors / (np.abs(vectors) ** 2).sum(axis=0)

    def power(self, array: Array, angles: Floats) -> Floats:
        """Return wᴴ R w at each angle, in the units of the data."""
        return self.scale * beam_power(self.covariance, self.weights(array, angles))

    def _through(self, vectors: Complexes) -> Complexes:
        return vectors if self.response is None else self.response @ vectors


def beam_power(covariance: Complexes, weights: Complexes) -> Floats:
    """Return wᴴ R w for each column w."""
    return (weights.conj() * (covariance @ weights)).sum(axis=-2).real


def beam_angles(array: Array, sector: tuple[float, float], per_beam: int) -> Floats:
    """Return even angles across the sector, with this many to the narrowest beamwidth."""
    count = np.deg2rad(sector[1] - sector[0]) / min(shape_of(array).beamwidth, 1) * per_beam
    return np.linspace(*sector, int(np.clip(count, 8 * per_beam, 4000)) + 1)
