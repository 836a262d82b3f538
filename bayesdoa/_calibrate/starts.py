"""First guesses at the gains and the unknown directions, from which a survey's fit climbs."""

from __future__ import annotations

import numpy as np

from bayesdoa._arrays.angles import Complexes, Floats, azimuths
from bayesdoa._arrays.base import separations
from bayesdoa._arrays.peaks import energy
from bayesdoa._arrays.scan import Scan
from bayesdoa._calibrate.sightings import Sightings

_MOST_FRAMES = 60  # that the guesses are made from
_BLIND_STARTS = 6


def from_known(seen: Sightings, vectors: Complexes) -> Complexes:
    """Return gains from sightings whose responses before the gains are these columns.

    Each gives gains of its own. The most typical are kept, so that a wrong label does no harm.
    """
    each = np.exp(1j * np.angle(seen.leading * vectors.T.conj()))[:_MOST_FRAMES]
    agreement = np.abs(each.conj() @ each.T)
    typical = np.median(agreement, axis=1).argmax()
    near = agreement[typical] >= np.median(agreement[typical])
    return _levels(seen, vectors) * _mean_phases(each[near], each[typical])


def from_unknown(seen: Sightings, points: Scan, coupling: Complexes) -> list[Complexes]:
    """Return gains from frames of one source each, the most promising first.

    One frame is tried at each bearing, which gives gains. Then bearings and gains take turns.
    """
    vectors = coupling @ points.steering
    levels, scored = _levels(seen, vectors), []
    leading, unit = seen.leading[:_MOST_FRAMES] / levels, vectors / np.sqrt(energy(vectors))
    for first in vectors.T[:: 1 + len(points.angles) // 120]:
        gains = np.exp(1j * np.angle(leading[0] * first.conj()))
        for _ in range(8):
            match = np.abs((leading / gains).conj() @ unit)
            chosen = match.argmax(axis=1)
            gains = _mean_phases(leading * unit.T[chosen].conj(), gains)
        scored.append((match.max(axis=1).sum(), gains, points.angles[chosen]))
    kept: list[tuple[Complexes, Floats]] = []
    for _, gains, angles in sorted(scored, key=lambda each: -each[0]):
        gaps = (separations(points.array, angles, other).diagonal() for _, other in kept)
        if len(kept) < _BLIND_STARTS and all(np.median(each) > 0.15 for each in gaps):
            kept.append((gains, angles))
    return [levels * gains for gains, _ in kept]


def bearings(seen: Sightings, points: Scan, mixing: Complexes, labels: Floats) -> Floats:
    """Return each sighting's angles: its labels, or else a peak of its frame's MUSIC spectrum."""
    vectors, angles = mixing @ points.steering, labels.copy()
    vectors /= np.sqrt(energy(vectors))
    for frame in np.unique(seen.frames[~seen.known.all(axis=1)]):
        own = np.flatnonzero(seen.frames == frame)
        peaks = points.peaks(-energy(seen.nulls[own[0]] @ vectors), len(own))
        found = peaks[np.arange(len(own)) % len(peaks)]
        azimuths(found)[len(peaks) :] += points.step
        angles[own] = np.where(seen.known[own].reshape(found.shape), labels[own], found)
    return angles


def _levels(seen: Sightings, vectors: Complexes) -> Floats:
    levels = np.sqrt(np.mean(np.abs(seen.leading) ** 2, 0) / np.mean(np.abs(vectors) ** 2, 1))
    return levels / np.sqrt(np.mean(levels**2))


def _mean_phases(rows: Complexes, like: Complexes) -> Complexes:
    """Average rows that each have a phase of their own, by turning each towards ``like``."""
    return np.exp(1j * np.angle((rows.conj() @ like) @ rows))
