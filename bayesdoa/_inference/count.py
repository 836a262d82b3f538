"""How many sources the data supports."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayesdoa._errors import MAX_SOURCES
from bayesdoa._inference import profile
from bayesdoa._inference.search import Candidate, Search, log_evidence
from bayesdoa._rank import DYNAMIC_RANGE, LEAKAGE, LEAST_RATIO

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
    best, faintest = search.run(count), DYNAMIC_RANGE * search.values[0]
    while count and _unexplained(search, best[0]):
        count -= 1
        faintest = search.values[count]
        search.explain(count, noise_from=count)
        best = search.run(count)

    latest = best
    for more in range(count + 1, most + 1):
        top = latest[0]
        angle, power = search.next_source(top, np.ones(more - 1, bool))
        if power <= max(faintest, LEAST_RATIO * search.noise):
            break
        gain = search.problem.data.snapshots * profile.gain(np.asarray(power), search.noise)
        if search.is_exact(top) and gain < 2 * _MARGIN * top.variance:
            break
        latest = search.run(more, [np.append(top.directions, angle)])
        earned = log_evidence(latest) > log_evidence(best) + _MARGIN * (more - count)
        if earned and not _is_leakage(search, best[0], latest[0]):
            best, count = latest, more
        elif more - count >= (_LOOK_AHEAD if search.missed(best[0]) > 0.1 else 1):
            break
    return best


def unsupported(search: Search, found: list[Candidate]) -> NDArray[np.float64]:
    """Return the directions, in radians, that the evidence is as high without."""
    given = found[0].directions
    certain = search.rank if search.noise_known else 0
    if len(given) <= certain:
        return given[:0]
    if not search.prior(len(given)).exchangeable:
        return given[_contributions(search, found[0]) < _MARGIN]
    while len(found[0].directions) > certain:
        rest = np.delete(found[0].directions, _contributions(search, found[0]).argmin())
        fewer = search.run(len(rest), [rest])
        if log_evidence(fewer) < log_evidence(found):
            break
        found = fewer
    for kept in found[0].directions:
        given = np.delete(given, np.abs(given - kept).argmin())
    return given


def _contributions(search: Search, candidate: Candidate) -> NDArray[np.float64]:
    """Return the log likelihood that would be lost with each source, the others staying put."""

    def gain(vectors: NDArray[np.complex128]) -> float:
        seen = np.linalg.qr(vectors)[0].conj().T @ search.factor
        return profile.gain(np.linalg.eigvalsh(seen @ seen.conj().T), search.noise).sum()

    vectors = candidate.vectors
    without = [gain(np.delete(vectors, index, axis=1)) for index in range(vectors.shape[1])]
    return search.problem.data.snapshots * (gain(vectors) - np.array(without)) / candidate.variance


def _unexplained(search: Search, candidate: Candidate) -> bool:
    """Tell whether the last signal eigenvector fits a direction no better than by chance.

    Channels of unequal noise make such eigenvectors, a few decibels above the rest.
    """
    sensors, sources = candidate.vectors.shape
    inside = np.linalg.qr(candidate.vectors)[0].conj().T @ search.eigenvectors[:, sources - 1]
    share = np.vdot(inside, inside).real
    by_chance = 2 * sensors * (1 - share) ** (sensors - sources) > 0.2
    low = search.values[sources - 1] < 4 * search.noise
    return search.fits_poorly(candidate) and bool(share < 0.3 or (low and by_chance))


def _is_leakage(search: Search, before: Candidate, after: Candidate) -> bool:
    """Tell whether a faint new source only nibbles at a residual that may not be noise."""
    powers = _contributions(search, after)
    faint = bool(powers.min() < LEAKAGE * powers.max())
    return faint and not search.is_exact(after) and after.residual > before.residual / 2
