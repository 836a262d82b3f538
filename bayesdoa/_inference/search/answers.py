"""What to report of a posterior: its distinct answers, and what it says of each source in one."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import Floats, in_order, mean_angles
from bayesdoa._arrays.base import Array, shape_of
from bayesdoa._inference.search.likelihood import Mode
from bayesdoa._inference.search.posterior import NEAR, Term


class Pairing(NamedTuple):
    """For each of some sets of sources, the one that stands for each place."""

    partners: NDArray[np.intp]  # sets × places
    distances: Floats  # in beamwidths; infinite where a set has too few

    def arrange(self, values: Floats) -> Floats:
        """Put values that are for each set's sources in the order of the places."""
        return values[np.arange(len(values))[:, None], self.partners]


class Places:
    """Some directions, with which the sources of other modes are paired off."""

    def __init__(self, array: Array, angles: Floats) -> None:
        self.angles, self._in_beams = angles, shape_of(array).manifold.in_beams
        self._points = self._in_beams(angles)
        self._of_modes: dict[Mode, Pairing] = {}

    def distances(self, sets: Floats) -> Floats:
        """Return the beamwidths between places and sources, as sets × places × sources."""
        points = self._in_beams(sets.reshape(-1, *self.angles.shape[1:]))
        steps = points.reshape(len(sets), 1, sets.shape[1], 3) - self._points[:, None]
        return np.sqrt(np.vecdot(steps, steps))

    def pair(self, sets: Floats) -> Pairing:
        """Pair the nearest first, so a sharp source keeps its place while a faint one roams."""
        apart = self.distances(sets)
        (size, places, sources), rows = apart.shape, np.arange(len(sets))
        partners, distances = np.zeros((size, places), int), np.full((size, places), np.inf)
        for _ in range(min(places, sources)):
            place, source = np.divmod(apart.reshape(size, -1).argmin(axis=1), sources)
            partners[rows, place], distances[rows, place] = source, apart[rows, place, source]
            apart[rows, place] = apart[rows, :, source] = np.inf
        return Pairing(partners, distances)

    def pair_mode(self, mode: Mode) -> Pairing:
        if mode not in self._of_modes:
            self._of_modes[mode] = self.pair(mode.angles[None])
        return self._of_modes[mode]

    def pair_term(self, term: Term) -> Pairing:
        """Pair a term's likeliest angles."""
        return self.pair(term.angles[None]) if term.faint else self.pair_mode(term.mode)

    def gaussians(self, term: Term) -> tuple[Floats, Floats, Floats]:
        """Return a term's Gaussians in the order of the places: offsets, sds and distances."""
        means, sds = term.gaussians()
        pairing = self.pair(means) if term.faint else self.pair_mode(term.mode)
        offsets = _short_way(pairing.arrange(means) - self.angles)
        return offsets, pairing.arrange(sds), pairing.distances

    def presence(self, terms: list[Term]) -> Floats:
        """Return the probability that there is a source near each place."""
        chances = np.zeros(len(self.angles))
        for term in terms:
            is_near = self.pair_mode(term.mode).distances < NEAR
            if term.faint and not is_near.all():
                is_near = self.pair(term.gaussians()[0]).distances < NEAR
            chances += math.exp(term.log_weight) / len(is_near) * is_near.sum(axis=0)
        return np.minimum(chances, 1.0)

    def pair_chances(self, terms: list[Term]) -> Floats:
        """Return the probability that the source at each place is really two or more."""
        chances = np.zeros(len(self.angles))
        for term in (term for term in terms if term.count > len(self.angles) > 0):
            apart = self.distances(term.gaussians()[0])
            is_its = (apart < NEAR) & (apart == apart.min(axis=1, keepdims=True))
            chances += math.exp(term.log_weight) * (is_its.sum(axis=2) > 1).mean(axis=0)
        return chances


@dataclass
class Answer:
    """Terms that agree on the number of sources and on their places, the likeliest first."""

    terms: list[Term]
    first: Places  # those of the first term

    @property
    def probability(self) -> float:
        return sum(term.probability_near for term in self.terms)

    def angles(self) -> Floats:
        """Return the terms' mean angles, by ascending azimuth."""
        like = self.first.angles
        if len(self.terms) == 1 or not len(like):
            return in_order(like)
        every = np.array([self.first.pair_term(t).arrange(t.angles[None])[0] for t in self.terms])
        weights = np.array([term.probability_near for term in self.terms]) + 1e-300
        return in_order(mean_angles(like + _short_way(every - like), weights))


def answers(array: Array, terms: list[Term]) -> list[Answer]:
    """Group some terms, and return the groups with the likeliest first."""
    groups: list[Answer] = []
    for term in terms:
        for group in groups:
            is_alike = group.terms[0].count == term.count
            if is_alike and (group.first.pair_term(term).distances < NEAR).all():
                group.terms.append(term)
                break
        else:
            groups.append(Answer([term], Places(array, term.angles)))
    return sorted(groups, key=lambda group: -group.probability)


def _short_way(differences: Floats) -> Floats:
    return (differences + np.pi) % (2 * np.pi) - np.pi
