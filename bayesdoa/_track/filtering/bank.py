"""The filter: a belief for each source that has a track, and one for a source that has none yet.

In each frame every belief moves on, and is multiplied by its likelihood given the others. When the
newcomer is likelier there than not, it becomes a track, and another newcomer starts from nothing.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._track.filtering.belief import Belief, Stage, joined, staged
from bayesdoa._track.filtering.evidence import Evidence, at_peak, on_curve
from bayesdoa._track.filtering.motion import Motion
from bayesdoa._track.filtering.residual import Neighbour

_GONE = 0.01  # A track ends when it is this unlikely to exist.
_UNHEARD = 0.1  # that a source which is on has no peak, where the peaks are all that is known
_POWER_LASTS = 20.0  # frames, over which a faint source's power is averaged
_LEARNING = 0.1  # the share of each peak's lasting error, in its track's
_LEAD_IN = 40  # frames before a track began, that the smoother may find it in
_MOST_TRACKS = 64
_PLACES = 8  # components that stand for a neighbour

_Peaked = list[tuple[Belief, np.ndarray]]  # what `at_peak` gives for each of a frame's peaks


class Step(NamedTuple):
    """What happened to a track in one frame."""

    frame: int
    stages: list[Stage]
    power: float
    steady: Floats | None


@dataclass(eq=False)
class Track:
    belief: Belief
    history: deque[Step]
    number: int = -1
    is_new: bool = True
    power: float = 0.0  # over the noise
    heard: float = 0.0  # the frames that this has been learnt from
    strong: float = 0.0  # the chance that its source had a peak in the last frame
    steady: Floats | None = None  # the variances of the lasting error that its peaks have shown
    stages: list[Stage] = field(default_factory=list)

    def take(self, stage: Stage) -> None:
        self.belief = stage.after
        self.stages.append(stage)

    def as_neighbour(self) -> Neighbour:
        chances = self.belief.weights * self.belief.is_on * (1 - self.strong)
        top = np.argsort(-chances)[:_PLACES]
        shares = chances[top] * chances.sum() / (chances[top].sum() + 1e-300)
        return Neighbour(self.belief.angles[top], shares, self.power)


class _Options(NamedTuple):
    """A belief times the likelihood, if it has no peak and if it has each."""

    faint: Belief
    power: float
    peaked: _Peaked
    without: float  # the whole weight of no peak, which includes that of no source
    odds: Floats  # of each peak, against that


class Bank:
    """With ``sources`` given, that many are always there. ``remembers`` keeps every step."""

    def __init__(self, motion: Motion, sources: int | None, remembers: bool) -> None:
        self.motion, self.sources, self._remembers = motion, sources, remembers
        self.tracks, self.ended, self._numbers = list[Track](), list[Track](), count()
        self._newcomer = self._nobody()

    def step(self, frame: int, frames: float, evidence: Evidence | None) -> None:
        """Let this many frames' time pass, and take in a frame, unless it could not be used."""
        is_certain = self.sources is not None
        for track in self.tracks:
            track.take(self.motion.of_track(track.belief, frames, track.is_new, is_certain))
            track.is_new = False
        if evidence is not None:
            self._take_in(evidence, frames)
        for track in [*self.tracks, self._newcomer]:
            track.history.append(Step(frame, track.stages, track.power, track.steady))
            track.stages = []
        gone = [track for track in self.tracks if track.belief.weights.sum() < _GONE]
        self.tracks = [track for track in self.tracks if track not in gone]
        self.ended += gone * self._remembers

    def _take_in(self, evidence: Evidence, frames: float) -> None:
        """Share the peaks among the tracks, and leave the rest to newcomers."""
        peaked = self._await_newcomer(evidence, frames)
        rivals = self._strays(evidence) + (0 if peaked is None else _totals(peaked))
        options = [
            self._options(track, evidence, self._peaked(track, evidence)) for track in self.tracks
        ]
        odds = np.reshape([each.odds for each in options], (len(options), len(evidence.peaks)))
        claims = _claims(odds / rivals)
        for track, own, claim in zip(self.tracks, options, claims, strict=True):
            self._settle(track, own, claim, evidence)

        free = np.clip(1 - claims.sum(axis=0), 0, 1)
        while peaked is not None:
            track, own = self._newcomer, self._options(self._newcomer, evidence, peaked)
            claim = free * own.odds / (own.odds + self._strays(evidence))
            claim *= np.arange(len(claim)) == np.argmax([*claim, 0])  # One source has one peak.
            self._settle(track, own, claim, evidence)
            if track.belief.chance <= 0.5:
                return
            track.number, free = next(self._numbers), free * (claim <= 0.5)
            track.history = deque(track.history, None if self._remembers else 0)
            self.tracks.append(track)
            self._newcomer = self._nobody()
            peaked = self._await_newcomer(evidence, frames)

    def _await_newcomer(self, evidence: Evidence, frames: float) -> _Peaked | None:
        """Let time pass for the newcomer, unless there is no room for another track."""
        if len(self.tracks) >= (_MOST_TRACKS if self.sources is None else self.sources):
            return None
        birth = self.motion.habits.birth if self.sources is None else 1.0
        self._newcomer.take(self.motion.of_newcomer(self._newcomer.belief, frames, birth))
        return self._peaked(self._newcomer, evidence)

    def _peaked(self, track: Track, evidence: Evidence) -> _Peaked:
        return [at_peak(track.belief, peak, self.motion.region) for peak in evidence.peaks]

    def _options(self, track: Track, evidence: Evidence, peaked: _Peaked) -> _Options:
        belief, region = track.belief, self.motion.region
        if evidence.residual is None:
            faint, power = belief.times(np.where(belief.is_on, _UNHEARD, 1)), track.power
        else:
            others = [each.as_neighbour() for each in self.tracks if each is not track]
            curve = evidence.residual.given([each for each in others if each.powers.sum() > 1e-9])
            faint, power = on_curve(belief, curve, track.power, evidence.faintest, region)
        absent = max(1 - belief.weights.sum(), 0) * (self.sources is None)
        without = absent + faint.weights.sum() + 1e-200
        return _Options(faint, power, peaked, without, _totals(peaked) / without)

    def _settle(self, track: Track, options: _Options, claims: Floats, evidence: Evidence) -> None:
        """Mix the options by the chance of each, and learn the source's power from them."""
        track.strong = min(float(claims.sum()), 1.0)
        parts = [options.faint.times((1 - track.strong) / options.without)]
        parents = [np.arange(len(options.faint.weights))]
        for (children, own), claim in zip(options.peaked, claims, strict=True):
            parts.append(children.times(claim / (children.weights.sum() + 1e-300)))
            parents.append(own)
        track.take(
            staged(track.belief, joined(parts), np.concatenate(parents), self.motion.region.step)
        )
        if heard := parts[0].chance:
            track.heard = min(track.heard + heard, _POWER_LASTS)
            track.power += heard / track.heard * (options.power - track.power)
        for peak, claim in zip(evidence.peaks, claims, strict=True):
            track.power += claim * (peak.power - track.power)
            track.heard *= 1 - claim
            if claim > 0.5:
                known = peak.steady if track.steady is None else track.steady
                track.steady = known + _LEARNING * (peak.steady - known)

    def _strays(self, evidence: Evidence) -> Floats:
        return self.motion.habits.stray + np.array([peak.doubt for peak in evidence.peaks])

    def _nobody(self) -> Track:
        return Track(self.motion.anywhere.take(slice(0)), deque(maxlen=_LEAD_IN * self._remembers))


def _totals(peaked: _Peaked) -> Floats:
    return np.array([children.weights.sum() for children, _ in peaked])


def _claims(odds: Floats) -> Floats:
    """Return the chance that each track has each peak, from the odds of each pair alone.

    No two share one. This is belief propagation (Williams and Lau 2014).
    """
    odds = odds.clip(max=1e100)
    offers = np.ones(odds.shape)
    other_peaks, other_tracks = 1 - np.eye(odds.shape[1]), 1 - np.eye(len(odds))
    for _ in range(20 * (len(odds) > 1)):
        bids = odds / (1 + (odds * offers) @ other_peaks)
        offers = 1 / (1 + other_tracks @ bids)
    return odds * offers / (1 + (odds * offers).sum(axis=1, keepdims=True))
