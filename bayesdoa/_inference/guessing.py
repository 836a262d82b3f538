"""Which starts a search tries, and in what order. Angles are in radians."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from bayesdoa._inference import profile, starts
from bayesdoa._inference.starts import Complexes, Floats

if TYPE_CHECKING:
    from bayesdoa._inference.search import Candidate, Search


def first(search: Search, sources: int) -> Iterator[Floats]:
    """Yield the cheap guesses: ESPRIT, MUSIC, greedy pursuit and the prior's mean."""
    array, sector = search.problem.array, search.problem.sector
    angles, steering = starts.scan(array, sector)
    vectors = search.problem.through_response(steering)
    rank = sources if search.noise_known else search.rank
    signal = search.problem.before_response(search.factor[:, :rank])
    for sines in starts.shift_invariant(array, signal, sources):
        yield starts.into_sector(array, sines, sector)
    share = starts.music(vectors, search.eigenvectors[:, : min(sources, max(search.rank, 1))])
    if (found := starts.peaks(angles, share, sources)) is not None:
        yield found

    # Greedy pursuit, which alone of these starts listens to the prior on direction.
    prior, chosen = search.prior(sources), np.zeros(0, int)
    noise = max(search.noise, 1e-3)
    for low, high, mean, precision in zip(*prior[:4], strict=True):
        power = starts.leftover(vectors, vectors[:, chosen], search.factor)
        score = search.problem.data.snapshots * profile.gain(power, noise) / noise + power
        score -= precision * (angles - mean) ** 2 / 2
        score -= 1e15 * np.maximum(np.maximum(low - angles, angles - high), 0)
        chosen = np.append(chosen, score.argmax())
    yield angles[chosen]
    if not prior.exchangeable and prior.precision.all():
        yield prior.mean


def replacements(search: Search, best: Candidate) -> Iterator[Floats]:
    """Yield the best directions with each source in turn placed anew, given the others."""
    sources = len(best.directions)
    # Where more signals are present than fitted, the one left out rivals those kept.
    spare = [search.next_source(best, np.ones(sources, bool))[0]] if search.rank > sources else []
    for index in range(sources):
        keep = np.arange(sources) != index
        for angle in (search.next_source(best, keep)[0], *spare):
            yield np.append(best.directions[keep], angle)


def by_rare(search: Search, sources: int) -> Iterator[Floats]:
    """Yield the peaks of RARE, which cost more but see through strong coupling."""
    array = search.problem.array
    angles, steering = starts.scan(array, search.problem.sector)
    for lags in (4, 2):
        if sources + 2 * lags < array.sensors and sources <= search.rank:
            share = starts.rare(array, steering, _subspace(search, sources), lags)
            if (found := starts.peaks(angles, share, sources)) is not None:
                yield found


def linear_terms(search: Search, directions: Floats) -> Complexes:
    """Return a start for the Toeplitz terms at these directions."""
    array = search.problem.array
    lags = min(4, array.sensors - 1)
    return starts.toeplitz_terms(array, directions, _subspace(search, len(directions)), lags)


def _subspace(search: Search, sources: int) -> Complexes:
    """Return an orthonormal basis of the signal, with any calibration taken out."""
    subspace = search.eigenvectors[:, : min(sources, max(search.rank, 1))]
    if search.problem.response is None:
        return subspace
    return np.linalg.qr(search.problem.before_response(subspace))[0]
