"""`refined` on a wide band: which model and which region to search, and the result."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from bayesdoa._arrays.angles import Floats, as_sites, azimuths
from bayesdoa._arrays.base import shape_of
from bayesdoa._arrays.lags import most_sources
from bayesdoa._arrays.positions import is_flat
from bayesdoa._data.eigen import POOR_MISFIT
from bayesdoa._inference.narrowband.stand_ins import azimuth_prior
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined.checks import doubt_warnings
from bayesdoa._inference.refined.inference import Inference, with_refit
from bayesdoa._inference.refined.solution import Solution, solution_of
from bayesdoa._inference.refined.summary import Summary
from bayesdoa._inference.refined.wiring import wiring_warnings
from bayesdoa._inference.search.likelihood import Mode, Start
from bayesdoa._inference.search.loop import WINDOW, search
from bayesdoa._inference.search.posterior import Posterior, Term
from bayesdoa._inference.search.prior import (
    PairPrior,
    SourcePrior,
    log_counts,
    only_count,
    pair_priors,
    without_impossible,
)
from bayesdoa._inference.wideband import faults
from bayesdoa._inference.wideband.faults import NOISE_FAULTS, Fault, usual_faults
from bayesdoa._inference.wideband.kernel import Kernel
from bayesdoa._inference.wideband.likelihood import Wideband
from bayesdoa._inference.wideband.spread import spread_of
from bayesdoa._inference.wideband.steady import Steady
from bayesdoa._inference.wideband.talkers import Talkers
from bayesdoa._model.choice import Model
from bayesdoa._model.priors import SLOTS, Priors, is_plain, optional_in, stated
from bayesdoa._results.fit import Fit
from bayesdoa._util.errors import MAX_TALKERS, InputError
from bayesdoa._util.findings import Finding, explanations
from bayesdoa._util.notices import Notice

RAISED_ODDS = 1.0  # that the sources are above a flat array, and not level with it
# Echoes, or a speed that is 2% off, shorten the delays as much as an elevation of this much does.
_LEVEL_WITHIN = math.radians(12)
_MISFIT_ROUNDS = 6
_FOR_TALKERS = {
    "count",
    "direction",
    "elevation",
    "gains",
    "environment",
}  # the priors that their model has
_NARROWBAND_ONLY = ("strongest_power", "relative_power", "misfit")


def fit_wideband(method: str, problem: Problem, model: Model) -> tuple[Fit, Summary]:
    """Search the model of talkers if the sound has onsets, and else that of steady signals."""
    bins, priors = problem.bins, model.priors
    assert bins is not None
    _check_served(priors)
    if callable(model.form) or not stated(priors).keys() <= _FOR_TALKERS:
        problem = replace(problem, bins=bins._replace(onsets=None))
    may_rise = problem.elevation is None and not callable(model.form)
    may_rise &= is_flat(problem.array.positions) and shape_of(problem.array).line is None
    problem, posterior = _best_region(problem, priors, may_rise)
    inference = _inference(problem, model, posterior)
    warnings = _fit_warnings(problem, priors, posterior)

    is_exact = azimuth_prior(priors.direction, problem.sources, problem.sector).is_exact
    if inference.count and (callable(model.form) or not is_exact or _has_own_priors(priors)):
        found = _refit(problem, model, inference.posterior.with_count(inference.count))
        inference = with_refit(inference, found)
    summary = Summary(problem, model, inference)
    fit = summary.result(method, warnings + doubt_warnings(summary))
    findings = (*_band_findings(problem), *fit._findings)
    return replace(fit, explanations=explanations(findings), _findings=findings), summary


def _has_own_priors(priors: Priors) -> bool:
    return bool(stated(priors).keys() - {"count", "direction", "environment", "separation"})


def _refit(problem: Problem, model: Model, terms: list[Term]) -> Posterior:
    """Fit the NumPyro model itself. Its many levels cannot be drawn blind, so the count stays."""
    from bayesdoa._inference.refined.own_model import search_function
    from bayesdoa._inference.refined.wide_traced import refit

    if not callable(model.form):
        return refit(problem, model, terms[0])
    return search_function(
        problem, model, [solution_of(terms[0]).sites], only_count(terms[0].count)
    )


def _best_region(problem: Problem, priors: Priors, may_rise: bool) -> tuple[Problem, Posterior]:
    """Weigh sources that are level with a flat array against ones above it."""
    lifted = replace(problem, elevation=(0.0, 90.0)) if may_rise else problem
    above, likelihood = _with_or_without_faults(lifted, priors)
    if not may_rise:
        return problem, above
    best = above.terms[0].mode
    flat = _likelihood(problem, priors, likelihood.kernel, likelihood.faults)
    start = Start(best.parts, azimuths(best.angles), best)
    if np.all(best.angles[:, 1] < _LEVEL_WITHIN):
        return problem, run_search(flat, priors, [start])
    if flat.fit(start, best.log_evidence + math.log(RAISED_ODDS) - WINDOW / 2) is None:
        return lifted, above
    level = run_search(flat, priors, [start])
    is_raised = above.log_evidence + math.log(RAISED_ODDS) > level.log_evidence
    return (lifted, above) if is_raised else (problem, level)


def _with_or_without_faults(problem: Problem, priors: Priors) -> tuple[Posterior, Wideband]:
    """Where no fault of the array makes the fit good, none may move a direction."""
    assert problem.bins is not None
    usual = usual_faults(problem.array, problem.bins.diffuse is not None)
    if problem.bins.onsets is not None:  # The talkers' noise is known from the quiet moments.
        likelihood = _likelihood(problem, priors, _kernel(problem), usual)
        return run_search(likelihood, priors, []), likelihood
    plain = _likelihood(problem, priors, _kernel(problem), NOISE_FAULTS)
    without = _at_own_misfit(plain, priors, [])
    full = _likelihood(problem, priors, _kernel(problem, plain.kernel.misfit), usual + NOISE_FAULTS)
    found = _at_own_misfit(full, priors, [without.terms[0].mode])
    return (found, full) if full.kernel.misfit < POOR_MISFIT else (without, plain)


def _at_own_misfit(likelihood: Wideband, priors: Priors, origins: list[Mode]) -> Posterior:
    """Search until τ suits the best mode. Evidences compare at one τ only."""
    kernel = likelihood.kernel
    for _ in range(_MISFIT_ROUNDS):
        found = run_search(likelihood, priors, [Start(m.parts, m.angles, m) for m in origins])
        origins = [found.terms[0].mode]
        misfit = kernel.measured_misfit(origins[0].state.levels)
        if abs(math.log(misfit / kernel.misfit)) < 0.4:
            break
        kernel.misfit = misfit
    return found


def run_search(likelihood: Wideband, priors: Priors, starts: list[Start]) -> Posterior:
    problem, points, own = likelihood.problem, likelihood.scan, likelihood.prior
    counts, pairs = without_impossible(_log_counts(problem, priors)), tuple[PairPrior, ...]()
    if isinstance(likelihood.kernel, Steady):
        pairs = pair_priors(priors, points, [_environment(priors)], own.pair_histogram(points))
    prior = SourcePrior(counts, points, own.log_shares(points), own.is_exchangeable, pairs)
    return Posterior.of(search(problem, likelihood, prior, starts), prior)


def _kernel(problem: Problem, misfit: float = 1.0) -> Kernel:
    assert problem.bins is not None
    return Steady(problem.bins, misfit) if problem.bins.onsets is None else Talkers(problem.bins)


def _fit_warnings(problem: Problem, priors: Priors, posterior: Posterior) -> list[Notice]:
    fit = posterior.terms[0].mode.state

    def weigh(other: Problem) -> float:
        kernel = _kernel(other, fit.kernel.misfit)
        noises = NOISE_FAULTS if isinstance(kernel, Steady) else ()
        found = run_search(_likelihood(other, priors, kernel, noises), priors, [])
        return found.log_evidence if found.terms[0].count else -math.inf

    return wiring_warnings(problem, fit.responses, posterior.log_evidence, weigh)


def _likelihood(
    problem: Problem, priors: Priors, kernel: Kernel, menu: tuple[Fault, ...]
) -> Wideband:
    prior = azimuth_prior(priors.direction, problem.sources, problem.sector)
    return Wideband(problem, kernel, menu, prior)


def _log_counts(problem: Problem, priors: Priors) -> Floats:
    assert problem.bins is not None
    sensors, is_steady = len(problem.bins.channels), problem.bins.onsets is None
    if problem.sources is None:
        return log_counts(priors, sensors - 1 if is_steady else MAX_TALKERS, [_environment(priors)])
    if is_steady and problem.sources > max(most_sources(problem.array), sensors - 1):
        raise InputError(
            f"Only talkers can outnumber {sensors} sensors, and these signals are fitted as steady "
            "ones. Ask for fewer sources, or leave the number out."
        )
    return only_count(problem.sources)


def _inference(problem: Problem, model: Model, posterior: Posterior) -> Inference:
    """Choose the count, and put each mode in the terms of the NumPyro model."""
    finished = cache(lambda mode: _finished(problem, mode, model))
    terms = [replace(term, mode=finished(term.mode)) for term in posterior.terms]
    posterior = replace(posterior, terms=terms)
    if problem.sources is not None:
        return Inference(posterior, problem.sources, None, posterior)
    chances = posterior.count_probabilities(_log_counts(problem, model.priors).shape[1] - 1)
    return Inference(posterior, int(chances.argmax()), chances, posterior)


def _finished(problem: Problem, mode: Mode, model: Model) -> Mode:
    array, bins, fit = problem.array, problem.bins, mode.state
    assert bins is not None
    delays = usual_faults(array, bins.diffuse is not None)[0]
    spread, sds, values = spread_of(fit, delays, model.misfit), dict(fit.sds), dict(fit.values)
    if spread.delay_sd is not None:
        sds[delays], values[delays] = np.array([spread.delay_sd]), np.zeros(array.sensors)
    sites = as_sites(fit.angles) | fit.kernel.sites(fit.levels)
    sites |= faults.as_sites(array, mode.count, values)
    mixing = None if bins.diffuse is not None else np.eye(array.sensors) + 0j
    findings = []
    for fault, x in fit.values.items():
        if fault.coupling is not None:
            mixing = faults.coupling_matrices(array, bins.scales[-1:], fault, x)[0]
        else:
            value = x if x.size else sites.get(fault.site, x)
            findings.append(faults.finding(array, bins, fault.site, value))
    if fit.kernel.measured_misfit(fit.levels) > POOR_MISFIT:
        text = "multipath or unknown errors leave more than noise would"
        findings.append(Finding("misfit", "noise", text))
    found = Solution(
        faults.as_parts(sds),
        sites,
        mixing,
        spread.misfit,
        None,
        spread.freedom,
        fit.converged,
        tuple(findings),
        environment=_environment(model.priors),
    )
    return replace(mode, sd=spread.sd, state=found)


def _band_findings(problem: Problem) -> Iterator[Finding]:
    """Say which model was used for sound, and which channels were not."""
    bins = problem.bins
    assert bins is not None
    if bins.onsets is not None:
        text = "talkers, found where sounds set in; a power is a share of those moments"
        yield Finding("talkers", "signals", text)
    elif bins.diffuse is not None:
        text = "steady, so all moments count alike; a power is a share of the band's"
        yield Finding("steady-sound", "signals", text)
    if bad := sorted({*range(problem.array.sensors)} - {*bins.channels.tolist()}):
        text = "channel {channels} hears nothing that the others do, and was left out"
        yield Finding("unused-channels", "channels", text, {"channels": ", ".join(map(str, bad))})


def _environment(priors: Priors) -> str:
    """A wide band does not weigh the environments. One sets the priors on count and separation."""
    return priors.environment if isinstance(priors.environment, str) else "ideal"


def _check_served(priors: Priors) -> None:
    unserved = stated(priors).keys() & {"correlation", "offset"}
    for name in sorted(unserved if is_plain(priors, "source") else unserved | {"source"}):
        raise InputError(
            f"A wide band's sources are independent points, so it cannot serve a prior on {name}. "
            "Leave that out, write a model function, or choose a narrow band."
        )
    narrow = [name for name in _NARROWBAND_ONLY if name in stated(priors)]
    narrow += [slot for slot in SLOTS if optional_in(priors, slot)]
    narrow += ["steering_error"] * (not is_plain(priors, "steering_error"))
    for name in narrow + ["environment"] * isinstance(priors.environment, Mapping):
        raise InputError(
            f"This prior on {name} is for narrowband data. Leave it out, or choose a narrow band."
        )
