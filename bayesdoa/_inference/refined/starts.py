"""Which starts a search tries, and in what order. Angles are in radians."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import azimuths
from bayesdoa._arrays.lags import nearest_terms
from bayesdoa._arrays.line import ULA
from bayesdoa._arrays.peaks import energy
from bayesdoa._arrays.scan import lookalikes
from bayesdoa._inference.refined import scans, subspace
from bayesdoa._inference.refined.candidates import Candidate, same_mode
from bayesdoa._inference.refined.climb import Search, Start
from bayesdoa._inference.refined.gaussian import Rival
from bayesdoa._inference.refined.scans import Complexes, Floats

_ALIKE = 0.8  # A direction with this share of a source's response is tried in its place.


def first(search: Search, sources: int) -> Iterator[Start]:
    """Yield the cheap guesses: ESPRIT, MUSIC, greedy pursuit and the prior's mean."""
    problem, signal, scout = search.problem, search.signal, search.rivals.scout
    if isinstance(array := problem.array, ULA):  # a fast path of the line
        factor = signal.eigen.factor[:, : sources if signal.noise_known else signal.rank]
        for sines in scans.shift_invariant(array, problem.before_response(factor), sources):
            yield Start(scans.into_sector(array, sines, problem.sector), scout)
    vectors = problem.through_response(problem.scan.steering)
    share = scans.music(vectors, signal.basis(sources))
    if (found := scans.peaks(problem.scan, share, sources)) is not None:
        yield Start(found, scout)
    yield Start(pursued := _pursuit(search, vectors, sources), scout)
    if not (prior := search.prior(sources)).exchangeable and prior.precision.all():
        expected = pursued.copy()
        azimuths(expected)[:] = prior.mean
        yield Start(expected, scout)


def through_coupling(search: Search, sources: int) -> list[Start]:
    """Return the guesses that cost more, but see through strong coupling. The best are first."""
    if isinstance(array := search.problem.array, ULA):
        if search.rivals.scout.coupling.kind != "toeplitz":
            return []
        guesses = [each.angles for each in first(search, sources)]
        guesses += _by_rare(search, array, sources)
        return [Start(at, search.rivals.scout, _linear_terms(search, array, at)) for at in guesses]

    # No algebra sees through coupling on every shape, so scan under each of some typical ones.
    problem, basis, scored = search.problem, search.signal.basis(sources), []
    for rival in search.rivals.probes:
        for terms in rival.typical_terms():
            mixing = rival.matrix(terms).matrix
            vectors = problem.through_response(mixing) @ problem.scan.steering
            found = None
            if sources <= search.signal.rank:
                found = scans.peaks(problem.scan, scans.music(vectors, basis), sources)
            angles = _pursuit(search, vectors, sources) if found is None else found
            held = np.linalg.qr(problem.responses(angles, mixing))[0].conj().T @ basis
            scored.append((-energy(held).sum(), Start(angles, rival, terms)))
    kept: list[Start] = []
    for _, new in sorted(scored, key=lambda pair: pair[0]):
        alike = (old for old in kept if same_mode(problem.array, old.angles, new.angles, 0.15))
        if all(old.rival is not new.rival for old in alike):
            kept.append(new)
    return kept


def next_source(
    search: Search, candidate: Candidate, keep: NDArray[np.bool_]
) -> tuple[Floats, float]:
    """Return the angle that adds most to the kept sources, as a list of one, and what it adds."""
    problem = search.problem
    mixing = problem.through_response(candidate.rival.matrix(candidate.terms).matrix)
    known, factor = candidate.vectors[:, keep], search.signal.eigen.factor
    power = scans.leftover(mixing @ problem.scan.steering, known, factor)
    return problem.scan.angles[[power.argmax()]], power.max()


def replacements(search: Search, best: Candidate) -> Iterator[Start]:
    """Yield the best directions with each source in turn placed anew, given the others."""
    sources = len(best.angles)
    # Where more signals are present than fitted, the one left out rivals those kept.
    spare = (
        [next_source(search, best, np.ones(sources, bool))[0]]
        if search.signal.rank > sources
        else []
    )
    for index in range(sources):
        keep = np.arange(sources) != index
        for angle in (next_source(search, best, keep)[0], *spare):
            yield _from(search, best, np.concatenate([best.angles[keep], angle]))


def ambiguities(search: Search, best: Candidate) -> Iterator[Start]:
    """Yield the best directions with each source moved to where the array responds much alike."""
    problem = search.problem
    for index, own in enumerate(best.angles):
        for other in lookalikes(problem.array, own[None], problem.sector, problem.sky, _ALIKE):
            angles = best.angles.copy()
            angles[index] = other
            yield _from(search, best, angles)


def inherited(parent: Candidate, child: Rival) -> Complexes | None:
    """Return terms that give a child's coupling much the same matrix as its parent's."""
    kinds = parent.rival.coupling.kind, child.coupling.kind
    if kinds[0] == kinds[1] != "none" and (kinds[0] == "toeplitz" or parent.rival is child):
        return parent.terms
    if kinds != ("impedance", "toeplitz"):
        return None
    return nearest_terms(child.array, parent.rival.matrix(parent.terms).core)


def _from(search: Search, parent: Candidate, angles: Floats) -> Start:
    """Start under the parent's coupling. On a uniform line, the scout's can follow any."""
    rival = search.rivals.scout if isinstance(search.problem.array, ULA) else parent.rival
    return Start(angles, rival, inherited(parent, rival))


def _pursuit(search: Search, vectors: Complexes, sources: int) -> Floats:
    """Choose each source greedily. Of the scans, this alone listens to the prior on direction."""
    angles, prior, chosen = search.problem.scan.angles, search.prior(sources), np.zeros(0, int)
    noise, around = max(search.signal.noise, 1e-3), azimuths(angles)
    for low, high, mean, precision in zip(*prior[:4], strict=True):
        power = scans.leftover(vectors, vectors[:, chosen], search.signal.eigen.factor)
        score = search.problem.data.snapshots * subspace.gain(power, noise) / noise + power
        score -= precision * (around - mean) ** 2 / 2
        score -= 1e15 * np.maximum(np.maximum(low - around, around - high), 0)
        chosen = np.append(chosen, score.argmax())
    return angles[chosen]


def _by_rare(search: Search, array: ULA, sources: int) -> Iterator[Floats]:
    points = search.problem.scan
    for lags in (4, 2):
        if sources + 2 * lags < array.sensors and sources <= search.signal.rank:
            share = scans.rare(array, points.steering, _subspace(search, sources), lags)
            if (found := scans.peaks(points, share, sources)) is not None:
                yield found


def _linear_terms(search: Search, array: ULA, directions: Floats) -> Complexes:
    lags = min(4, array.sensors - 1)
    return scans.toeplitz_terms(array, directions, _subspace(search, len(directions)), lags)


def _subspace(search: Search, sources: int) -> Complexes:
    """Return an orthonormal basis of the signal, with any calibration taken out."""
    basis = search.signal.basis(sources)
    if search.problem.response is None:
        return basis
    return np.linalg.qr(search.problem.before_response(basis))[0]
