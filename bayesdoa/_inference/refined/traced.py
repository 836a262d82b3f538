"""The likelihood of the source model by autodiff, for a user's own priors and parts.

Each structure of model takes seconds to compile. So the NumPy search goes first, with stand-ins,
and this one starts from the modes that it found.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from bayesdoa._arrays.angles import Floats, from_sites
from bayesdoa._inference.density.flat import Evaluation
from bayesdoa._inference.density.laplace import Laplace, laplace
from bayesdoa._inference.density.residual import residuals
from bayesdoa._inference.density.target import Target, make_target, run_at
from bayesdoa._inference.narrowband.resolve import log_candidate_priors
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined.own_starts import at_medians
from bayesdoa._inference.refined.solution import (
    Solution,
    log_prior_beside_model,
    open_slots,
    solution_of,
    without_faults,
)
from bayesdoa._inference.residual import freedom
from bayesdoa._inference.search.likelihood import Likelihood, Mode, Start
from bayesdoa._inference.search.loop import search
from bayesdoa._inference.search.posterior import Posterior, Term
from bayesdoa._inference.search.prior import only_count
from bayesdoa._model.choice import Model
from bayesdoa._model.default_priors import with_distributions
from bayesdoa._model.describe import describe
from bayesdoa._model.environment import in_environment
from bayesdoa._model.priors import SLOTS, may_be_independent, prior_or_default, rivals
from bayesdoa._util.precision import double_precision

_ORIGINS, _BEHIND = 4, 3.0  # Up to this many modes are refitted, from this many nats behind.
_MISFIT_ROUNDS = 5


@double_precision
def refit(problem: Problem, model: Model, terms: list[Term], inexact: frozenset[str]) -> Posterior:
    """Search the model itself, from the terms that its stand-in has for one count."""
    origins = [term for term in terms if term.log_weight > terms[0].log_weight - _BEHIND]
    likelihood = Traced(problem, model, origins[:_ORIGINS], sorted(inexact & SLOTS.keys()))
    prior = replace(terms[0].prior, log_counts=only_count(terms[0].count), pairs=())
    for _ in range(_MISFIT_ROUNDS):
        posterior = Posterior.of(search(problem, likelihood, prior), prior)
        if not likelihood.remeasure([term.mode.state for term in posterior.terms]):
            break
    untempering = likelihood.untempering[posterior.terms[0].mode]
    return replace(posterior, log_evidence=posterior.log_evidence + untempering)


@dataclass(eq=False)
class _Choice:
    """The one part of a hypothesis here: a whole model."""

    target: Target | None = None


@dataclass(eq=False)
class _Attempt:
    """Where a fit begins, and where it last ended."""

    origin: Solution
    log_prior: float  # of the hypothesis, beyond the NumPyro model's own
    point: Floats | None = None


class Traced(Likelihood):
    """All its fits share one misfit, because evidences compare at one τ only."""

    def __init__(
        self, problem: Problem, model: Model, origins: list[Term], slots: list[str]
    ) -> None:
        """``slots`` had only stand-ins, so each of the user's rivals is put in them."""
        self.problem, self.model = problem, model
        self.misfit = model.misfit or solution_of(origins[0]).misfit
        self.untempering: dict[Mode, float] = {}  # what each would gain in log evidence at τ = 1
        self._named = {slot: rivals(model.priors, slot) for slot in slots}
        self._choices: dict[Any, _Choice] = {}
        pairs = [(term, solution_of(term)) for term in origins]
        free = open_slots(model.priors)
        if slots and all(any(block.slot in free for block in t.mode.parts) for t in origins):
            pairs.append(without_faults(origins[0], free))
        self._starts = [start for pair in pairs for start in self._from(*pair)]

    def starts(self) -> list[Start]:
        return self._starts

    def fit(self, start: Start, least: float) -> Mode | None:
        (choice,), attempt, count = start.parts, start.hints, len(start.angles)
        choice.target = choice.target or make_target(
            self.problem, attempt.origin.settled(self.model, self.problem), count
        )
        target = choice.target.tempered(self.misfit)
        if attempt.point is None:
            attempt.point = at_medians(target, attempt.origin.sites)
        gaussian = laplace(target, attempt.point)
        attempt.point = gaussian.mode
        if not math.isfinite(gaussian.log_evidence):
            return None

        run = jax.device_get(run_at(target, gaussian.mode))
        found = self._solution(attempt.origin, target, run, gaussian)
        angles = from_sites(found.sites) if count else start.angles
        sd = np.deg2rad(gaussian.direction_sd).reshape(angles.shape).clip(1e-12, np.pi)
        evidence = gaussian.log_evidence + attempt.log_prior
        evidence += self._log_independence(attempt.origin, run, gaussian)
        log_likelihood = float(run.log_density - run.log_rest)
        mode = Mode(start.parts, angles, sd, log_likelihood, evidence, state=found)
        self.untempering[mode] = self._untempering(log_likelihood, found)
        return mode

    def remeasure(self, found: list[Solution]) -> bool:
        """Set τ from the fit that leaves least, and tell whether that changed it."""
        ratios = [each.residuals.across.ratio for each in found if each.residuals is not None]
        if self.model.misfit is not None or not ratios:
            return False
        before, self.misfit = self.misfit, max(min(ratios), 1.0)
        return abs(math.log(self.misfit / before)) > 0.05

    def _from(self, term: Term, found: Solution) -> Iterator[Start]:
        kept = {slot: part for slot, part in found.parts.items() if slot not in self._named}
        findings = tuple(each for each in found.findings if each.topic not in self._named)
        log_kept = log_prior_beside_model(term, term.count, kept.keys())
        for places in itertools.product(*(range(len(named)) for named in self._named.values())):
            own, log_prior = {}, log_kept
            for (slot, named), place in zip(self._named.items(), places, strict=True):
                own[slot] = named[place]
                log_prior += log_candidate_priors(slot, named)[named[place].kind]
            key = describe(tuple(kept.values())), places, found.environment
            choice = self._choices.setdefault(key, _Choice())
            origin = replace(found, parts=kept | own, findings=findings)
            attempt = _Attempt(origin, log_prior)
            yield Start(frozenset([choice]), term.angles, hints=attempt)

    def _solution(
        self, origin: Solution, target: Target, run: Evaluation, gaussian: Laplace
    ) -> Solution:
        data, left, count = self.problem.data, residuals(target, run, gaussian), target.sources
        degrees = 1e6 if self.model.misfit else freedom(left, self.misfit, data, count)
        return replace(
            origin,
            sites=run.sites,
            mixing=run.value.coupling,
            misfit=self.misfit,
            residuals=left,
            freedom=min(degrees, origin.freedom) if origin.findings else degrees,
            converged=gaussian.converged,
            gaussian=(target, gaussian),
            tempered_by=origin.tempered_by if origin.findings else 1.0,
        )

    def _log_independence(self, origin: Solution, run: Evaluation, gaussian: Laplace) -> float:
        """Return the log evidence that the default adds, by allowing for independent sources.

        Their Bayes factor is the posterior's density at no correlation, over the prior's there
        (Savage and Dickey). So it takes no second model, which would have to be compiled.
        """
        if not may_be_independent(self.model.priors) or "correlation" not in run.places:
            return 0.0
        prior = prior_or_default(self.model.priors, "correlation")
        odds, slab = in_environment(prior.odds, origin.environment), with_distributions(prior.slab)
        place = run.places["correlation"]
        mean, covariance = gaussian.mode[place], gaussian.root[place] @ gaussian.root[place].T
        log_factor = -np.linalg.slogdet(covariance)[1] / 2
        log_factor -= mean @ np.linalg.solve(covariance, mean) / 2
        log_factor -= len(place) / 2 * math.log(2 * math.pi)
        log_factor -= float(slab.log_prob(np.zeros((len(place) // 2, 2))).sum())
        return float(np.logaddexp(log_factor, math.log(odds + 1e-300))) - math.log1p(odds)

    def _untempering(self, log_likelihood: float, found: Solution) -> float:
        """A τ that was only measured widens the intervals, and is no part of the model."""
        if self.model.misfit is not None:
            return 0.0
        sensors = self.problem.array.sensors
        determined = 0 if found.residuals is None else sensors**2 - found.residuals.whole.dimensions
        return (self.misfit - 1) * log_likelihood - determined / 2 * math.log(self.misfit)
