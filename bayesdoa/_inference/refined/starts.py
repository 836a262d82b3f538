"""Which starts a search tries, and in what order. Angles are in radians."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.line import ULA
from bayesdoa._inference.refined import scans, subspace
from bayesdoa._inference.refined.candidates import Candidate
from bayesdoa._inference.refined.climb import Search
from bayesdoa._inference.refined.scans import Complexes, Floats


def first(search: Search, sources: int) -> Iterator[Floats]:
    """Yield the cheap guesses: ESPRIT, MUSIC, greedy pursuit and the prior's mean."""
    array, sector = search.problem.array, search.problem.sector
    angles, steering = scans.scan(array, sector)
    vectors = search.problem.through_response(steering)
    signal, factor = search.signal, search.signal.eigen.factor
    if isinstance(array, ULA):  # a fast path of the line
        rank = sources if signal.noise_known else signal.rank
        for sines in scans.shift_invariant(
            array, search.problem.before_response(factor[:, :rank]), sources
        ):
            yield scans.into_sector(array, sines, sector)
    share = scans.music(vectors, signal.basis(sources))
    if (found := scans.peaks(angles, share, sources)) is not None:
        yield found

    # Greedy pursuit, which alone of these starts listens to the prior on direction.
    prior, chosen = search.prior(sources), np.zeros(0, int)
    noise = max(signal.noise, 1e-3)
    for low, high, mean, precision in zip(*prior[:4], strict=True):
        power = scans.leftover(vectors, vectors[:, chosen], factor)
        score = search.problem.data.snapshots * subspace.gain(power, noise) / noise + power
        score -= precision * (angles - mean) ** 2 / 2
        score -= 1e15 * np.maximum(np.maximum(low - angles, angles - high), 0)
        chosen = np.append(chosen, score.argmax())
    yield angles[chosen]
    if not prior.exchangeable and prior.precision.all():
        yield prior.mean


def next_source(
    search: Search, candidate: Candidate, keep: NDArray[np.bool_]
) -> tuple[float, float]:
    """Return the angle that adds most to the kept sources, and the power that it adds."""
    problem = search.problem
    angles, steering = scans.scan(problem.array, problem.sector)
    vectors = problem.through_response(candidate.rival.matrix(candidate.terms).matrix) @ steering
    power = scans.leftover(vectors, candidate.vectors[:, keep], search.signal.eigen.factor)
    return angles[power.argmax()], power.max()


def replacements(search: Search, best: Candidate) -> Iterator[Floats]:
    """Yield the best directions with each source in turn placed anew, given the others."""
    sources = len(best.directions)
    # Where more signals are present than fitted, the one left out rivals those kept.
    spare = (
        [next_source(search, best, np.ones(sources, bool))[0]]
        if search.signal.rank > sources
        else []
    )
    for index in range(sources):
        keep = np.arange(sources) != index
        for angle in (next_source(search, best, keep)[0], *spare):
            yield np.append(best.directions[keep], angle)


def by_rare(search: Search, sources: int) -> Iterator[Floats]:
    """Yield the peaks of RARE, which cost more but see through strong coupling."""
    array = search.problem.array
    angles, steering = scans.scan(array, search.problem.sector)
    for lags in (4, 2):
        if sources + 2 * lags < array.sensors and sources <= search.signal.rank:
            share = scans.rare(array, steering, _subspace(search, sources), lags)
            if (found := scans.peaks(angles, share, sources)) is not None:
                yield found


def linear_terms(search: Search, directions: Floats) -> Complexes:
    """Return a start for the Toeplitz terms at these directions."""
    array = search.problem.array
    lags = min(4, array.sensors - 1)
    return scans.toeplitz_terms(array, directions, _subspace(search, len(directions)), lags)


def _subspace(search: Search, sources: int) -> Complexes:
    """Return an orthonormal basis of the signal, with any calibration taken out."""
    basis = search.signal.basis(sources)
    if search.problem.response is None:
        return basis
    return np.linalg.qr(search.problem.before_response(basis))[0]
