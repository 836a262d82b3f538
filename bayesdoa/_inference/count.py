"""How many sources the data supports."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from bayesdoa._errors import MAX_SOURCES
from bayesdoa._inference import profile
from bayesdoa._inference.search import Candidate, Search

# A source that has no eigenvalue of its own must raise the log evidence by this much.
_MARGIN = 3.0
# Of several coherent sources, the first few may not pay for themselves.
_LOOK_AHEAD = 3


def choose_count(search: Search) -> list[Candidate]:
    """Return the candidates for the number of sources that the evidence favours.

    Each eigenvalue above the noise stands for a source, unless no direction explains it.
    Further sources, coherent or faint, are added while they earn their place.
    """
    most = min(search.problem.array.sensors - 1, MAX_SOURCES)
    count = min(search.rank, most) if search.noise_known else 0
    best = search.run(count)
    while count and search.noise_known and _unexplained(search, best[0]):
        count -= 1
        search.set_rank(count)
        best = search.run(count)

    latest = best
    for more in range(count + 1, most + 1):
        top = latest[0]
        angle, power = search.next_source(top, np.ones(more - 1, bool))
        if search.noise_known and not search.fits_poorly(top, 1.0):
            gain = search.problem.data.snapshots * profile.gain(np.asarray(power), search.noise)
            if gain < 2 * _MARGIN * top.variance:
                break
        latest = search.run(more, [np.append(top.directions, angle)])
        if log_evidence(latest) > log_evidence(best) + _MARGIN * (more - count):
            best, count = latest, more
        elif more - count >= (_LOOK_AHEAD if _much_is_left(search, best[0]) else 1):
            break
    return best


def unsupported(search: Search, found: list[Candidate]) -> NDArray[np.float64]:
    """Return the directions, in radians, that the evidence is as high without."""
    given = found[0].directions
    if search.noise_known and len(given) <= search.rank and not _unexplained(search, found[0]):
        return given[:0]
    if not search.prior(len(given)).exchangeable:
        return given[_contributions(search, found[0]) < 2 * _MARGIN]
    while len(found[0].directions) > (search.rank if search.noise_known else 0):
        top = found[0]
        rest = np.delete(top.directions, _contributions(search, top).argmin())
        fewer = search.run(len(rest), [rest])
        if log_evidence(fewer) < log_evidence(found):
            break
        if len(found[0].directions) == len(given) and len(given) > 1 and not len(rest):
            break
        found = fewer
    doubted = list(given)
    for direction in found[0].directions:
        doubted.pop(int(np.abs(np.array(doubted) - direction).argmin()))
    return np.array(doubted)


def log_evidence(found: list[Candidate]) -> float:
    """Return the log evidence of all the candidates together."""
    return float(logsumexp([candidate.log_evidence for candidate in found]))


def _contributions(search: Search, candidate: Candidate) -> NDArray[np.float64]:
    """Return the log likelihood that would be lost with each source, the others staying put."""

    def gain(vectors: NDArray[np.complex128]) -> float:
        seen = np.linalg.qr(vectors)[0].conj().T @ search.factor
        return profile.gain(np.linalg.eigvalsh(seen @ seen.conj().T), search.noise).sum()

    vectors = candidate.vectors
    without = [gain(np.delete(vectors, index, axis=1)) for index in range(vectors.shape[1])]
    return search.problem.data.snapshots * (gain(vectors) - np.array(without)) / candidate.variance


def _unexplained(search: Search, candidate: Candidate) -> bool:
    """Tell whether the last signal eigenvector lies mostly off the sources' responses."""
    last = search.eigenvectors[:, len(candidate.directions) - 1]
    inside = np.linalg.qr(candidate.vectors)[0].conj().T @ last
    return search.fits_poorly(candidate, 1.0) and np.vdot(inside, inside).real < 0.3


def _much_is_left(search: Search, candidate: Candidate) -> bool:
    total = search.problem.data.snapshots * search.best_gain
    return candidate.residual > 0.02 * total
