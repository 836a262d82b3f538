"""From the posterior to a `Fit`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial
from statistics import fmean
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats, as_sites
from bayesdoa._arrays.base import shape_of
from bayesdoa._inference.narrowband.fitted import Fitted
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined.inference import Inference
from bayesdoa._inference.refined.solution import Solution, solution_of
from bayesdoa._inference.search.answers import Answer, Places, answers
from bayesdoa._inference.search.posterior import Term
from bayesdoa._model.choice import Model
from bayesdoa._model.interactions import Separation
from bayesdoa._model.priors import SLOTS, optional_in, rivals, stated
from bayesdoa._results.alternatives import Alternative
from bayesdoa._results.fit import Fit
from bayesdoa._results.mixture import Mixture, density_spectrum
from bayesdoa._util.findings import explanations
from bayesdoa._util.notices import Notice
from bayesdoa._util.precision import double_precision

_PLAINER = 2.0  # nats. A fault is named only if it leads the same answer without it by this much.
_SAME_SOURCE = 0.75  # beamwidths
_MOSTLY_NEAR = 0.4  # the most probability that an interval leaves to other sources
LEAST_LISTED = 0.02  # the probability from which another answer is listed


@dataclass(eq=False)
class Summary:
    """The likeliest answer with the reported count, and what the whole posterior says of it."""

    problem: Problem
    model: Model
    inference: Inference

    def __post_init__(self) -> None:
        self.terms = self.inference.posterior.with_count(self.inference.count)
        self.weights = np.exp([term.log_weight - self.terms[0].log_weight for term in self.terms])
        self.weights /= self.weights.sum()
        self.answers = answers(self.problem.array, self.terms)
        self.angles = self.answers[0].angles()
        self.places = Places(self.problem.array, self.angles)
        self.solutions = {term: solution_of(term) for term in self.terms}
        # The powers, the coupling and the words are those of one actual fit.
        self.best = max(self.answers[0].terms, key=self._standing)
        self.solution = self.solutions[self.best]

    def _standing(self, term: Term) -> float:
        return term.log_weight - _PLAINER * len(
            {each.topic for each in self.solutions[term].findings}
        )

    @cached_property
    def presence(self) -> Floats:
        """The probability that there is a source near each reported direction."""
        return self.places.presence(self.inference.posterior.terms)

    @cached_property
    def _pooled(self) -> tuple[list[Mixture], Floats]:
        """The marginal of each angle over the count's terms, and each component's distance."""
        columns = []
        for term, weight in zip(self.terms, self.weights, strict=True):
            offsets, sds, distances = self.places.gaussians(term)
            each, freedom = np.ones(len(offsets)), self.solutions[term].freedom
            columns.append((weight / len(each) * each, offsets, sds, freedom * each, distances))
        weights, offsets, sds, freedoms, distances = map(np.concatenate, zip(*columns, strict=True))
        shape = (len(weights), len(self.angles), self.angles.ndim)
        offsets, sds = np.rad2deg(offsets).reshape(shape), np.rad2deg(sds).reshape(shape)
        axes = range(shape[2])
        return [Mixture(weights, offsets[..., i], sds[..., i], freedoms) for i in axes], distances

    @cached_property
    def mixtures(self) -> list[Mixture]:
        """The distributions of the azimuths, and of any elevations, of the reported sources.

        Where the count is estimated, a mode that has its source elsewhere holds another source,
        and lowers this one's probability. It widens the interval only if such modes are as likely
        as not. Where the count is given, the source is sure to be somewhere, so all modes count.
        """
        mixtures, distances = self._pooled
        is_far = distances > _SAME_SOURCE
        is_far &= mixtures[0].weights @ is_far < _MOSTLY_NEAR
        if self.problem.sources is not None or not is_far.any():
            return mixtures
        return [each.without(is_far) for each in mixtures]

    @cached_property
    def sds_in_beams(self) -> Floats:
        """Each source's spread in azimuth, in beamwidths."""
        return np.deg2rad(_spread(self.mixtures[0])) / shape_of(self.problem.array).beamwidth

    def result(self, method: str, warnings: list[Notice]) -> Fit:
        problem, model, found, count = self.problem, self.model, self.solution, len(self.angles)
        centre, (around, *upward) = as_sites(self.angles), self.mixtures
        power = found.sites.get("source_power", np.zeros(0))
        noise = found.sites.get("noise_variance")
        order = self.places.pair_term(self.best).partners[0]
        shares = {} if callable(model.form) else self._shares()
        couplings = shares.pop("coupling", None)
        couplings = couplings if count and found.mixing is not None else None
        posterior = partial(_posterior, problem, model, found, count)
        return problem.result(
            method,
            centre["direction"],
            direction_sd=_spread(around),
            elevations=centre.get("elevation"),
            elevation_sd=_spread(upward[0]) if upward else None,
            powers=power[order] if power.shape == (count,) else None,
            noise_variance=None if noise is None else fmean(np.ravel(noise)),
            coupling=found.mixing if couplings else None,
            coupling_kind=found.parts["coupling"].kind if couplings else None,
            coupling_weights=couplings,
            misfit=found.misfit,
            explanations=explanations(found.findings),
            converged=found.converged,
            warnings=warnings,
            diagnostics={f"{slot}_weights": own for slot, own in shares.items()}
            | self._environment(),
            spectrum=density_spectrum(problem.sector, centre["direction"], self._pooled[0][0]),
            count_probabilities=self.inference.counts,
            probabilities=self.presence,
            alternatives=self._alternatives(),
            log_evidence=self.inference.posterior.log_evidence,
            _findings=found.findings,
            _degrees_of_freedom=found.freedom,
            _mixture=around,
            _elevation_mixture=upward[0] if upward else None,
            # Few fits are asked for their draws. But a user's code may read values that change.
            _inferred=posterior() if _may_hold_code(model) else posterior,
        )

    def _environment(self) -> dict[str, dict[str, float]]:
        """Return each environment's posterior probability, where the search weighed them."""
        terms = self.inference.weighed.terms
        if callable(self.model.form) or not isinstance(fitted := terms[0].mode.state, Fitted):
            return {}
        shares = np.exp([term.log_weight + term.log_environments for term in terms]).sum(axis=0)
        return {
            "environment_weights": dict(
                zip(fitted.space.environments, shares.tolist(), strict=True)
            )
        }

    def _alternatives(self) -> list[Alternative]:
        others = [term for term in self.inference.posterior.terms if term.count != len(self.angles)]
        listed = self.answers[1:]
        if sum(math.exp(term.log_weight) for term in others) > LEAST_LISTED:
            least = math.log(LEAST_LISTED) - 2
            listed += answers(self.problem.array, [t for t in others if t.log_weight > least])
        listed.sort(key=lambda answer: -answer.probability)
        return [_alternative(answer) for answer in listed if answer.probability >= LEAST_LISTED]

    def _shares(self) -> dict[str, dict[str, float]]:
        """Return each kind's share of the evidence: for coupling, and for the parts asked for."""
        shares, priors = {}, self.model.priors
        for slot in SLOTS:
            kinds = {part.kind for part in rivals(priors, slot)}
            kinds |= {v.kind for p in optional_in(priors, slot) for v in SLOTS[slot].variants(p)}
            if slot == "coupling":
                kinds = kinds or {each.kind for each in self.problem.couplings()}
            if kinds:
                found = [self.solutions[term].parts[slot].kind for term in self.terms]
                shares[slot] = dict.fromkeys(sorted({*kinds, *found}), 0.0)
                for kind, weight in zip(found, self.weights.tolist(), strict=True):
                    shares[slot][kind] += weight
        return shares


def _may_hold_code(model: Model) -> bool:
    priors = stated(model.priors).values()
    return callable(model.form) or not all(isinstance(each, str | Separation) for each in priors)


def _alternative(answer: Answer) -> Alternative:
    sites, words = as_sites(answer.angles()), explanations(solution_of(answer.terms[0]).findings)
    return Alternative(sites["direction"], answer.probability, words, sites.get("elevation"))


def _spread(mixture: Mixture) -> Floats:
    """Return each source's root-mean-square distance from its estimate."""
    return np.sqrt(mixture.weights @ (mixture.offsets**2 + mixture.scales**2))


@double_precision
def _posterior(problem: Problem, model: Model, found: Solution, count: int) -> Any:
    from bayesdoa._inference.density.posterior import Posterior
    from bayesdoa._inference.density.target import make_target

    model = found.settled(model, problem)
    target = make_target(problem, model, count, found.misfit)
    return Posterior("laplace", model, target, problem.data, found.sites, problem.seed)
