"""A user's own priors or parts on a wide band, by autodiff from the default's fit."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

from bayesdoa._arrays.angles import from_sites
from bayesdoa._inference.density.laplace import laplace
from bayesdoa._inference.density.target import make_target, run_at
from bayesdoa._inference.narrowband.resolve import log_candidate_priors
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined.own_starts import at_medians
from bayesdoa._inference.refined.solution import Solution, solution_of
from bayesdoa._inference.search.likelihood import Mode
from bayesdoa._inference.search.posterior import Posterior, Term
from bayesdoa._inference.wideband.steady import residual_ratio
from bayesdoa._model.choice import Model
from bayesdoa._model.priors import SLOTS, rivals, stated
from bayesdoa._util.precision import double_precision

_MISFIT_ROUNDS = 4


@double_precision
def refit(problem: Problem, model: Model, term: Term) -> Posterior:
    """Fit each of the model's rivals from one term. They share a misfit, so that they compare."""
    origin = solution_of(term)
    is_own = bool(stated(model.priors).keys() & SLOTS.keys())
    rivals = list(_rivals(model, origin)) if is_own else [(origin, 0.0)]
    is_measured = model.misfit is None and "class_share" not in origin.sites
    least, misfit = 1.0 if is_own else origin.misfit, origin.misfit
    for _ in range(_MISFIT_ROUNDS):
        fits = [_fit(problem, model, replace(each, misfit=misfit)) for each, _ in rivals]
        wanted = max(min(ratio for _, ratio in fits), least)
        if not is_measured or abs(math.log(wanted / misfit)) < 0.05:
            break
        misfit = wanted
    weights = np.array([mode.log_evidence for mode, _ in fits]) + [odds for _, odds in rivals]
    total = float(np.logaddexp.reduce(weights))
    terms = [
        Term(fits[i][0], weights[i] - total, term.prior, np.zeros(1)) for i in np.argsort(-weights)
    ]
    return Posterior(
        terms,
        total + float(term.prior.log_count(term.count)[0] - term.prior.log_counts[0, term.count]),
    )


def _rivals(model: Model, origin: Solution) -> Iterator[tuple[Solution, float]]:
    """Yield each choice of the stated parts, with plain ones elsewhere, and its log prior."""
    named = {slot: rivals(model.priors, slot) or (SLOTS[slot].plain,) for slot in SLOTS}
    for chosen in itertools.product(*named.values()):
        parts = dict(zip(named, chosen, strict=True))
        log_prior = sum(log_candidate_priors(slot, named[slot])[parts[slot].kind] for slot in named)
        yield replace(origin, parts=parts, findings=()), log_prior


def _fit(problem: Problem, model: Model, origin: Solution) -> tuple[Mode, float]:
    """Return the mode, and its residual over what chance leaves."""
    bins, count = problem.bins, len(origin.sites["direction"])
    assert bins is not None
    target = make_target(problem, origin.settled(model, problem), count, origin.misfit)
    gaussian = laplace(target, at_medians(target, origin.sites))
    run, ratio, mixing = jax.device_get(run_at(target, gaussian.mode)), 1.0, None
    if run.value is not None:
        inverse, spent = (
            np.linalg.inv(run.value.covariance()),
            len(gaussian.mode) / len(bins.scales),
        )
        ratio, mixing = residual_ratio(bins, inverse, spent), run.value.coupling
    found = replace(origin, sites=run.sites, mixing=mixing, converged=gaussian.converged)
    found = replace(found, gaussian=(target, gaussian))
    angles = from_sites(run.sites)
    sd = np.deg2rad(gaussian.direction_sd).reshape(angles.shape).clip(1e-12, np.pi)
    return Mode(frozenset(), angles, sd, 0.0, gaussian.log_evidence, state=found), ratio
