"""Where an array stands, and how it is turned."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesdoa._arrays.angles import Floats
from bayesdoa._results.compass import Compass
from bayesdoa._util.errors import InputError, finite_number

_SKEW = 0.02  # A rotation that was typed to two decimals is this far from an exact one.


class Station:
    """An array's place and the way that it faces, at the time of one recording.

    Args:
        position: Metres east, north and perhaps up.
        heading: The compass bearing of azimuth 0, in degrees. The default is north.
        clockwise: Whether the azimuth grows clockwise, seen from above. Then a bearing is the
            heading plus the azimuth, and otherwise minus. An array whose x, y and z are
            right-handed, with z up, needs False.
        rotation: In place of those two, a matrix that takes a vector in the array's axes to east,
            north and up. It serves an array that is tilted, or on a wall or a ceiling.
        name: For messages and maps. The default is its index.
    """

    def __init__(
        self,
        position: ArrayLike,
        heading: float | None = None,
        clockwise: bool = True,
        *,
        rotation: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        self.position = coordinates("A station's position", position)
        self.name, self._is_on_earth = name, False
        if rotation is None:
            compass = Compass.of(0.0 if heading is None else heading, clockwise)
            assert compass is not None
            self.rotation = compass.axes
        elif heading is not None or not clockwise:
            raise InputError("A rotation says all of how a station is turned. Give it alone.")
        else:
            self.rotation = _checked_rotation(rotation)

    @staticmethod
    def on_earth(
        latitude: float,
        longitude: float,
        heading: float | None = None,
        clockwise: bool = True,
        *,
        height: float = 0.0,
        rotation: ArrayLike | None = None,
        name: str | None = None,
    ) -> Station:
        """Return a station at these degrees north and east on WGS 84, and this height in metres.

        The heading is from true north. The other arguments are those of `Station`.
        """
        check_on_earth(latitude, longitude)
        place = latitude, longitude, finite_number("The height", height)
        station = Station(place, heading, clockwise, rotation=rotation, name=name)
        station._is_on_earth = True
        return station

    def __repr__(self) -> str:
        east, north, _ = self.rotation[:, 0]
        place = ", ".join(f"{each:.9g}" for each in self.position)
        where = f".on_earth({place}" if self._is_on_earth else f"(({place})"
        return f"Station{where}, azimuth 0 towards {np.rad2deg(np.arctan2(east, north)) % 360:g}°)"

    @property
    def _height(self) -> float:
        return float(self.position[2]) if len(self.position) == 3 else 0.0


def coordinates(what: str, given: Any) -> Floats:
    """Return two or three finite numbers."""
    values = numbers(given)
    if values.shape not in ((2,), (3,)) or not np.isfinite(values).all():
        raise InputError(f"{what} must be two or three finite numbers, not {given!r}.")
    return values


def numbers(given: Any) -> Floats:
    """Return a user's real numbers as an array, or one NaN if they are something else."""
    try:
        values = np.array(given)
    except ValueError:
        return np.array(np.nan)
    return values.astype(float) if values.dtype.kind in "iuf" else np.array(np.nan)


def check_on_earth(latitude: float, longitude: float) -> None:
    north, east = finite_number("The latitude", latitude), finite_number("The longitude", longitude)
    if abs(north) > 90 or abs(east) > 360:
        raise InputError(
            f"There is no place at latitude {north:g} and longitude {east:g}. Give degrees, with "
            "the latitude first."
        )


def _checked_rotation(given: Any) -> Floats:
    matrix = numbers(given.as_matrix() if hasattr(given, "as_matrix") else given)
    if matrix.shape == (2, 2):
        matrix = np.pad(matrix, (0, 1)) + np.diag([0, 0, 1])
    if matrix.shape != (3, 3) or not np.abs(matrix.T @ matrix - np.eye(3)).max() < _SKEW:
        raise InputError(
            "A rotation must be a 3 × 3 matrix. Its columns are the array's x, y and z in east, "
            "north and up, so they have length 1 and are at right angles."
        )
    left, _, right = np.linalg.svd(matrix)
    return left @ right
