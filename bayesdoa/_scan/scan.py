"""`scan`: find the signals in a capture, and give each to `estimate`."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdoa._arrays.angles import joined
from bayesdoa._arrays.base import Array, separations
from bayesdoa._data.recording import Recording, cut
from bayesdoa._estimate.bands import is_sound, tuning, with_rate
from bayesdoa._estimate.posing import resolve_array
from bayesdoa._estimate.request import Request
from bayesdoa._scan.cells import LOBE, Patch, cells_of, patches
from bayesdoa._scan.result import Signal, Signals
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice
from bayesdoa._util.threads import one_blas_thread

if TYPE_CHECKING:
    from bayesdoa._inference.problem import Method
    from bayesdoa._model.choice import ModelLike
    from bayesdoa._results.calibration import Calibration
    from bayesdoa._util.files import PathLike

_MOST_PATCHES = 200
_SAME = 0.1  # beamwidths between two bearings of one signal, at the most, beyond their own spread
_SAME_BAND = 0.5  # the share of their bands that two pieces of one moving emitter have in common
_RUNS_ON = 1.5  # beamwidths between their bearings, at the most


def scan(
    y: Any,
    array: Array | None = None,
    *,
    sample_rate: float | None = None,
    method: str | Method = "refined",
    sector: tuple[float, float] | None = None,
    elevation: float | tuple[float, float] | None = None,
    model: ModelLike | None = None,
    calibration: Calibration | PathLike | None = None,
    seed: int = 0,
) -> Signals:
    """Find the signals of a radio capture in time and frequency, and the bearing of each.

    ``y`` is a `Recording`, or sensors × samples with a ``sample_rate``. The other arguments are
    those of `estimate`. A line at 0 Hz is taken for the receiver's own, and is left out.
    """
    y = with_rate(y, sample_rate)
    if not isinstance(y, Recording) or y.sample_rate is None or y._frequencies is not None:
        raise InputError(
            "A scan needs samples in time, and their rate. Pass sample_rate=, or --sample-rate."
        )
    array, rate, is_real = resolve_array(y, array), y.sample_rate, y._source.is_real
    tuned = tuning(y, array, (0, rate / 2)).at_middle
    if is_sound(tuned):
        raise InputError("A scan is for radio. For sound, use estimate, or track with --frame.")
    request = Request.of(method, model, calibration, sector=sector, elevation=elevation, seed=seed)
    if tuned is array:
        request.check(array)
    cells, warnings = cells_of(y._stream()[0], is_real), y._notes()
    step, lowest = rate * (cells.frequencies[1] - cells.frequencies[0]), rate * cells.frequencies[0]
    hertz = (lowest + step * (np.arange(len(cells.frequencies) + 1) - 0.5)).clip(lowest)

    found: list[tuple[Patch, Signal]] = []
    with one_blas_thread():
        seen = [patch for _, patch in zip(range(_MOST_PATCHES), patches(cells), strict=False)]
    for patch in seen:
        low, high = (float(hertz[end]) for end in (patch.bins.start, patch.bins.stop))
        beside = [(other, signal) for other, signal in found if other.touches(patch)]
        if max(-low, high) < (LOBE + 1) * step or any(
            abs(np.vdot(other.vector, patch.vector)) > 0.99 for other, _ in beside
        ):
            continue  # It is the receiver's own line, or the skirt of a signal that is known.
        start, stop = (round(cells.edges[end]) for end in (patch.times.start, patch.times.stop))
        part = _stretch(y, start, stop)
        fit = replace(request, band=(low, high)).estimate(part, array)
        begins = part._segments[0].start / rate
        order = range(len(fit.directions)) if fit.powers is None else np.argsort(-fit.powers)
        for source in order:
            signal = Signal(
                band=(low, high),
                start=begins,
                duration=(stop - start) / rate,
                snr_db=10 * math.log10(patch.snr),
                fit=fit,
                source=int(source),
            )
            if not any(_same_bearing(signal, other) for _, other in beside):
                found.append((patch, signal))
                break
        if not fit.directions.size and not beside:
            warnings.append(
                Notice(
                    "no-direction",
                    f"The channels are coherent from {low:.6g} to {high:.6g} Hz, but no direction "
                    "fits there. It may be shared noise, or the geometry may be wrong.",
                )
            )
    if len(seen) == _MOST_PATCHES:
        warnings.append(
            Notice(
                "too-crowded",
                "The capture is too crowded for all to be listed. Scan a shorter stretch.",
            )
        )
    signals = sorted((signal for _, signal in found), key=lambda each: (each.band, each.start))
    power = np.einsum("ftnn->ft", cells.covariances).real
    warnings = list(
        dict.fromkeys(warnings + _image_warnings(signals, step) + _moving_warnings(signals, found))
    )
    return Signals(signals, warnings, (hertz, (y._segments[0].start + cells.edges) / rate, power))


def _stretch(y: Recording, start: int, stop: int) -> Recording:
    """Return part of a recording, by a count of the samples that are in use."""
    used = [segment for segment in y._segments if not segment.skip]
    ends = np.cumsum([segment.stop - segment.start for segment in used])
    first, last = (
        used[(n := np.searchsorted(ends, at, "right"))].stop - int(ends[n]) + at
        for at in (start, stop - 1)
    )
    segments = [s for s in cut(y._segments, first, last + 1, y.sample_rate) if not s.skip]
    return replace(y, _segments=segments, _warnings=())


def _same_bearing(one: Signal, other: Signal) -> bool:
    a, b = (joined(s.fit.directions, s.fit.elevations)[[s.source]] for s in (one, other))
    spread = sum(np.ptp(s.interval) for s in (one, other) if s.interval is not None)
    apart = abs((one.direction - other.direction + 180) % 360 - 180)
    is_near = separations(one.fit._searched, a, b)[0, 0] < _SAME
    return bool(is_near or (apart < spread and one.fit.elevations is None))


def _image_warnings(signals: list[Signal], step: float) -> list[Notice]:
    return [
        Notice(
            "iq-image",
            f"Signal {n} mirrors the far stronger signal {m}, so it may be the receiver's I/Q "
            "image.",
        )
        for n, weak in enumerate(signals)
        for m, strong in enumerate(signals)
        if strong.snr_db > weak.snr_db + 15
        and np.abs(np.add(weak.band, strong.band[::-1])).max() <= LOBE * step
    ]


def _moving_warnings(signals: list[Signal], found: list[tuple[Patch, Signal]]) -> list[Notice]:
    """Name the signals that follow each other in one band, at bearings that run on."""
    patch_of = {id(signal): patch for patch, signal in found}

    def continues(earlier: Signal, later: Signal) -> bool:
        (low, high), ends = np.sort([earlier.band, later.band], axis=0).T, (earlier, later)
        a, b = (joined(s.fit.directions, s.fit.elevations)[[s.source]] for s in ends)
        return bool(
            high[0] - low[1] > _SAME_BAND * (high[1] - low[0])
            and patch_of[id(earlier)].touches(patch_of[id(later)])
            and (earlier.start, earlier.duration) != (later.start, later.duration)
            and separations(earlier.fit._searched, a, b)[0, 0] < _RUNS_ON
        )

    groups: list[list[int]] = []
    for index, signal in enumerate(signals):
        linked = [g for g in groups if any(continues(signals[other], signal) for other in g)]
        groups = [g for g in groups if g not in linked] + [sorted([index, *chain(*linked)])]
    return [
        Notice(
            "moving-source",
            f"Signals {', '.join(map(str, group))} adjoin in one band at nearby bearings, so they "
            "may be one emitter that moves. To follow it, use track with that --band.",
        )
        for group in groups
        if len(group) > 1
    ]
