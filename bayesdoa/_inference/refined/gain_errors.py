"""Errors in the channels' gains, fitted by the subspace search.

They are the commonest fault, and like coupling they only bend the wavefronts. Where they clearly
explain a poor fit, no other fault need be weighed, which would take several times as long.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from bayesdoa._inference.refined import faults
from bayesdoa._inference.refined.candidates import Candidate, ranked
from bayesdoa._inference.refined.climb import Search, Start, climb
from bayesdoa._inference.refined.faults import COUPLING_COST, FAULT_COST, FAULTS, SOURCE_COST
from bayesdoa._inference.refined.gaussian import gain_rival
from bayesdoa._inference.refined.refit import solution
from bayesdoa._inference.refined.starts import first, next_source
from bayesdoa._model.choice import Model
from bayesdoa._model.gains import TO_LOG
from bayesdoa._model.priors import stated

_MOST_MISSED = 0.1  # of the signal. A fit that misses more may have the wrong directions.
_GLANCE = 5  # iterations, in which a source that is really there shows itself
_DOUBT = 3.0  # of log evidence, by which the search and the full model may differ


def with_gain_errors(search: Search, opening: list[Candidate]) -> Candidate | None:
    """Return the opening's sources seen through unequal gains, if that is clearly the best fit."""
    problem, signal = search.problem, search.signal
    plain = next((each for each in opening if not each.rival.form.lags), None)
    if plain is None or stated(search.priors) or problem.uncertainty is not None:
        return None
    if (missed := signal.missed(plain)) > _MOST_MISSED:
        return None
    # The share that is missed is the errors' variance, less what lies along the sources.
    (sensors, sources), fault = plain.vectors.shape, FAULTS["gains"]
    variance = missed * sensors / (sensors - sources - 0.5)
    guess = math.sqrt(variance) / np.linalg.norm(TO_LOG * fault.unit)
    scales = fault.scales[np.abs(np.log(fault.scales / guess)).argsort()[:3]]
    rivals = {gain_rival(problem.array, *(scale * np.array(fault.unit))): scale for scale in scales}
    held = replace(search, signal=replace(signal, most_variance=signal.least_variance))
    best = ranked(climb(held, [Start(plain.angles, rival) for rival in rivals]))[0]
    measured = replace(best, variance=best.residual / best.free_dimensions)
    if not best.converged or signal.fits_poorly(measured):
        return None

    def standing(candidate: Candidate) -> float:
        """A misfit is a fault too: errors of each source's own."""
        has_fault = candidate is best or not signal.is_exact(candidate)
        costs = FAULT_COST * has_fault + COUPLING_COST * bool(candidate.rival.form.lags)
        return candidate.log_evidence - costs - SOURCE_COST * len(candidate.angles)

    if standing(best) < max(map(standing, opening)) - _DOUBT:
        return None
    if problem.sources is None and sources + 1 < sensors:
        added = np.concatenate(
            [plain.angles, next_source(search, plain, np.ones(sources, bool))[0]]
        )
        guesses = [added, *(start.angles for start in first(search, sources + 1))]
        more = climb(search, [Start(angles, plain.rival) for angles in guesses], iterations=_GLANCE)
        if standing(best) < max(map(standing, more)):
            return None

    found, scale = solution(search.problem, Model(), best), {"gains": float(rivals[best.rival])}
    sites = found.sites | {"gains": best.terms[:, None].view(float) / np.abs(TO_LOG)}
    refitted = found._replace(
        model=replace(found.model, priors=replace(found.model.priors, **faults.parts_for(scale))),
        sites=sites,
        freedom=faults.freedom(scale, sensors, sources),
        words=faults.in_words(scale, sites),
    )
    return replace(best, refitted=refitted)
