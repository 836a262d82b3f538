"""From the modes that the search found to the posterior over all counts.

A source that does not show has no peak to fit. So each mode stands for itself, and also for itself
with one or more *faint* sources, whose directions are summed over its gain map.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.scan import Scan, clipped
from bayesdoa._inference.search.likelihood import GainMap, Mode
from bayesdoa._inference.search.loop import WINDOW, Found
from bayesdoa._inference.search.moves import SHOWS
from bayesdoa._inference.search.prior import SourcePrior
from bayesdoa._util.errors import InputError

NEAR = 0.5  # beamwidths. A source within this of another's place is that source.
# Draws that stand for a faint source's density, and for finding its peak. They are prime.
_POINTS, _FEW_POINTS, _STRIDE = 97, 41, 37


@dataclass(frozen=True, eq=False)
class Term:
    """One term of the posterior: a mode, with some number of faint sources beside its own."""

    mode: Mode
    log_weight: float
    prior: SourcePrior
    log_environments: Floats  # the log probability of each, given this term
    faint: int = 0
    log_factor: float = 0.0  # the log of its evidence over that with one faint source fewer
    density: Floats | None = None  # a faint source's probability at each direction of the scan
    gains: GainMap | None = None

    @property
    def count(self) -> int:
        return self.mode.count + self.faint

    @property
    def scan(self) -> Scan:
        return self.prior.scan

    def weighted(self, log_weight: float) -> Term:
        return replace(self, log_weight=log_weight)

    @cached_property
    def angles(self) -> Floats:
        """The likeliest angles."""
        return self._placed(np.array([self._peaks]))[0] if self.faint else self.mode.angles

    @property
    def faint_powers(self) -> Floats:
        """The mean power of each faint source, at its likeliest place."""
        assert self.gains is not None
        return self.gains.power[self._peaks]

    @cached_property
    def _peaks(self) -> list[int]:
        """Put each faint source where most of the density that is left lies nearby."""
        some, chosen = self._points(1, _FEW_POINTS)[:, 0], []
        steps = self.scan.in_beams[some, None] - self.scan.in_beams[some]
        nearness = np.maximum(1 - 2 * np.sqrt(np.vecdot(steps, steps)), 0)
        left = np.ones(len(some))
        for _ in range(self.faint):
            at = (nearness @ left).argmax()
            chosen.append(some[at])
            left = left * (1 - nearness[at]) ** 4 + 1e-6
        return chosen

    @cached_property
    def probability_near(self) -> float:
        """The probability of this term, with each of its faint sources near its likeliest place."""
        if self.density is None:
            return math.exp(self.log_weight)
        is_near = self.scan.separations(self.angles[self.mode.count :]) < NEAR
        return math.exp(self.log_weight) * float(np.prod(is_near @ self.density))

    def gaussians(self) -> tuple[Floats, Floats]:
        """Return the means and standard deviations of equally likely Gaussians that make it up."""
        if not self.faint:
            return self.mode.angles[None], self.mode.sd[None]
        assert self.gains is not None
        points = self._points(self.faint, _POINTS)
        # How far a faint source pushes the others is as uncertain as its power.
        own = np.hypot(self.mode.sd, self.gains.shifts[points].sum(axis=1) / 2)
        return self._placed(points), np.concatenate([own, self.scan.widths[points]], axis=1)

    def _points(self, sources: int, count: int) -> np.ndarray:
        """Return evenly spread draws of some faint sources, as indices into the scan."""
        assert self.density is not None
        levels = (np.arange(count) + 0.5) / count
        draws = np.searchsorted(self.density.cumsum(), levels).clip(max=len(self.density) - 1)
        # Each source takes the same draws in another order, as on a lattice.
        strides = np.array([pow(_STRIDE, source, count) for source in range(sources)])
        return draws[(np.arange(count)[:, None] * strides + np.arange(sources)) % count]

    def _placed(self, points: np.ndarray) -> Floats:
        assert self.gains is not None
        own = self.mode.angles + self.gains.shifts[points].sum(axis=1)
        inside = clipped(own.reshape(-1, *own.shape[2:]), self.scan.sector, self.scan.elevation)
        return np.concatenate([inside.reshape(own.shape), self.scan.angles[points]], axis=1)


@dataclass(frozen=True)
class Posterior:
    """The terms, with weights that sum to 1."""

    terms: list[Term]
    log_evidence: float

    @staticmethod
    def of(found: list[Found], prior: SourcePrior) -> Posterior:
        terms = [term for each in found for term in _terms(each, prior)]
        terms = [term for term in terms if term.log_weight > -math.inf]
        if not terms:
            raise InputError("No fit has a finite density. Check the priors' parameters.")
        terms.sort(key=lambda term: -term.log_weight)
        total = float(np.logaddexp.reduce([term.log_weight for term in terms]))
        return Posterior([t.weighted(t.log_weight - total) for t in terms], total)

    def count_probabilities(self, most: int) -> Floats:
        counts, weights = zip(*((t.count, math.exp(t.log_weight)) for t in self.terms), strict=True)
        return np.bincount(counts, weights, most + 1).astype(float)

    def with_count(self, count: int) -> list[Term]:
        """Return the terms of one count that have weight, the likeliest first."""
        terms = [term for term in self.terms if term.count == count]
        return [term for term in terms if term.log_weight > terms[0].log_weight - WINDOW]


def _terms(found: Found, prior: SourcePrior) -> list[Term]:
    mode, evidence = found.mode, found.log_evidence
    pairs = prior.log_pairs(mode.angles)
    log_weights = mode.log_environments + prior.log_count(mode.count) + pairs
    weight, terms = np.logaddexp.reduce(log_weights), list[Term]()
    if weight > -math.inf:
        terms.append(Term(mode, evidence + weight, prior, log_weights - weight))
    gains = found.gains
    if gains is None or mode.count == prior.most:
        return terms
    # Where a source would show, the fitted modes have it already.
    log_factor = np.where(gains.gain < SHOWS, gains.log_factor, -np.inf) + prior.log_shares
    # These are environments × directions. Each environment has its own total over the directions.
    factors = np.exp(log_factor + prior.log_pairs_with(mode.angles) - pairs[:, None])
    if not factors.any():
        return terms
    log_totals = np.log(factors.sum(axis=1) + 1e-300)
    for faint in range(1, prior.most - mode.count + 1):
        log_weights = mode.log_environments + prior.log_count(mode.count, faint) + pairs
        log_weights = log_weights + faint * log_totals
        weight = np.logaddexp.reduce(log_weights)
        if weight == -math.inf:
            continue
        if terms and evidence + weight < max(t.log_weight for t in terms) - WINDOW and faint > 1:
            break
        log_shares = log_weights - weight
        density = np.exp(log_shares - log_totals) @ (factors + 0 * log_shares[:, None])
        factor = math.log((mode.count + faint) / faint) - np.logaddexp.reduce(
            log_shares - log_totals
        )
        terms.append(
            Term(mode, evidence + weight, prior, log_shares, faint, factor, density, gains)
        )
    return terms
