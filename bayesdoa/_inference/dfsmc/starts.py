"""The couplings that DFSMC starts from, the most promising first.

The paper starts from no coupling. Where it is strong, the cells then settle on false sources
before c has moved; where noise is strong, the prior on ϑ shuts lags that have had no time to grow.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from bayesdoa._arrays.angles import Complexes, Floats
from bayesdoa._arrays.lags import lags_of, nearest_terms, toeplitz
from bayesdoa._arrays.line import ULA
from bayesdoa._data.eigen import POOR_MISFIT
from bayesdoa._inference.dfsmc.checks import unexplained
from bayesdoa._inference.narrowband import scans
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined.inference import likeliest
from bayesdoa._inference.refined.solution import solution_of
from bayesdoa._model.priors import Priors

_LAGS, _FEW_LAGS = 4, 2  # The more a linear estimate has, the more of the noise it fits.


def coupling_starts(problem: Problem, sources: int, lags: int) -> Iterator[Complexes]:
    """Yield Toeplitz terms: a linear estimate, none, a narrower estimate, and one at RARE's peaks.

    ``lags`` is how many the model has. Each start is worked out only when it is asked for.
    """
    array, sector, eigen = problem.array, problem.sector, problem.data.eigen
    none = np.zeros(lags_of(array).count, complex)
    if not lags or not 0 < sources <= min(problem.data.snapshots, array.sensors - 1):
        yield none
        return
    if not isinstance(array, ULA):  # Only a line has the linear estimate, so search for one.
        best = solution_of(likeliest(replace(problem, sources=sources), Priors()))
        yield nearest_terms(array, best.mixing) * (np.arange(len(none)) < lags)
        yield none
        return
    lags = min(lags, _LAGS)
    signal = problem.before_response(eigen.factor[:, :sources])
    subspace = np.linalg.qr(signal)[0]
    points, steering = problem.scan, problem.scan.steering

    def estimate(guesses: Iterable[Floats | None], band: int) -> list[Complexes]:
        """Return the terms that leave least of the signal, or the first that leave only noise."""
        best, least = [], np.inf
        for directions in (guess for guess in guesses if guess is not None):
            terms = scans.toeplitz_terms(array, directions, subspace, band)
            misfit = unexplained(problem, directions, toeplitz(array, terms)).misfit
            if misfit < least:
                best, least = [np.pad(terms, (0, len(none) - band))], misfit
            if misfit < POOR_MISFIT:
                break
        return best

    def quick_guesses() -> Iterator[Floats | None]:
        for sines in scans.shift_invariant(array, signal, sources):
            yield scans.into_sector(array, sines, sector)
        yield scans.peaks(points, scans.music(steering, subspace), sources)

    yield from estimate(quick_guesses(), lags)
    yield none
    if lags > _FEW_LAGS:
        yield from estimate(quick_guesses(), _FEW_LAGS)
    bands = (band for band in {lags, min(lags, _FEW_LAGS)} if sources + 2 * band < array.sensors)
    shares = (scans.rare(array, steering, subspace, band) for band in bands)
    yield from estimate((scans.peaks(points, share, sources) for share in shares), lags)
