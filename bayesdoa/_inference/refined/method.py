"""`refined`: one search for the modes of the source model, and a Gaussian about each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

from bayesdoa._arrays.lags import most_sources
from bayesdoa._inference.problem import Problem, SourceMethod
from bayesdoa._inference.refined.checks import fit_warnings, surplus_warning
from bayesdoa._inference.refined.inference import infer
from bayesdoa._inference.refined.summary import Summary
from bayesdoa._model.choice import Model, model_for
from bayesdoa._model.priors import Priors
from bayesdoa._results.fit import Fit
from bayesdoa._util.deferred import dist
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice


@dataclass(frozen=True, kw_only=True)
class Refined(SourceMethod):
    """Settings of `refined`, which has none: what it assumes is all in the model's priors."""

    name: ClassVar[str] = "refined"

    def _run(self, problem: Problem) -> Fit:
        return fit_with_summary(problem)[0]


def fit_with_summary(problem: Problem) -> tuple[Fit, Summary]:
    """Return the result of `refined`, and the modes behind it."""
    model = model_for(Refined.name, problem.model, ("source",))
    problem = _with_count_from_prior(problem, model.priors)
    if problem.bins is not None:
        from bayesdoa._inference.refined.wide import fit_wideband

        return fit_wideband(Refined.name, problem, model)
    summary = Summary(problem, model, infer(problem, model))
    return summary.result(Refined.name, fit_warnings(summary)), summary


def count_sources(problem: Problem) -> tuple[int, list[Notice]]:
    """Estimate the number of sources on the default source model, for a method on the grid."""
    inference = infer(problem, Model())
    return inference.count, surplus_warning(Summary(problem, Model(), inference))


def _with_count_from_prior(problem: Problem, priors: Priors) -> Problem:
    """A prior with one direction for each source says how many there are."""
    prior = priors.direction
    is_listed = (
        prior is not None and isinstance(prior, dist.Distribution) and len(prior.shape()) == 1
    )
    if priors.count is not None and (problem.sources is not None or is_listed):
        raise InputError(
            "The number of sources is given, so the prior on count would be ignored. Leave one of "
            "them out."
        )
    if problem.sources is not None or not is_listed:
        return problem
    assert isinstance(prior, dist.Distribution)
    if (count := prior.shape()[0]) > most_sources(problem.array):
        raise InputError(
            f"The prior on direction names {count} sources, too many for "
            f"{problem.array.sensors} sensors. Name fewer."
        )
    return replace(problem, sources=count)
