"""The moves that change a mode's sources: add, split, drop, merge and move."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bayesdoa._arrays.base import steering_at
from bayesdoa._arrays.peaks import energy
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.search.likelihood import GainMap, Mode, Move, Start
from bayesdoa._inference.search.prior import SourcePrior

# A source *shows* if it gains this much log likelihood. Only then does it have a peak that a
# Gaussian fits. Fainter ones are summed over the scan, so the level moves no weight between counts.
SHOWS = 3.0
_PEAKS = 3  # of the gain map, that are tried
_CLEAR, _APART = 10.0, 3.0  # nats, and beamwidths
_MOST_ALIKE = 24
_ALIKE = 0.75  # A direction with this share of a source's response is tried in its place.
_NEARLY_EXACT = 0.8  # A move that may gain this share of the excess deviance is taken at its bound.
_SOURCE_COST = 10.0  # about the most that a source which barely shows pays for its unknowns


def additions(mode: Mode, gains: GainMap, prior: SourcePrior) -> Iterator[Move]:
    """Add a source at each peak of the gain map. A peak beside a source splits that one in two."""
    # In a poor fit the gains are understated, so the best peak is tried however low it is.
    least = min(SHOWS, gains.gain.max()) if mode.excess_deviance else SHOWS
    if gains.gain.max() < least:
        return
    peaks = np.flatnonzero(prior.scan.is_peak(gains.gain) & (gains.gain >= least))
    peaks = peaks[np.argsort(-gains.gain[peaks])][:_PEAKS]
    log_factors = np.logaddexp.reduce(gains.log_factor + mode.log_environments[:, None])
    log_factors += prior.log_shares + 1  # A peak spans a few points of the scan.

    def adding(some: list[int]) -> Move:
        angles = [mode.angles + gains.shifts[some].sum(axis=0), prior.scan.angles[some]]
        gain, log_factor = gains.gain[some].sum(), log_factors[some].sum()
        return Move(Start(mode.parts, np.concatenate(angles), mode), gain, gain - log_factor)

    yield from (adding([at]) for at in peaks.tolist())
    # Clear peaks that are far from each other hardly compete, so they are also added all at once.
    apart: list[int] = []
    for at in peaks[log_factors[peaks] > _CLEAR]:
        if (prior.scan.separations(prior.scan.angles[apart])[:, at] > _APART).all():
            apart.append(at)
    if len(apart) > 1:
        yield adding(apart)


def removals(mode: Mode, gains: GainMap) -> Iterator[Move]:
    """Drop each source. If it was one of a pair, the other slides between them, and they merge."""
    for index, loss in enumerate(gains.losses):
        angles = np.delete(mode.angles, index, axis=0)
        yield Move(Start(mode.parts, angles, mode), -loss, -_SOURCE_COST)


def replacements(mode: Mode, gains: GainMap, prior: SourcePrior) -> Iterator[Move]:
    """Where no source can be added, move each one to where another is wanted most."""
    at = gains.gain.argmax()
    for index, loss in enumerate(
        gains.losses if gains.gain[at] > SHOWS or mode.excess_deviance else ()
    ):
        angles = mode.angles.copy()
        angles[index] = prior.scan.angles[at]
        yield Move(Start(mode.parts, angles, mode), gains.gain[at], loss)


def relocations(mode: Mode, problem: Problem) -> Iterator[Move]:
    """Move each source to wherever the array responds much alike."""
    points, own = problem.scan, steering_at(problem.array, mode.angles)[0]
    shares = np.abs(own.conj().T @ points.steering) ** 2 / energy(own)[:, None]
    is_alike = (shares > _ALIKE * points.energies) & (points.separations(mode.angles) > 0.5)
    if not is_alike.any():
        return
    for index, at in np.argwhere(is_alike & points.is_peak(shares / points.energies))[:_MOST_ALIKE]:
        angles = mode.angles.copy()
        angles[index] = points.angles[at]
        yield Move(Start(mode.parts, angles, mode))


def predicted_evidences(mode: Mode, moves: list[Move]) -> list[float]:
    """Return the most log evidence that each of a mode's moves can be expected to reach.

    A linearised fit understates a large gain, because it does not see the noise fall as the fit
    improves. So a move is credited with the mode's excess deviance, as far as it is among the best.
    """
    most = max((move.gain for move in moves), default=0.0)
    surplus = max((move.gain - move.cost for move in moves if move.gain > 0), default=0.0)
    excess, found = max(mode.excess_deviance, most + 2 * surplus), []
    for move in moves:
        share = min(1.5 * move.gain / most, 1) ** 2 if move.gain > 0 else 0.0
        credit = max(share * (excess - move.gain) - move.exact_cost, 0.0)
        added = move.gain - move.cost + credit
        if move.bound is not None:
            is_nearly_exact = move.bound.most > _NEARLY_EXACT * mode.excess_deviance
            added = move.bound.most if is_nearly_exact else min(added, move.bound.most)
        found.append(mode.log_evidence + added)
    return found
