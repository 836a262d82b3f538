"""Array geometry: steering vectors, the structure of coupling, sectors and grids."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayesdoa._errors import (
    MAX_CELLS,
    MAX_SENSORS,
    InputError,
    finite_number,
    positive_number,
    whole_number,
)

CONVENTION = "degrees from broadside; element n has phase exp(+j 2 pi d n sin(theta))"

Sector = tuple[float, float]


@dataclass(frozen=True)
class ULA:
    """A uniform linear array of ``sensors`` elements, ``spacing`` wavelengths apart."""

    sensors: int
    spacing: float = 0.5

    def __post_init__(self) -> None:
        sensors = whole_number("The number of sensors", self.sensors, 2, MAX_SENSORS)
        spacing = positive_number("The spacing, in wavelengths,", self.spacing)
        object.__setattr__(self, "sensors", sensors)
        object.__setattr__(self, "spacing", spacing)

    def steering(self, directions: ArrayLike) -> NDArray[np.complex128]:
        """Return a_n(θ) = exp(+j 2π d n sin θ) as sensors × directions, for θ in degrees."""
        radians = np.deg2rad(np.atleast_1d(np.asarray(directions, dtype=float)))
        return self._steering(radians, centred=False)[0]

    def _steering(self, radians: Any, centred: bool = True) -> tuple[Any, Any]:
        """Return the steering vectors and their derivatives, for NumPy or JAX angles.

        ``centred`` puts the zero of phase at the middle of the array, not at element 0.
        """
        xp = radians.__array_namespace__()
        index = np.arange(self.sensors) - centred * (self.sensors - 1) / 2
        phase = 2 * np.pi * self.spacing * index[:, None]
        vectors = xp.exp(1j * (phase * xp.sin(radians)))
        return vectors, 1j * (phase * xp.cos(radians)) * vectors

    def _lags(self) -> NDArray[np.intp]:
        """Return, for each pair of sensors, the index of the coupling term that they share."""
        index = np.arange(self.sensors)
        return np.abs(index[:, None] - index)

    def _coupling_matrix(self, terms: Any) -> Any:
        """Return Toeplitz(1, terms), with zeros past the last term."""
        xp = terms.__array_namespace__()
        padding = xp.zeros(self.sensors - 1 - terms.shape[0])
        # The matrix is symmetric, not Hermitian: no conjugate here.
        return xp.concatenate([xp.ones(1), terms, padding])[self._lags()]

    def _coupling_columns(self, vectors: Any, lags: int) -> Any:
        """Return ∂(Toeplitz(1, c) v)/∂c_l for l = 1 … lags, on a new first axis."""
        xp = vectors.__array_namespace__()
        zeros = xp.zeros((lags, *vectors.shape[1:]))
        padded = xp.concatenate([zeros, vectors, zeros])
        index, lag = np.arange(self.sensors) + lags, np.arange(1, lags + 1)[:, None]
        return padded[index + lag] + padded[index - lag]

    def _beamwidth(self) -> float:
        """Return the distance from a beam's peak to its first null, in sin θ."""
        return 1 / (self.sensors * self.spacing)

    def _sector(self, sector: Any = None) -> Sector:
        """Check a sector in degrees. The default is all that is seen without aliasing."""
        if sector is None:
            edge = math.degrees(math.asin(min(1.0, 0.5 / self.spacing)))
            return -edge, edge
        if np.shape(sector) != (2,):
            raise InputError(f"The sector must be two angles such as (-60, 60), not {sector!r}.")
        low, high = (finite_number("Each end of the sector", end) for end in sector)
        if not -90 <= low < high <= 90:
            raise InputError(
                f"The sector {low:g}° to {high:g}° is not valid. Give the lower end first, and "
                "keep both within ±90° of broadside."
            )
        return low, high

    def _grid(self, sector: Sector, step: float | None = None) -> tuple[NDArray[np.float64], float]:
        """Return the centres of the cells that cover a sector, and their width, in degrees."""
        low, high = sector
        if step is None:
            step = min(10 * self._beamwidth(), 2.0, (high - low) / 4)
        step = positive_number("The grid step", step)
        if (high - low) / step >= MAX_CELLS:
            raise InputError(
                f"A step of {step:g}° over {low:g}° to {high:g}° is past the limit of {MAX_CELLS} "
                "grid cells. Narrow the sector, or widen the step."
            )
        first, last = math.floor(low / step + 0.5), math.ceil(high / step - 0.5)
        cells = np.arange(first, last + 1, dtype=np.float64) * step
        return cells[np.abs(cells) <= 90], step

    def _nearest_alias(self, sines: NDArray[np.float64], sector: Sector) -> NDArray[np.float64]:
        """Of the sines that share each one's steering vector, return that nearest the sector."""
        middle = np.sin(np.deg2rad(sector)).mean()
        return sines + np.round((middle - sines) * self.spacing) / self.spacing

    def _aliases(self, direction: float) -> NDArray[np.float64]:
        """Return the other directions, in degrees, that have the same steering vector."""
        reach = math.ceil(2 * self.spacing)
        turns = np.delete(np.arange(-reach, reach + 1), reach)
        sines = math.sin(math.radians(direction)) + turns / self.spacing
        return np.rad2deg(np.arcsin(sines[np.abs(sines) <= 1]))
