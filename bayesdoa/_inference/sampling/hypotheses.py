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
from functools import cached_property
from typing import Any, NamedTuple

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.narrowband.fitted import Fitted
from bayesdoa._inference.narrowband.resolve import log_candidate_priors
from bayesdoa._inference.refined.solution import (
    Solution,
    log_prior_beside_model,
    open_slots,
    solution_of,
    without_faults,
)
from bayesdoa._inference.refined.summary import Summary
from bayesdoa._inference.search.posterior import Term
from bayesdoa._inference.search.prior import log_counts, only_count
from bayesdoa._model.choice import Model
from bayesdoa._model.describe import describe
from bayesdoa._model.environment import ENVIRONMENTS, in_environment
from bayesdoa._model.priors import SLOTS, may_be_independent, prior_or_default, rivals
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

    @cached_property
    def log_counts(self) -> dict[str, Floats]:
        """The log prior of each count, in each environment."""
        inference, priors = self.summary.inference, self.summary.model.priors
        if inference.counts is None:
            return dict.fromkeys(ENVIRONMENTS, only_count(inference.count)[0])
        rows = log_counts(priors, len(inference.counts) - 1, ENVIRONMENTS)
        return dict(zip(ENVIRONMENTS, rows, strict=True))

    def with_count(self, count: int) -> Iterator[Hypothesis]:
        """Yield the hypotheses that have this many sources. Their priors include the count's."""
        problem, model = self.summary.problem, self.summary.model
        if callable(model.form):
            yield Hypothesis(model, self.log_counts["ideal"][count])
            return
        for found, log_open in self._open(count):
            log_open += self.log_counts[found.environment][count]
            settled = replace(found, sites={}).settled(model, problem)
            for chosen in itertools.product(*self._named(), self._correlations(count, found)):
                fields = {name: value for own, _ in chosen for name, value in own.items()}
                log_prior = log_open + sum(log_prior for _, log_prior in chosen)
                yield Hypothesis(
                    replace(settled, priors=replace(settled.priors, **fields)), log_prior
                )

    def _named(self) -> Iterator[list[tuple[dict[str, Any], float]]]:
        problem, priors = self.summary.problem, self.summary.model.priors
        for slot in SLOTS:
            if named := rivals(priors, slot):
                if slot == "coupling" and problem.bins is None:
                    named = problem.couplings(named)
                log_priors = log_candidate_priors(slot, named)
                yield [({slot: each}, log_priors[each.kind]) for each in named]

    def _open(self, count: int) -> list[tuple[Solution, float]]:
        """Return the likeliest choices of environment and of components for the open slots."""
        summary, inference = self.summary, self.summary.inference
        terms = (inference.exact or inference.weighed).terms
        if not isinstance(terms[0].mode.state, Fitted):  # A wide band has its best fit's.
            return [(summary.solution, -sum(p.log_total(count) for p in terms[0].prior.pairs))]
        slots = open_slots(summary.model.priors)
        # If the model itself was fitted and needed no fault, the stand-in's faults are not real.
        is_faultless = not isinstance(summary.best.mode.state, Fitted) and all(
            summary.solution.parts[slot] == SLOTS[slot].plain for slot in slots
        )
        acting = slots if count else slots & {"noise"}  # With no source, only noise has an effect.
        weights: dict[str, float] = defaultdict(float)
        choices: dict[str, tuple[Solution, float]] = {}
        for own in terms:
            term, found = without_faults(own, slots) if is_faultless else (own, solution_of(own))
            parts = {
                slot: found.parts[slot] if slot in acting else SLOTS[slot].plain for slot in SLOTS
            }
            key = describe((found.environment, *parts.values()))
            weights[key] += math.exp(term.log_weight)
            choices.setdefault(key, (replace(found, parts=parts), _log_prior(term, count, acting)))
        ranked = sorted(weights, key=lambda key: -weights[key])[:_MOST_OPEN]
        return [choices[key] for key in ranked if weights[key] > _LEAST_WEIGHT * weights[ranked[0]]]

    def _correlations(self, count: int, found: Solution) -> list[tuple[dict[str, Any], float]]:
        """By default the sources may be independent or not."""
        problem, priors = self.summary.problem, self.summary.model.priors
        if count < 2 or not may_be_independent(priors) or problem.bins is not None:
            return [({}, 0.0)]
        odds = in_environment(prior_or_default(priors, "correlation").odds, found.environment)
        independent = {"correlation": dist.Delta(0.0)}, -math.log1p(odds)
        if count >= problem.array.sensors or not odds:
            return [independent]
        return [independent, ({}, math.log(odds / (1 + odds)))]


def _log_prior(term: Term, count: int, slots: set[str]) -> float:
    """Return the log prior of a term's components. The size that is run stands for all sizes."""
    fit, index = term.mode.state.fit, term.log_environments.argmax()
    log_prior = log_prior_beside_model(term, count, slots)
    optional = term.mode.parts.intersection(term.mode.state.space.optional)
    for block, log_sizes in zip(fit.blocks, fit.log_sizes, strict=True):
        if block in optional and block.slot in slots:
            log_prior += log_sizes[index] - math.log(block.odds[index])
    return float(log_prior)
