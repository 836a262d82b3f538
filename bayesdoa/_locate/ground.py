"""The surface that places lie on: a plane, or the earth.

A *place* is metres east and north of the stations' middle, and a height. Arrays of places have
those three along their first axis. Lines of sight are straight in *space*.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from geographiclib.geodesic import Geodesic

from bayesdoa._arrays.angles import Floats, frame, namespace
from bayesdoa._locate.station import Station, check_on_earth
from bayesdoa._util.errors import InputError

_WGS84 = Geodesic.WGS84


@dataclass(frozen=True, eq=False)
class Plane:
    """Positions are metres east and north."""

    middle: Floats

    farthest = math.inf

    def place(self, position: Floats) -> Floats:
        """Return east and north of the middle, for a position in the stations' terms."""
        return position[:2] - self.middle

    def position(self, place: Floats) -> Floats:
        """Undo `place`, and keep any height."""
        return np.append(place[:2] + self.middle, place[2:])

    def turn(self, place: Floats) -> Floats:
        """Return the true east, north and up at a place, as columns, in the map's terms."""
        return np.eye(3)

    def in_space(self, places: Any) -> Any:
        return places

    def axes(self, place: Floats) -> Floats:
        """Return the same as `turn`, in space."""
        return np.eye(3)


class Earth(Plane):
    """Positions are latitude and longitude, and the map is azimuthal equidistant on WGS 84.

    In space it is wrapped on the sphere that fits the ellipsoid best at the middle.
    """

    farthest = 1e7

    @property
    def radius(self) -> float:
        squared = _WGS84.f * (2 - _WGS84.f) * math.sin(math.radians(self.middle[0])) ** 2
        return _WGS84.a * (1 - _WGS84.f) / (1 - squared)

    def place(self, position: Floats) -> Floats:
        check_on_earth(*position[:2])
        path = _WGS84.Inverse(*self.middle, *position[:2])
        bearing = math.radians(path["azi1"])
        return path["s12"] * np.array([math.sin(bearing), math.cos(bearing)])

    def position(self, place: Floats) -> Floats:
        path = self._path_to(place)
        return np.append([path["lat2"], path["lon2"]], place[2:])

    def turn(self, place: Floats) -> Floats:
        path = self._path_to(place)
        angle = math.radians(path["azi2"] - path["azi1"])
        cos, sin = math.cos(angle), math.sin(angle)
        return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])

    def in_space(self, places: Any) -> Any:
        xp, (east, north, up), radius = namespace(places), places, self.radius
        arc = xp.sqrt(east**2 + north**2 + 1e-12) / radius
        outward = (1 + up / radius) * xp.sin(arc) / arc
        drop = 2 * (radius + up) * xp.sin(arc / 2) ** 2
        return xp.stack([east * outward, north * outward, up - drop])

    def axes(self, place: Floats) -> Floats:
        arc, bearing = math.hypot(*place[:2]) / self.radius, math.atan2(*place[:2])
        away, up = np.array([math.sin(bearing), math.cos(bearing), 0]), np.array([0, 0, 1])
        tilt = (math.cos(arc) - 1) * (np.outer(away, away) + np.outer(up, up))
        tilt += math.sin(arc) * (np.outer(away, up) - np.outer(up, away))
        return (np.eye(3) + tilt) @ self.turn(place)

    def _path_to(self, place: Floats) -> dict[str, float]:
        bearing = math.degrees(math.atan2(place[0], place[1]))
        return _WGS84.Direct(*self.middle, bearing, math.hypot(place[0], place[1]))


def ground_of(stations: Sequence[Station]) -> Plane:
    """Return the ground that has these stations about its middle."""
    positions = np.array([station.position[:2] for station in stations])
    if len({station._is_on_earth for station in stations}) > 1:
        raise InputError("Give every station in metres, or every one by latitude and longitude.")
    if not stations[0]._is_on_earth:
        return Plane(positions.mean(axis=0))
    latitudes, longitudes = np.deg2rad(positions.T)
    x, y, z = frame(longitudes, latitudes)[0].mean(axis=0)
    return Earth(np.rad2deg([math.atan2(z, math.hypot(x, y)), math.atan2(y, x)]))
