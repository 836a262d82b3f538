"""Fit the NumPyro model itself, from the search's candidates.

The subspace search is the quick case: point sources in white noise, built-in couplings with
Gaussian priors, and a measured misfit. For any other model it supplies the starts.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesdoa._arrays.angles import as_sites, from_sites
from bayesdoa._inference.density.laplace import laplace
from bayesdoa._inference.density.residual import residuals
from bayesdoa._inference.density.target import Target, make_target, point_at, run_at
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined.candidates import (
    HOPELESS,
    Candidate,
    Floats,
    Solution,
    log_evidence,
    ranked,
)
from bayesdoa._inference.refined.climb import Search
from bayesdoa._inference.refined.gaussian import GaussianTerms
from bayesdoa._inference.refined.rivals import log_odds
from bayesdoa._inference.refined.user_start import function_start
from bayesdoa._model.choice import Model
from bayesdoa._model.coupling import has_lags, term_sites
from bayesdoa._model.priors import SLOTS, is_plain, rivals, stated
from bayesdoa._model.source_model import correlation_site
from bayesdoa._util.errors import InputError

_OTHER_SLOTS = [slot for slot in SLOTS if slot != "coupling"]
_MISFIT_ROUNDS = 5


def outline(model: Model, candidate: Candidate) -> Solution:
    """Return as much of `solution` as a `Fit` shows: the powers, the noise, C and τ."""
    if candidate.refitted is not None:
        return candidate.refitted
    power, noise = candidate.source_covariance.diagonal().real, candidate.noise
    # τ is the residual's variance over the noise variance that the model would fit.
    misfit = model.misfit or max(candidate.variance / noise, 1.0)
    mixing = candidate.rival.matrix(candidate.terms).matrix
    return Solution(model, {"source_power": power, "noise_variance": noise}, mixing, misfit)


def solution(problem: Problem, model: Model, candidate: Candidate) -> Solution:
    """Return a candidate as the model's sites, with the closed forms for P and σ²."""
    if candidate.refitted is not None:
        return candidate.refitted
    found, coupling = outline(model, candidate), candidate.rival.coupling
    sites = {
        **as_sites(candidate.angles),
        **found.sites,
        "source_precision": 1 / found.sites["source_power"],
        "correlation": correlation_site(candidate.source_covariance),
        "noise_precision": 1 / candidate.noise,
        **term_sites(coupling, problem.array, candidate.terms[: candidate.rival.form.lags]),
    }
    if candidate.errors is not None and candidate.errors.size:
        sites["calibration_errors"] = candidate.errors
    plain = {slot: getattr(model.priors, slot) or SLOTS[slot].plain for slot in _OTHER_SLOTS}
    return found._replace(model=_with_parts(model, coupling=coupling, **plain), sites=sites)


def has_other_parts(model: Model) -> bool:
    """Tell whether the model's covariance has a form that the subspace search lacks."""
    return (
        callable(model.form)
        or not all(is_plain(model.priors, slot) for slot in _OTHER_SLOTS)
        or not all(map(has_lags, rivals(model.priors, "coupling")))
    )


def needs_refit(search: Search, model: Model, sources: int) -> bool:
    """Tell whether the model has anything that the search only approximated, or left out."""
    if not (stated(model.priors) or model.misfit or callable(model.form)):
        return False
    if not sources:
        return not is_plain(model.priors, "noise")
    others = stated(model.priors).keys() - {"direction", *SLOTS}
    exact = search.prior(sources).exact and all(rival.exact for rival in search.rivals.plain)
    return bool(others) or not exact or model.misfit is not None or has_other_parts(model)


class _Attempt(NamedTuple):
    """One settled model, and where its fit starts."""

    origin: Candidate
    model: Model
    target: Target
    point: Floats
    log_odds: float
    terms: GaussianTerms | None = None  # what stands in the target for the model's coupling


def refit(search: Search, model: Model, modes: list[list[Candidate]]) -> list[Candidate]:
    """Maximise each rival model from the promising modes, and score it by its Laplace evidence."""
    misfit = model.misfit or outline(model, modes[0][0]).misfit
    attempts = _attempts(search, model, modes)
    measures = model.misfit is None and has_other_parts(model)
    if (
        callable(model.form)
        and not run_at.eval_shape(attempts[0].target, attempts[0].point).observed
    ):
        if model.misfit not in (None, 1):
            raise InputError(
                "The misfit divides the log likelihood of bd.observe, which this model does not "
                "call. Leave the misfit out, or scale the likelihood in the function."
            )
        misfit, measures = 1.0, False
    for _ in range(_MISFIT_ROUNDS):
        fits = [_fit(search, attempt, misfit) for attempt in attempts]
        found, attempts = [pair[0] for pair in fits], [pair[1] for pair in fits]
        # Evidences compare at one τ only. The rival that fits best sets it.
        left = [c.refitted and c.refitted.residuals for c in found]
        measured = max(min((each.across.ratio for each in left if each), default=1.0), 1.0)
        if not measures or abs(math.log(measured / misfit)) < 0.05:
            break
        misfit = measured
    return ranked(found)


def _attempts(search: Search, model: Model, modes: list[list[Candidate]]) -> list[_Attempt]:
    """Pair each rival model with the candidates that it should start from."""
    problem, sources = search.problem, len(modes[0][0].angles)
    hopeful = [m for m in modes[:3] if log_evidence(m) >= log_evidence(modes[0]) - HOPELESS]
    if callable(model.form):
        target = make_target(problem, model, sources)
        starts = (solution(search.problem, Model("source"), mode[0]).sites for mode in hopeful)
        return [
            _Attempt(mode[0], model, target, function_start(target, sites), 0.0)
            for mode, sites in zip(hopeful, starts, strict=True)
        ]

    named = rivals(model.priors, "coupling") if sources else ()
    origins = [candidate for mode in hopeful for candidate in mode]
    if has_other_parts(model):  # A coupling that was hopeless alone may suit the other parts.
        others = [c for mode in modes for c in mode if all(c.rival is not o.rival for o in origins)]
        origins += {id(c.rival): c for c in ranked(others)[::-1]}.values()
    pairs = [(c, c.rival.coupling) for c in origins if not named or any(map(has_lags, named))]
    pairs += [(mode[0], own) for own in named if not has_lags(own) for mode in hopeful]
    odds = search.rivals.log_odds if all(map(has_lags, named)) else log_odds(named)
    # Where several Gaussian couplings compete, one form with their moments as data serves all.
    gaussian = {
        id(c.rival): c.rival for c, own in pairs if own is c.rival.coupling and c.rival.exact
    }
    size = max((len(rival.mean) for rival in gaussian.values()), default=0)

    attempts = []
    choices = [rivals(model.priors, slot) or (SLOTS[slot].plain,) for slot in _OTHER_SLOTS]
    for (origin, coupling), *parts in itertools.product(pairs, *choices):
        settled = _with_parts(
            model, coupling=coupling, **dict(zip(_OTHER_SLOTS, parts, strict=True))
        )
        sites, terms, fitted = solution(search.problem, model, origin).sites, None, settled
        if len(gaussian) > 1 and coupling is origin.rival.coupling and origin.rival.exact:
            terms = GaussianTerms.of(origin.rival, size)
            fitted = _with_parts(settled, coupling=terms)
            own = term_sites(coupling, problem.array, origin.terms)
            sites = {name: value for name, value in sites.items() if name not in own}
            sites |= terms.sites(origin.rival.latent(origin.terms))
        target = make_target(problem, fitted, sources)
        point = np.asarray(point_at(target, sites))
        attempts.append(
            _Attempt(origin, settled, target, point, odds.get(coupling.kind, 0.0), terms)
        )
    return attempts


def _fit(search: Search, attempt: _Attempt, misfit: float) -> tuple[Candidate, _Attempt]:
    """Return the candidate, and the attempt that would carry on from it."""
    origin, target = attempt.origin, attempt.target.tempered(misfit)
    gaussian = laplace(target, attempt.point)
    run = jax.device_get(run_at(target, gaussian.mode))
    sites, left = run.sites, None
    if attempt.terms is not None:
        terms = attempt.terms.at(sites)
        sites = sites | term_sites(origin.rival.coupling, search.problem.array, terms)
    if run.value is not None and has_other_parts(attempt.model):
        left = residuals(search.problem.data, run.value.covariance(), target.sources, gaussian)
    mixing = None if run.value is None else run.value.coupling
    evidence = gaussian.log_evidence + attempt.log_odds
    candidate = replace(
        origin,
        angles=from_sites(sites) if target.sources else origin.angles,
        spread=np.maximum(np.deg2rad(gaussian.direction_sd) ** 2, 1e-24),
        log_evidence=evidence if math.isfinite(evidence) else -math.inf,
        converged=gaussian.converged,
        refitted=Solution(attempt.model, sites, mixing, misfit, left),
    )
    return candidate, attempt._replace(point=gaussian.mode)


def _with_parts(model: Model, **parts: Any) -> Model:
    return replace(model, form="source", priors=replace(model.priors, **parts))
