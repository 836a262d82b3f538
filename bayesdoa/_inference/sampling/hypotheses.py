"""The models that SMC weighs against each other, with their prior probabilities.

Every rival that the user named is one. A slot that was left open may hold any of dozens of parts,
which are too many to run. It gets those that have weight in the search of `refined`.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats, from_sites
from bayesdoa._inference.narrowband.couplings import couplings_for
from bayesdoa._inference.narrowband.fitted import Fitted
from bayesdoa._inference.narrowband.menu import CORRELATION_ODDS
from bayesdoa._inference.narrowband.stated import log_rival_odds
from bayesdoa._inference.refined.solution import solution_of
from bayesdoa._inference.refined.summary import Summary
from bayesdoa._inference.search.posterior import Term
from bayesdoa._model.choice import Model
from bayesdoa._model.describe import describe
from bayesdoa._model.priors import SLOTS, rivals, stated
from bayesdoa._util.deferred import dist

_LEAST_WEIGHT, _MOST_OPEN = 0.1, 3  # of the choices for the open slots


class Hypothesis(NamedTuple):
    """A model with one part in each slot."""

    model: Model
    log_prior: float


@dataclass(frozen=True)
class Hypotheses:
    """Those of one search."""

    summary: Summary

    def with_count(self, count: int) -> Iterator[Hypothesis]:
        """Yield the hypotheses that have this many sources."""
        model = self.summary.model
        if callable(model.form):
            yield Hypothesis(model, 0.0)
            return
        choices = [self._open(count), *self._named(), self._correlations(count)]
        for chosen in itertools.product(*choices):
            fields = {name: value for own, _ in chosen for name, value in own.items()}
            priors = replace(model.priors, count=None, **fields)
            log_prior = sum(log_prior for _, log_prior in chosen)
            yield Hypothesis(replace(model, form="source", priors=priors), log_prior)

    def log_favours(self, sites: dict[str, Any]) -> Floats:
        """Return what the default priors on close pairs and on alike powers add to each draw.

        The NumPyro model lacks those two, since they are no product over the sources.
        """
        term, draws = self._terms[0], len(next(iter(sites.values())))
        if callable(self.summary.model.form) or "direction" not in sites:
            return np.zeros(draws)
        favours = np.array([term.prior.log_pairs(angles) for angles in from_sites(sites)])
        if isinstance(fitted := term.mode.state, Fitted):
            favours += [fitted.menu.powers.log_alike(x) for x in np.log(sites["source_power"])]
        return favours

    @property
    def _terms(self) -> list[Term]:
        return self.summary.inference.weighed.terms

    def _named(self) -> Iterator[list[tuple[dict[str, Any], float]]]:
        problem, priors = self.summary.problem, self.summary.model.priors
        for slot in SLOTS.keys() & stated(priors).keys():
            named = rivals(priors, slot)
            if slot == "coupling" and problem.bins is None:
                named = couplings_for(problem, named)
            odds = log_rival_odds(slot, named)
            yield [({slot: part}, odds[part.kind]) for part in named]

    def _open(self, count: int) -> list[tuple[dict[str, Any], float]]:
        model = self.summary.model
        named = SLOTS.keys() & stated(model.priors).keys()
        slots = SLOTS.keys() - named
        if not isinstance(self._terms[0].mode.state, Fitted):  # A wide band has its best fit's.
            return [({slot: self.summary.solution.parts[slot] for slot in slots}, 0.0)]
        if named or model.misfit:  # A model that states its parts has no other fault.
            slots &= {"coupling"}
        weights: dict[str, float] = defaultdict(float)
        found: dict[str, tuple[dict[str, Any], float]] = {}
        for term in self._terms:
            fitted = term.mode.state
            if fitted.menu.with_effect(term.mode.parts, count) != term.mode.parts and count:
                continue
            # With no source, only the faults of the noise have an effect.
            acting = slots if count else slots & {"noise"}
            parts = {slot: solution_of(term).parts[slot] for slot in sorted(acting)}
            weights[key := describe(tuple(parts.values()))] += math.exp(term.log_weight)
            found.setdefault(key, (parts, _log_prior(term, count, acting)))
        ranked = sorted(weights, key=lambda key: -weights[key])[:_MOST_OPEN]
        kept = [found[key] for key in ranked if weights[key] > _LEAST_WEIGHT * weights[ranked[0]]]
        plain = {slot: SLOTS[slot].plain for slot in SLOTS.keys() - named}
        return [(plain | parts, log_prior) for parts, log_prior in kept or [({}, 0.0)]]

    def _correlations(self, count: int) -> list[tuple[dict[str, Any], float]]:
        """By default the sources may be independent or not."""
        problem, is_stated = self.summary.problem, self.summary.model.priors.correlation is not None
        if count < 2 or is_stated or problem.bins is not None:
            return [({}, 0.0)]
        log_total = math.log1p(CORRELATION_ODDS)
        independent = {"correlation": dist.Delta(0.0)}, -log_total
        if count >= problem.array.sensors:
            return [independent]
        return [independent, ({}, math.log(CORRELATION_ODDS) - log_total)]


def _log_prior(term: Term, count: int, slots: set[str]) -> float:
    """Return the log prior of a term's parts. The size at which one is run stands for all sizes."""
    fitted: Fitted = term.mode.state
    log_prior = fitted.menu.log_prior_in(term.mode.parts, count, slots)
    for part, setting in fitted.fit.settings.items():
        if part in fitted.menu.optional and part.slot in slots:
            sized, log_odds = fitted.fit.evidence_for(part), part.prior(count).log_odds
            log_prior += sized.log_total - sized.log_factors[setting.size]
            log_prior -= np.logaddexp.reduce(log_odds.ravel())
    return float(log_prior)
