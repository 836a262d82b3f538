"""From each frame's own fit to the fit that all the frames give."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from statistics import median
from typing import NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats, Sector
from bayesdoa._arrays.base import shape_of
from bayesdoa._arrays.sectors import check_elevation, estimated
from bayesdoa._results.fit import Fit
from bayesdoa._track.filtering import tangents
from bayesdoa._track.filtering.bank import Bank, Step, Track
from bayesdoa._track.filtering.belief import Belief
from bayesdoa._track.filtering.evidence import Evidence, evidence_of
from bayesdoa._track.filtering.motion import SIGNALS, TALKERS, Motion
from bayesdoa._track.filtering.region import Region
from bayesdoa._track.filtering.smoother import smoothed
from bayesdoa._track.filtering.steady import MEMORY, PhaseErrors
from bayesdoa._track.frame import TrackedFrame
from bayesdoa._util.threads import one_blas_thread

# A frame's doubts about its own answer, which the other frames settle.
_SETTLED = {"rival-solution", "unresolved-pair", "unsupported-source"}
_TAIL = 0.015  # of a belief's weight, farthest from its peak, that does not widen its interval
_TALKING = 0.25  # of recent frames that have onsets, from which the sound is of talkers
_UNSEEN = 1.5  # An error of the array that a frame's fit misses is at most this many of its sds.


@dataclass(frozen=True)
class Following:
    """The options of `track` that bear on the filter."""

    sources: int | None
    elevation: float | Sector | None
    turn_rate: float | None
    fresh: float  # the share of a frame that the one before did not hold
    is_plain: bool  # whether the fits are of the built-in model


class _Source(NamedTuple):
    """One track in one frame."""

    number: int
    chance: float
    angles: Floats
    variances: Floats  # along each arc
    power: float
    steady: Floats | None


def filtered(frames: Iterable[TrackedFrame], options: Following) -> Iterator[TrackedFrame]:
    """Yield each frame as soon as it comes, with what it and those before it show."""
    follower = _Follower(options, remembers=False)
    for frame in frames:
        with one_blas_thread():
            sources, phase_variance = follower.step(frame)
            reported = follower.reported(frame, sources, phase_variance, "filter")
        yield reported


def smoothed_frames(frames: Iterable[TrackedFrame], options: Following) -> Iterator[TrackedFrame]:
    """Read all the frames, and then yield each with what they all show."""
    follower, kept, variances = _Follower(options, remembers=True), [], []
    for frame in frames:
        with one_blas_thread():
            variances.append(follower.step(frame)[1])
        kept.append(replace(frame, fit=frame.fit and _emptied(frame.fit)))
    found = defaultdict[int, list[_Source]](list)
    if (bank := follower.bank) is not None:
        for track in bank.ended + bank.tracks:
            for step, belief in smoothed(track):
                found[step.frame] += _as_source(track, step, belief, bank.motion.region)
    for index, frame in enumerate(kept):
        later = variances[min(index + MEMORY // 2, len(kept) - 1)]
        yield follower.reported(frame, found[frame.index], later, "smoother")


class _Follower:
    """The bank of tracks, which is set up by the first frame that can be used, and its clock."""

    def __init__(self, options: Following, remembers: bool) -> None:
        self.options, self._remembers = options, remembers
        self.bank: Bank | None = None
        self._last: float | None = None
        self._intervals, self._onsets = deque[float](maxlen=9), deque[bool](maxlen=40)

    def step(self, frame: TrackedFrame) -> tuple[list[_Source], float]:
        """Take in a frame. Return its sources, and the variance of the array's phases."""
        passed, fit = self._frames_since(frame._when), frame.fit
        if self.bank is None:
            if fit is None:
                return [], 0.0
            self.bank = Bank(self._motion(fit), self.options.sources, self._remembers)
            self._phases = PhaseErrors(fit.array.sensors)
        region, options = self.bank.motion.region, self.options
        evidence = None if fit is None else self._evidence(fit, region)
        self.bank.step(frame.index, passed, evidence)
        sources = [
            source
            for track in self.bank.tracks
            for source in _as_source(track, track, track.belief, region)
        ]
        if fit is not None and options.is_plain:
            on = [source for source in sources if source.chance > 0.5]
            self._phases.add(fit, np.array([s.angles for s in on]), np.array([s.power for s in on]))
        return sources, self._phases.variance()

    def reported(
        self, frame: TrackedFrame, sources: list[_Source], phase_variance: float, name: str
    ) -> TrackedFrame:
        """Put the sources that are likelier there than not in the place of the frame's own."""
        if (fit := frame.fit) is None or self.bank is None:
            return frame
        region, on = self.bank.motion.region, [each for each in sources if each.chance > 0.5]
        shape = len(on), 1 if region.sky is None else 2
        angles = np.reshape([each.angles for each in on], shape)
        variances = np.reshape([each.variances for each in on], shape)
        powers = np.array([each.power for each in on])
        steady = np.reshape([np.zeros(shape[1]) + _or_zero(each.steady) for each in on], shape)
        if fit._beam is not None and self.options.is_plain and fit.noise_variance and on:
            steady = np.maximum(steady, _from_phases(fit, angles, powers, phase_variance))
            powers = powers * fit.noise_variance
        degrees, sds = region.nearest(np.rad2deg(angles)), np.rad2deg(np.sqrt(variances + steady))
        order, counts = degrees[:, 0].argsort(), [[1 - s.chance, s.chance] for s in sources]
        fields = {"directions": degrees[order, 0], "direction_sd": sds[order, 0]}
        if region.sky is not None:
            fields["direction_sd"] = np.minimum(sds[:, 0] / np.cos(angles[:, 1]), 104)[order]
            fields |= {"elevations": degrees[order, 1], "elevation_sd": sds[order, 1]}
        if self.options.sources is None:
            fields["count_probabilities"] = reduce(np.convolve, counts, np.ones(1))
        fit = replace(
            _emptied(fit),
            method=name,
            powers=powers[order],
            probabilities=np.array([each.chance for each in on])[order],
            elevation_range=fit.elevation_range if region.sky or fit.elevations is None else None,
            **fields,  # type: ignore[arg-type]
        )
        warnings = [each for each in frame.warnings if each.kind not in _SETTLED]
        return replace(frame, fit=fit, warnings=warnings, tracks=tuple(on[k].number for k in order))

    def _evidence(self, fit: Fit, region: Region) -> Evidence:
        """Amid talkers, a frame with no onsets is of one held sound. Its other waves are echoes."""
        evidence = evidence_of(fit, region, self.options.fresh, self.options.is_plain)
        has_onsets = any(each.kind == "talkers" for each in fit._findings)
        self._onsets.append(has_onsets)
        if has_onsets or sum(self._onsets) < _TALKING * len(self._onsets):
            return evidence
        return evidence._replace(peaks=sorted(evidence.peaks, key=lambda peak: peak.power)[-1:])

    def _motion(self, fit: Fit) -> Motion:
        sky = estimated(check_elevation(fit.array, self.options.elevation))
        region = Region(fit.sector, sky, shape_of(fit._searched).beamwidth)
        is_sound = any(each.kind in ("talkers", "steady-sound") for each in fit._findings)
        return Motion(region, TALKERS if is_sound else SIGNALS, self.options.turn_rate)

    def _frames_since(self, when: float) -> float:
        """Return the time since the last frame, over the usual time between two."""
        interval, self._last = 0.0 if self._last is None else when - self._last, when
        if interval <= 0:
            return 1.0
        self._intervals.append(interval)
        return interval / median(sorted(self._intervals)[: len(self._intervals) // 2 + 1])


def _or_zero(values: Floats | None) -> Floats | float:
    return 0.0 if values is None else values


def _as_source(track: Track, then: Track | Step, belief: Belief, region: Region) -> list[_Source]:
    """Return the mean about a belief's main peak, and the whole belief's spread about that."""
    if (chance := belief.chance) < 1e-3:
        return []
    own = belief.take(belief.is_on & (belief.weights > 1e-6 * chance))
    top = own.angles[np.argsort(-own.weights)[:12]]
    steps = tangents.steps(top[:, None], own.angles[None])
    nearby = own.weights * (np.vecdot(steps, steps) < (3 * region.step) ** 2)
    best = nearby.sum(axis=1).argmax()
    mean = tangents.stepped(top[best], nearby[best] @ steps[best] / nearby[best].sum())
    states, covariances = own.seen_from(np.broadcast_to(mean, own.angles.shape))
    squares = (states**2 + covariances.diagonal(0, 1, 2))[:, : own.arcs]
    order = np.argsort(-squares.sum(axis=1))
    weights = np.diff(np.maximum(own.weights[order].cumsum() - _TAIL * chance, 0), prepend=0)
    variances = weights @ squares[order] / weights.sum()
    return [_Source(track.number, chance, mean, variances, then.power, then.steady)]


def _from_phases(fit: Fit, angles: Floats, powers: Floats, phase_variance: float) -> Floats:
    """Return the variance that errors of phase give each arc, as far as a frame may miss them."""
    assert fit._beam is not None
    snapshots, signal = fit.effective_snapshots or fit.snapshots, powers[:, None] + 1e-12
    by_noise = (1 + 1 / (fit.array.sensors * signal)) / (2 * snapshots * signal)
    slopes = fit._beam.slope_energies(fit._searched, tangents.plain(angles))
    return np.minimum(np.minimum(phase_variance, _UNSEEN**2 * by_noise) / slopes, 1.0)


def _emptied(fit: Fit) -> Fit:
    """Leave out all that is about the frame's own sources."""
    return replace(
        fit,
        elevations=None,
        elevation_sd=None,
        spectrum=None,
        history=None,
        count_probabilities=None,
        log_evidence=None,
        alternatives=[],
        warnings=[each for each in fit.warnings if each.kind not in _SETTLED],
        _mixture=None,
        _elevation_mixture=None,
        _degrees_of_freedom=1e6,
        _direction_draws=None,
        _elevation_draws=None,
        _inferred=None,
    )
