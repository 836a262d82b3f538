"""The uniform line, and the fast paths that only it has."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayesdoa._arrays.base import Array, Sector
from bayesdoa._util.errors import MAX_SENSORS, positive_number, whole_number


@dataclass(frozen=True)
class ULA(Array):
    """A uniform linear array of ``sensors`` elements, ``spacing`` wavelengths apart.

    It lies along +y from the origin, so a direction θ is measured from broadside, and element n
    has phase exp(+j 2π d n sin θ).
    """

    sensors: int
    spacing: float = 0.5

    def __post_init__(self) -> None:
        sensors = whole_number("The number of sensors", self.sensors, 2, MAX_SENSORS)
        spacing = positive_number("The spacing, in wavelengths,", self.spacing)
        object.__setattr__(self, "sensors", sensors)
        object.__setattr__(self, "spacing", spacing)

    @property
    def positions(self) -> NDArray[np.float64]:
        return self.spacing * np.outer(np.arange(self.sensors), [0.0, 1.0, 0.0])

    @property
    def beamwidth(self) -> float:
        return 1 / (self.sensors * self.spacing)

    @property
    def field_of_view(self) -> Sector:
        edge = math.degrees(math.asin(min(1.0, 0.5 / self.spacing)))
        return -edge, edge

    def aliases(self, direction: float) -> NDArray[np.float64]:
        reach = math.ceil(2 * self.spacing)
        turns = np.delete(np.arange(-reach, reach + 1), reach)
        sines = math.sin(math.radians(direction)) + turns / self.spacing
        return np.rad2deg(np.arcsin(sines[np.abs(sines) <= 1]))

    def separation(self, first: ArrayLike, second: ArrayLike) -> NDArray[np.float64]:
        return np.abs(np.sin(np.deg2rad(first)) - np.sin(np.deg2rad(second))) / self.beamwidth


def nearest_alias(array: ULA, sines: NDArray[np.float64], sector: Sector) -> NDArray[np.float64]:
    """Of the sines that share each one's steering vector, return that nearest the sector."""
    middle = np.sin(np.deg2rad(sector)).mean()
    return sines + np.round((middle - sines) * array.spacing) / array.spacing


def lag_index(array: ULA) -> NDArray[np.intp]:
    """Return, for each pair of sensors, the index of the coupling term that they share."""
    index = np.arange(array.sensors)
    return np.abs(index[:, None] - index)


def toeplitz(array: ULA, terms: Any) -> Any:
    """Return Toeplitz(1, terms), with zeros past the last term."""
    xp = terms.__array_namespace__()
    padding = xp.zeros(array.sensors - 1 - terms.shape[0])
    # The matrix is symmetric, not Hermitian: no conjugate here.
    return xp.concatenate([xp.ones(1), terms, padding])[lag_index(array)]


def toeplitz_changes(array: ULA, vectors: Any, lags: int) -> Any:
    """Return ∂(Toeplitz(1, c) v)/∂c_l for l = 1 … lags, on a new first axis."""
    xp = vectors.__array_namespace__()
    zeros = xp.zeros((lags, *vectors.shape[1:]))
    padded = xp.concatenate([zeros, vectors, zeros])
    index, lag = np.arange(array.sensors) + lags, np.arange(1, lags + 1)[:, None]
    return padded[index + lag] + padded[index - lag]
