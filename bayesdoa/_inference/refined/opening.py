"""The search's first move, which settles most recordings: every coupling, from MUSIC's peaks.

It is the same for any recording whose sources each have an eigenvalue, so many make it together.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from bayesdoa._arrays.base import pairing_gaps
from bayesdoa._inference.refined import scans, subspace
from bayesdoa._inference.refined.candidates import OUTRUN, Candidate, ranked
from bayesdoa._inference.refined.climb import Search, climb_each, same_doubt

_MANY_DIMENSIONS = 20  # A wrong coupling does not fit this many down to the noise by chance.
_CLEAR = 5.0  # times the residual, that the faintest source must be worth


def openings(searches: Sequence[Search]) -> list[list[Candidate]]:
    """Return each search's candidates for its rank, best first, or none if MUSIC is no guide.

    The searches have one calibration and model.
    """
    found: list[list[Candidate]] = [[] for _ in searches]
    alike = defaultdict(list)
    for index, search in enumerate(searches):
        if has_opening(search, rank := search.signal.rank):
            problem = search.problem
            alike[rank, problem.array, problem.sector, problem.sky].append(index)
    for (rank, *_), members in alike.items():
        problem, rivals = searches[members[0]].problem, searches[members[0]].rivals.every
        bases = np.array([searches[index].signal.basis(rank) for index in members])
        shares = scans.music(problem.through_response(problem.scan.steering), bases)
        starts, enough = scans.peaks_of_each(problem.scan, shares, rank)
        if not (members := np.array(members)[enough].tolist()):
            continue
        starts = starts[enough]
        each = starts[:, None].repeat(len(rivals), axis=1)
        ends = climb_each([searches[index] for index in members], each, rivals, OUTRUN)
        candidates = [ranked(list(end.values())) for end in ends]
        gaps = pairing_gaps(problem.array, np.array([c[0].angles for c in candidates]), starts)
        for index, start, own, gap in zip(members, starts, candidates, gaps, strict=True):
            if gap < 0.2 and same_doubt(problem, start, own[0].angles):
                found[index] = own
    return found


def has_opening(search: Search, sources: int) -> bool:
    """Tell whether the eigenvalues show just this many sources, with nothing known of where."""
    signal = search.signal
    is_shown = signal.noise_known and 0 < sources == signal.rank == signal.fitted_rank
    return is_shown and search.priors.direction is None and search.problem.bins is None


def leaves_no_coupling(search: Search, best: Candidate) -> bool:
    """Tell whether a fit is exact, and not because its coupling is free to fit anything."""
    is_tight = not best.rival.form.lags or best.free_dimensions > _MANY_DIMENSIONS
    return is_tight and search.signal.is_exact(best)


def settles(search: Search, best: Candidate) -> bool:
    """Tell whether only an ambiguity of the array could rival an opening's best candidate."""
    signal = search.signal
    faintest = subspace.gain(signal.eigen.values[signal.rank - 1], signal.noise)
    is_clear = signal.eigen.snapshots * faintest > _CLEAR * max(best.residual, best.variance)
    return bool(is_clear) and leaves_no_coupling(search, best)
