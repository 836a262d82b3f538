"""`refined`: MAP and a Laplace approximation on the source model, averaged over couplings."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import ClassVar

import numpyro.distributions as dist

from bayesdoa._arrays.lags import most_sources
from bayesdoa._inference.problem import Problem, SourceMethod
from bayesdoa._inference.refined import refit
from bayesdoa._inference.refined.candidates import Candidate, group_modes
from bayesdoa._inference.refined.checks import fit_warnings, surplus_warning
from bayesdoa._inference.refined.climb import Search
from bayesdoa._inference.refined.escalation import conclude, leaves_faults_open
from bayesdoa._inference.refined.explanations import INDEPENDENT
from bayesdoa._inference.refined.opening import openings
from bayesdoa._inference.refined.summary import summarise
from bayesdoa._inference.wideband.method import fit_wideband
from bayesdoa._model.choice import Model, form_name, model_for
from bayesdoa._model.priors import Priors
from bayesdoa._results.fit import Fit
from bayesdoa._util.errors import InputError
from bayesdoa._util.precision import double_precision


@dataclass(frozen=True, kw_only=True)
class Refined(SourceMethod):
    """Settings of `refined`, which has none: what it assumes is all in the model's priors."""

    name: ClassVar[str] = "refined"

    def _run(self, problem: Problem) -> Fit:
        return self._runs([problem])[0]()

    def _runs(self, problems: Sequence[Problem]) -> list[Callable[[], Fit]]:
        @cache
        def begun() -> tuple[Model, list[Search], list[list[Candidate] | None]]:
            model = model_for(self.name, problems[0].model, ("source",))
            told = (_with_count_from_prior(each, model.priors) for each in problems)
            searches = [Search.of(each, model.priors) for each in told]
            # A lone recording makes its opening only if it turns out to need one.
            return model, searches, [*openings(searches)] if len(searches) > 1 else [None]

        @double_precision
        def run(index: int) -> Fit:
            model, searches, found = begun()
            return self._finish(model, searches[index], found[index])

        return [partial(run, index) for index in range(len(problems))]

    def _finish(self, model: Model, search: Search, opening: list[Candidate] | None) -> Fit:
        if (problem := search.problem).bins is not None:
            return fit_wideband(self.name, problem, model)
        conclusion = conclude(search, model, opening)
        search, best = conclusion.search, conclusion.found[0]
        modes, sources = group_modes(problem.array, conclusion.found), len(best.angles)
        is_final = best.refitted is not None and leaves_faults_open(model)
        if not is_final and refit.needs_refit(search, model, sources):
            if sources >= problem.array.sensors and not callable(model.form):
                correlation = model.priors.correlation or INDEPENDENT
                model = replace(model, priors=replace(model.priors, correlation=correlation))
            modes = group_modes(problem.array, refit.refit(search, model, modes))
        if not math.isfinite(modes[0][0].log_evidence):
            raise InputError("No fit has a finite density. Check the priors' parameters.")
        fit = summarise(self.name, search, model, modes[0])
        warnings = fit_warnings(conclusion, modes, fit)
        if callable(model.form) and not sources:
            warnings.append(
                f"With no source to start from, the model {form_name(model)} was not run."
            )
        return replace(fit, warnings=warnings) if warnings else fit


@double_precision
def count_sources(problem: Problem) -> tuple[int, list[str]]:
    """Estimate the number of sources on the default source model, for a method on the grid."""
    conclusion = conclude(Search.of(problem, Priors()), Model())
    return len(conclusion.found[0].angles), surplus_warning(conclusion)


def _with_count_from_prior(problem: Problem, priors: Priors) -> Problem:
    """A prior with one direction for each source says how many there are."""
    if problem.sources is not None or not isinstance(priors.direction, dist.Distribution):
        return problem
    if len(shape := priors.direction.shape()) != 1:
        return problem
    if shape[0] > most_sources(problem.array):
        raise InputError(
            f"The prior on direction names {shape[0]} sources, too many for "
            f"{problem.array.sensors} sensors. Name fewer."
        )
    return replace(problem, sources=shape[0])
