"""A fix as GeoJSON (RFC 7946): longitude first, rims anticlockwise, and nothing across 180°."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from geographiclib.geodesic import Geodesic

from bayesdoa._arrays.angles import Floats, nearest_turn
from bayesdoa._locate.beams import beams
from bayesdoa._util.errors import InputError
from bayesdoa._util.text import strict_json

if TYPE_CHECKING:
    from bayesdoa._locate.fix import Fix

_PAST = 1.3  # A bearing is drawn this many times as far as the source is.


def feature_collection(fix: Fix, probability: float) -> dict[str, Any]:
    if not fix._is_on_earth:
        raise InputError(
            "GeoJSON is in latitude and longitude, and these stations are in metres. Give their "
            "latitudes and longitudes, or use the plain JSON."
        )
    summary = {key: value for key, value in fix.to_dict().items() if key != "stations"}
    features = [_feature("Point", _point(fix.position), role="position", **summary)]
    polygons = [
        part for rings in fix._posterior.outlines(probability) for part in _parts(fix, rings)
    ]
    features.append(_feature("MultiPolygon", polygons, role="region", probability=probability))
    for position, chance in fix.alternatives:
        features.append(_feature("Point", _point(position), role="alternative", probability=chance))
    for name, each, wild in zip(fix._names, fix.stations, fix.outlier_probabilities, strict=True):
        about = {"role": "station", "name": name, "outlier_probability": wild}
        features.append(_feature("Point", _point(each.position[:2]), **about))
    for beam in beams(fix._posterior.likelihood):
        if beam.is_searched:
            bearing = math.degrees(beam.bearing) % 360
            lines = _ray(fix.stations[beam.station].position, bearing, fix.position)
            about = {"role": "bearing", "name": fix._names[beam.station], "bearing_deg": bearing}
            features.append(_feature("MultiLineString", lines, **about))
    return strict_json({"type": "FeatureCollection", "features": features})


def _feature(kind: str, points: Any, /, **properties: Any) -> dict[str, Any]:
    geometry = {"type": kind, "coordinates": points}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _point(position: Floats) -> Floats:
    return np.array([nearest_turn(position[1], 0), position[0], *position[2:]])


def _ray(start: Floats, bearing: float, source: Floats) -> list[Floats]:
    earth = Geodesic.WGS84
    length, line = earth.Inverse(*start[:2], *source[:2])["s12"], earth.Line(*start[:2], bearing)
    steps = [line.Position(each) for each in np.linspace(0, _PAST * length, 17)]
    points = _unwrapped(np.array([[step["lat2"], step["lon2"]] for step in steps]))
    return [part for turn in (-360, 0, 360) if len(part := _clipped(np.add(points, [turn, 0]))) > 1]


def _parts(fix: Fix, rings: list[Floats]) -> list[list[Floats]]:
    """Return a polygon in degrees, as one part for each side of 180° that it reaches."""
    rings = [_unwrapped(np.array([fix._ground.position(at) for at in ring])) for ring in rings]
    parts = []
    for turn in (-360, 0, 360):
        shifts = [turn + nearest_turn(each[0, 0], rings[0][0, 0]) - each[0, 0] for each in rings]
        own = [
            _clipped(np.add(ring, [shift, 0])) for ring, shift in zip(rings, shifts, strict=True)
        ]
        if len(own[0]) > 2:
            parts.append([_closed(each, n == 0) for n, each in enumerate(own) if len(each) > 2])
    return parts


def _unwrapped(positions: Floats) -> Floats:
    return np.column_stack([np.unwrap(positions[:, 1], period=360), positions[:, 0]])


def _clipped(points: Floats) -> Floats:
    """Return what lies within ±180° of a path, with a point wherever it crosses either."""
    kept = [points[0]] if abs(points[0, 0]) <= 180 else []
    for before, after in pairwise(points):
        for edge in (-180, 180):
            if (before[0] - edge) * (after[0] - edge) < 0:
                share = (edge - before[0]) / (after[0] - before[0])
                kept.append(np.array([edge, before[1] + share * (after[1] - before[1])]))
        kept += [after] if abs(after[0]) <= 180 else []
    return np.array(kept)


def _closed(ring: Floats, is_rim: bool) -> Floats:
    ring = ring if (ring[0] == ring[-1]).all() else np.vstack([ring, ring[:1]])
    x, y = (ring - ring[0]).T
    is_anticlockwise = x[:-1] @ y[1:] > x[1:] @ y[:-1]
    return ring if is_anticlockwise == is_rim else ring[::-1]
