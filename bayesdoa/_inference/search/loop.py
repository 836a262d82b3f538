"""The search: expand the best mode, fit the moves that are predicted to gain, and repeat."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammainc

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import pairing_gaps
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.search.likelihood import GainMap, Likelihood, Mode, Move, Start
from bayesdoa._inference.search.moves import (
    SHOWS,
    additions,
    predicted_evidences,
    relocations,
    removals,
    replacements,
)
from bayesdoa._inference.search.prior import SourcePrior

WINDOW = 5.0  # nats. A mode this far behind the best has no weight that matters.
_EXPANDED = 2.0  # nats. Moves seldom gain so much that a mode further behind is worth expanding.
_ALLOWANCE = 12.0  # nats: about what a source or a part pays for its unknowns
# A gross fit is expanded only if its excess deviance is under this share of any expanded fit's.
_HEADWAY = 0.8
_LUCK = 7.0  # nats: about how much a bound allows for a residual that is small by chance
_SAME_PLACE = 0.1  # beamwidths
# Data that nothing fits could be searched for ever. These bound the rounds, and the fits in each.
_ROUNDS, _MOST_FITS, _FITS_A_SOURCE = 4, 50, 15


@dataclass(eq=False)
class Found:
    """A mode, and what the search has learnt of it."""

    mode: Mode
    log_priors: Floats  # of its count and its separations, in each environment
    # Its log likelihood over that of the best mode with fewer sources and no further parts.
    margin: float = math.inf
    allowance: float = 0.0  # how much further behind it may be, and still be expanded
    is_expanded: bool = False
    gains: GainMap | None = None

    @property
    def log_evidence(self) -> float:
        """The evidence of the share of its peak in which every source shows."""
        if self.margin > 10 * SHOWS:
            return self.mode.log_evidence
        share = gammainc(self.mode.angles.ndim / 2, max(self.margin - SHOWS, 0.0))
        return self.mode.log_evidence + (math.log(share) if share else -math.inf)

    @cached_property
    def log_prior(self) -> float:
        return self.mode.averaged(self.log_priors)

    @property
    def log_weight(self) -> float:
        return self.log_evidence + self.log_prior


def search(
    problem: Problem, likelihood: Likelihood, prior: SourcePrior, starts: Iterable[Start] = ()
) -> list[Found]:
    """Return the modes that have weight, the best first. ``starts`` add to the likelihood's own."""
    state = _Search(problem, likelihood, prior)
    for start in (*starts, *likelihood.starts()):
        state.visit(start)
    for _ in range(_ROUNDS if state.found else 0):
        most = state.fits + _MOST_FITS + _FITS_A_SOURCE * state.best().mode.count
        while state.fits < most and (chosen := state.next_to_expand()) is not None:
            state.expand(chosen)
        before = state.best()
        for start in likelihood.restarts(before.mode):
            # With fewer sources a start is behind, until it is given the component that it lacks.
            is_fewer = start.parent is None and len(start.angles) < before.mode.count
            state.visit(start, again=start.hints is not None, is_detour=is_fewer)
        is_spent = state.fits >= most and state.best() is before
        if is_spent or state.next_to_expand() is None:
            break
    return state.result()


class _Search:
    def __init__(self, problem: Problem, likelihood: Likelihood, prior: SourcePrior) -> None:
        self.problem, self.likelihood, self.prior = problem, likelihood, prior
        self.found: list[Found] = []
        self.visited: dict[Any, list[Floats]] = defaultdict(list)  # by hypothesis
        self.fits = 0

    def best(self) -> Found:
        return max(self.found, key=lambda each: each.log_weight)

    def top(self) -> float:
        return max((each.log_weight for each in self.found), default=-math.inf)

    def next_to_expand(self) -> Found | None:
        if self.likelihood.is_spent:
            return None
        least = self.top() - _EXPANDED
        expanded = (each.mode.excess_deviance for each in self.found if each.is_expanded)
        excess = min(expanded, default=math.inf)
        waiting = [
            each
            for each in self.found
            if not each.is_expanded and each.log_weight + each.allowance > least
            if not each.mode.is_gross or each.mode.excess_deviance < _HEADWAY * excess
        ]
        return max(waiting, key=lambda each: each.log_weight, default=None)

    def expand(self, parent: Found) -> None:
        """Fit each of a mode's moves that is predicted to come within the window."""
        mode, moves = parent.mode, list[Move]()
        parent.is_expanded = True
        parent.gains = self.likelihood.gain_map(mode)
        if parent.gains is not None:
            is_full = mode.count == self.prior.most
            moves += (replacements if is_full else additions)(mode, parent.gains, self.prior)
            moves += removals(mode, parent.gains)
        is_best = parent is self.best()
        if is_best and mode.count and self.likelihood.has_lookalikes:
            moves += relocations(mode, self.problem)
        moves += self.likelihood.changes(mode, is_best)
        self.try_moves(parent, moves)

    def try_moves(self, parent: Found, moves: list[Move]) -> None:
        """Fit the likeliest moves first, since a good fit lets the others be skipped."""
        mode = parent.mode
        hopes = predicted_evidences(mode, moves)
        likely = [
            min(hope, mode.log_evidence + move.bound.likely) if move.bound else hope
            for hope, move in zip(hopes, moves, strict=True)
        ]
        # An exact fit shows how much luck the data holds, which lowers the costlier moves' bounds.
        known, overstated = -math.inf, 0.0
        for index in np.argsort(likely)[::-1]:
            move, hope = moves[index], hopes[index]
            is_bounded = move.bound is not None and hope == mode.log_evidence + move.bound.most
            expected = hope - overstated * (is_bounded and hope < known)
            if expected + self.log_prior_after(parent, move) > self.top() - WINDOW:
                new = self.visit(move.start, is_detour=move.is_detour)
                if is_bounded and hope > known and new is not None and not new.excess_deviance:
                    known, overstated = hope, np.clip(hope - new.log_evidence - 1, 0, _LUCK)

    def log_prior_after(self, parent: Found, move: Move) -> float:
        if move.start.unmoved_parent is None:
            count = min(len(move.start.angles), self.prior.most)
            return parent.mode.averaged(self.prior.log_shown(count))
        if move.log_environments is None:
            return parent.log_prior
        return float(np.logaddexp.reduce(move.log_environments + parent.log_priors))

    def visit(self, start: Start, again: bool = False, is_detour: bool = False) -> Mode | None:
        """Fit from a start, unless its hypothesis has been tried there."""
        count, places = len(start.angles), self.visited[start.parts, len(start.angles)]
        again = again or not self.likelihood.is_told_by_place
        if count > self.prior.most or (not again and self.is_among(start.angles, places)):
            return None
        if self.likelihood.is_spent and self.found:
            return None
        places.append(start.angles)
        self.fits += 1
        allowance = math.inf if is_detour else self.allowance(start)
        behind = max(WINDOW, _EXPANDED + allowance)
        least = self.top() - behind - self.prior.log_shown(count).max()
        if (mode := self.likelihood.fit(start, least)) is not None:
            self.visited[mode.parts, mode.count].append(mode.angles)
            allowance = allowance if is_detour else min(allowance, mode.excess_deviance)
            allowance = 0.0 if mode.is_gross else allowance
            log_priors = self.prior.log_shown(count) + self.prior.log_pairs(mode.angles)
            self.keep(Found(mode, log_priors, allowance=allowance))
        return mode

    def allowance(self, start: Start) -> float:
        """A part may be standing in for a source that is missing, and win because it came first.

        So a fit with more sources than the best is expanded from halfway between its parent and
        the best, or from a little behind, as long as its excess deviance would let it catch up.
        The first fit is expanded from any distance that this allows.
        """
        if not self.found:
            return math.inf
        best = self.best().mode
        if len(start.angles) <= best.count or best.is_settled:
            return 0.0
        lead = 0.0 if start.parent is None else best.log_evidence - start.parent.log_evidence
        return max(lead / 2, _ALLOWANCE)

    def is_among(self, angles: Floats, places: list[Floats], beams: float = _SAME_PLACE) -> bool:
        if not places:
            return False
        return bool(pairing_gaps(self.problem.array, np.array(places), angles[None]).min() < beams)

    def keep(self, new: Found) -> None:
        """Add a mode to the list. Of two fits that ended on one peak, the better stays."""
        for old in self.found if self.likelihood.is_told_by_place else ():
            if old.mode.parts == new.mode.parts and self.is_same(old.mode, new.mode):
                if new.mode.log_evidence < old.mode.log_evidence + 1:
                    return
                self.found.remove(old)
                break
        for old in self.found:
            fewer, more = sorted((old, new), key=lambda each: each.mode.count)
            if fewer.mode.count < more.mode.count and fewer.mode.parts <= more.mode.parts:
                margin = more.mode.log_likelihood - fewer.mode.log_likelihood
                more.margin = min(more.margin, margin)
        self.found.append(new)

    def is_same(self, first: Mode, second: Mode) -> bool:
        return first.count == second.count and self.is_among(
            first.angles, [second.angles], 2 * _SAME_PLACE
        )

    def result(self) -> list[Found]:
        least = self.top() - WINDOW
        kept = [each for each in self.found if each.log_weight >= least]
        for each in kept:
            each.gains = each.gains or self.likelihood.gain_map(each.mode)
        return sorted(kept, key=lambda each: -each.log_weight)
