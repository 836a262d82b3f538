"""What a recording says of the array: its response to a source lies in the signal's subspace."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import Complexes, Floats
from bayesdoa._data.eigen import Eigen
from bayesdoa._data.observations import Observations

_LEAST_VARIANCE = 1e-9
# A further signal this far below the first is an echo, which counts as error, and not a source.
_ECHO = 0.05


class Frame(NamedTuple):
    """One recording, and what its user knows of it. An angle that is not known is NaN."""

    name: str
    data: Observations
    azimuth: float  # degrees
    elevation: float


class Sightings(NamedTuple):
    """A row for each source in each frame."""

    frames: NDArray[np.intp]  # which frame it is in
    known: NDArray[np.bool_]  # sightings × (1 or 2): whether each of its angles was given
    nulls: Complexes  # sightings × (N − 1) × N: the noise's subspace, with spare rows of zeros
    leading: Complexes  # sightings × N: the frame's strongest eigenvector
    variances: Floats  # that noise gives each entry of nulls · h, for a unit vector h

    def where(self, kept: NDArray[np.bool_]) -> Sightings:
        return Sightings._make(field[kept] for field in self)

    @property
    def alone(self) -> NDArray[np.bool_]:
        """Mark those that have their frame to themselves."""
        return np.bincount(self.frames)[self.frames] == 1


def sightings_of(
    frames: list[Frame], noise: Floats | None, sources: int | None, axes: int
) -> Sightings:
    """Reduce each frame, with its noise made even. One with no clear source gives none."""
    n, rows = len(frames[0].data.covariance), []
    weight = np.ones(n) if noise is None else noise**-0.5
    for index, (_, data, azimuth, elevation) in enumerate(frames):
        whitened = weight[:, None] * data.covariance * weight
        eigen = Eigen.of(whitened / whitened.diagonal().real.mean(), data.snapshots)
        count = min(eigen.rank, 1 if np.isfinite(azimuth) else sources or n)
        if sources is None:
            count = int(np.sum(eigen.values[:count] > _ECHO * eigen.values[0]))
        if not count:
            continue
        level, values = eigen.noise(count)[0], eigen.values[:count]
        variance = level / data.snapshots * np.mean(values / np.maximum(values - level, 1e-9) ** 2)
        nulls = np.pad(eigen.vectors[:, count:].conj().T, ((0, count - 1), (0, 0)))
        known = np.isfinite([azimuth, elevation])[:axes]
        rows += [(index, known, nulls, eigen.vectors[:, 0], variance + _LEAST_VARIANCE)] * count
    return Sightings._make(np.array([row[field] for row in rows]) for field in range(5))
