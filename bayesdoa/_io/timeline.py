"""Complete a recording's segments, and divide them where the receiver or the array changes."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayesdoa._data.source import Segment

_RETUNE = 1e-3  # of the frequency
_TURN = 0.1  # degrees
_SETTINGS = ("frequency", "positions", "attitude")


class Run(NamedTuple):
    """Segments with one frequency, geometry and attitude, which one array describes."""

    segments: list[Segment]
    settings: Segment  # the first value that they state of each
    change: str | None  # how they differ from the run before, as a verb phrase


def completed(segments: Sequence[Segment], rate: float | None) -> Iterator[Segment]:
    """Time the segments that count their samples. A setting holds until another is stated."""
    before = None
    for segment in segments:
        if before is not None:
            segment = filled(segment, before)
        if segment.tick is not None:
            segment = segment._replace(time=_time(segment, before, segments[0], rate))
        yield (before := segment)


def _time(
    segment: Segment, before: Segment | None, first: Segment, rate: float | None
) -> float | None:
    """Return the seconds since the first sample: by the count if it jumps, else by the clock."""
    clock = None if segment.time is None or first.time is None else segment.time - first.time
    if rate is None or before is None:
        return clock if rate is None else 0.0
    assert segment.tick is not None and before.tick is not None and before.time is not None
    counted, held = segment.tick - before.tick, before.stop - before.start
    time = before.time + max(counted, held) / rate
    return round(time if counted > held or clock is None else max(time, clock), 12)


def filled(segment: Segment, other: Segment) -> Segment:
    """Take from ``other`` the settings that the segment does not state."""
    missing = [name for name in _SETTINGS if getattr(segment, name) is None]
    return segment._replace(**{name: getattr(other, name) for name in missing})


def steady_runs(segments: Sequence[Segment]) -> list[Run]:
    """Divide the segments at each change. Those that will not be used make none."""
    runs = [Run([], Segment(0, 0), None)]
    for segment in segments:
        if not segment.skip and not segment.damage:
            if change := _change(runs[-1].settings, segment):
                runs.append(Run([], segment, change))
            runs[-1] = runs[-1]._replace(settings=filled(runs[-1].settings, segment))
        runs[-1].segments.append(segment)
    return runs


def is_retuned(before: Segment, after: Segment) -> bool:
    """Say whether both state a frequency, and the wavelength differs enough to matter."""
    old, new = before.frequency, after.frequency
    return bool(old and new and not math.isclose(old, new, rel_tol=_RETUNE))


def _change(before: Segment, after: Segment) -> str | None:
    if is_retuned(before, after):
        return f"is retuned from {before.frequency:g} to {after.frequency:g} Hz"
    old, new = before.positions, after.positions
    if old is not None and new is not None and not np.array_equal(old, new):
        return "changes its geometry"
    if before.attitude and after.attitude:
        turn = np.abs((np.subtract(after.attitude, before.attitude) + 180) % 360 - 180).max()
        if turn > _TURN:
            return f"turns its aperture by {turn:.3g}°"
    return None
