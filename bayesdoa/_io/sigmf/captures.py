"""What SigMF's captures say of the samples: when they were taken, how tuned, and by what array."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._data.source import Segment, Source
from bayesdoa._io.timeline import filled
from bayesdoa._util.errors import InputError, finite_number, whole_number
from bayesdoa._util.notices import Notice

GEOMETRY = "spatial:element_geometry"
CALIBRATION = "a capture of a calibration signal"

# Seconds from a recent date keep more of their fraction than those from 1970 do.
_EPOCH = datetime(2025, 1, 1, tzinfo=UTC)


class Capture(NamedTuple):
    """One entry of a recording's captures."""

    start: int  # in the dataset
    place: int  # in the receiver's stream
    fields: dict[str, Any]


def sample_indices(captures: Sequence[dict[str, Any]], starts: list[int], offset: int) -> list[int]:
    """Return the place of each capture in the receiver's stream. The first starts the dataset."""
    shift = whole_number("core:offset", offset, 0)
    indices: list[int] = []
    for capture, start in zip(captures, starts, strict=True):
        if (stated := capture.get("core:global_index")) is not None:
            shift = whole_number("core:global_index", stated, 0) - start
        indices.append(shift + start if indices else shift)
    return indices


def with_captures(
    source: Source, captures: Sequence[Capture], geometry: Any, first: int, total: int
) -> Source:
    """Give segments to a recording, whose channels start at ``first`` of the array's ``total``."""
    stops = [*(min(capture.start, source.length) for capture in captures[1:]), source.length]
    segments: list[Segment] = []
    for (start, index, fields), stop in zip(captures, stops, strict=True):
        frequency, phase = (
            finite_number(f"{key} in {source.name}", fields.get(key) or 0)
            for key in ("core:frequency", "spatial:phase_offset")
        )
        segment = Segment(
            start,
            stop,
            tick=index,
            time=_clock(fields.get("core:datetime")),
            frequency=frequency or None,
            positions=_positions(source, fields[GEOMETRY] or geometry, first, total),
            attitude=_attitude(source.name, fields),
            correction=np.full(source.channels, np.exp(-1j * np.deg2rad(phase))) if phase else None,
            skip=CALIBRATION if "spatial:calibration" in fields else None,
        )
        segments.append(filled(segment, segments[-1]) if segments else segment)
    return replace(source, segments=[s for s in segments if s.stop > s.start])


def clock_warnings(name: str, sources: Sequence[Source]) -> list[Notice]:
    """Warn of recordings whose clocks say that they start apart, where their indices do not."""
    firsts = [source.segments[0] for source in sources if source.segments]
    times = [segment.time for segment in firsts if segment.time is not None]
    if len({segment.tick for segment in firsts}) > 1 or len(set(times)) < 2:
        return []
    return [
        Notice(
            "assumed-start",
            f"By core:datetime, the recordings of {name} start up to {max(times) - min(times):.3g} "
            "s apart, but they were taken to start together. If they do not, give each its "
            "core:global_index.",
        )
    ]


def _clock(stamp: Any) -> float | None:
    try:
        moment = datetime.fromisoformat(stamp)
    except (TypeError, ValueError):
        return None  # Directions do not depend on it, and the sample count can time the frames.
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds()


def _attitude(name: str, fields: dict[str, Any]) -> tuple[float, ...] | None:
    bearing = fields.get("spatial:aperture_bearing") or {}
    azimuth = bearing.get("azimuth", fields.get("spatial:aperture_azimuth"))
    angles = (azimuth, bearing.get("elevation"), fields.get("spatial:aperture_rotation"))
    if angles == (None, None, None):
        return None
    return tuple(finite_number(f"The aperture's bearing in {name}", angle or 0) for angle in angles)


def _positions(source: Source, listed: Any, first: int, total: int) -> NDArray[np.float64] | None:
    """Return a recording's positions, from a list of its own channels or of the whole array."""
    if not listed:
        return None
    if len(listed) not in (source.channels, total):
        raise InputError(
            f"The geometry of {source.name} lists {len(listed)} elements, but there are {total} "
            f"channel(s). Give the whole collection, or correct {GEOMETRY}."
        )
    own = listed if len(listed) == source.channels else listed[first : first + source.channels]
    points = [point.get("point") if isinstance(point, dict) else point for point in own]
    if None in points:
        return None
    positions = np.array(points, dtype=float)
    if positions.shape != (len(points), 3) or not (np.abs(positions) < 1e9).all():
        raise ValueError(f"each point of {GEOMETRY} must be three numbers")
    return positions
