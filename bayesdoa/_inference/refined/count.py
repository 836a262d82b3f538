"""How many sources the data supports, by the subspace search alone."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.base import Array, separations
from bayesdoa._data.eigen import CLEAR_RATIO, DYNAMIC_RANGE, LEAKAGE
from bayesdoa._inference.refined import subspace
from bayesdoa._inference.refined.candidates import Candidate, Floats, log_evidence
from bayesdoa._inference.refined.climb import Search
from bayesdoa._inference.refined.search import find
from bayesdoa._inference.refined.starts import next_source
from bayesdoa._util.errors import MAX_SOURCES

# Sources that have no eigenvalue of their own must raise the log evidence by this much.
_MARGIN = 3.0
# Of several coherent sources, the first few may not pay for themselves.
_LOOK_AHEAD = 3


def choose_count(search: Search, opening: list[Candidate] | None = None) -> list[Candidate]:
    """Return the candidates for the likeliest number of sources under the plain model.

    Each eigenvalue above the noise stands for a source. Further ones, which are coherent with
    those, are added while they earn their place.
    """
    most = min(search.problem.array.sensors - 1, MAX_SOURCES)
    count = min(search.signal.rank, most) if search.signal.noise_known else 0
    best = find(search, count, opening=opening)
    latest, ahead = best, _LOOK_AHEAD * (1 if search.signal.noise_known else 2)
    for more in range(count + 1, most + 1):
        top, values = latest[0], search.signal.eigen.values
        # No wave can take more from what the sources leave than its largest eigenvalue.
        ceiling = (len(values) - more + 1) * top.noise - values[more:].sum()
        if not _is_worth_trying(search, top, ceiling):
            break
        angle, power = next_source(search, top, np.ones(more - 1, bool))
        if not _is_worth_trying(search, top, power):
            break
        latest = find(search, more, [np.concatenate([top.angles, angle])])
        earned = log_evidence(latest) > log_evidence(best) + _MARGIN
        if earned and not _is_leakage(search, best[0], latest[0]):
            best, count = latest, more
        elif more - count >= (ahead if search.signal.missed(best[0]) > 0.1 else 1):
            break
    return best


def _is_worth_trying(search: Search, fitted: Candidate, power: float) -> bool:
    """Tell whether one more source, which adds this power to a fit, might earn its place."""
    signal = search.signal
    if power <= max(DYNAMIC_RANGE * signal.eigen.values[0], CLEAR_RATIO * signal.noise):
        return False
    gain = signal.eigen.snapshots * subspace.gain(power, signal.noise)
    return not (gain < 2 * _MARGIN * fitted.variance and signal.is_exact(fitted))


def unsupported(search: Search, found: list[Candidate]) -> NDArray[np.float64]:
    """Return the directions, in radians, that the evidence is as high without."""
    given = found[0].angles
    certain = search.signal.rank if search.signal.noise_known else 0
    if len(given) <= certain:
        return given[:0]
    if not search.prior(len(given)).exchangeable:
        return given[_contributions(search, found[0]) < _MARGIN]
    while len(found[0].angles) > certain:
        rest = np.delete(found[0].angles, _contributions(search, found[0]).argmin(), axis=0)
        fewer = find(search, len(rest), [rest])
        if log_evidence(fewer) < log_evidence(found):
            break
        found = fewer
    return left_out(search.problem.array, given, found[0].angles)


def left_out(array: Array, given: Floats, kept: Floats) -> Floats:
    """Return the given angles that remain when each of those kept has claimed its nearest."""
    for angle in kept[: len(given)]:
        given = np.delete(given, separations(array, given, angle[None]).argmin(), axis=0)
    return given


def _contributions(search: Search, candidate: Candidate) -> NDArray[np.float64]:
    """Return the log likelihood that would be lost with each source, the others staying put."""

    def gain(vectors: NDArray[np.complex128]) -> float:
        seen = np.linalg.qr(vectors)[0].conj().T @ search.signal.eigen.factor
        return subspace.gain(np.linalg.eigvalsh(seen @ seen.conj().T), search.signal.noise).sum()

    vectors = candidate.vectors
    without = [gain(np.delete(vectors, index, axis=1)) for index in range(vectors.shape[1])]
    return search.problem.data.snapshots * (gain(vectors) - np.array(without)) / candidate.variance


def _is_leakage(search: Search, before: Candidate, after: Candidate) -> bool:
    """Tell whether a faint new source only nibbles at a residual that may not be noise."""
    powers = _contributions(search, after)
    faint = bool(powers.min() < LEAKAGE * powers.max())
    return faint and not search.signal.is_exact(after) and after.residual > before.residual / 2
