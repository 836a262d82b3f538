"""Which searches a problem needs. Under the default model it is most often one."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import shares_places
from bayesdoa._arrays.lags import most_sources
from bayesdoa._inference.narrowband.likelihood import Narrowband
from bayesdoa._inference.narrowband.resolve import Resolved, resolve
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined.outside import waves_outside
from bayesdoa._inference.refined.solution import solution_of
from bayesdoa._inference.search.answers import answers
from bayesdoa._inference.search.likelihood import Start
from bayesdoa._inference.search.loop import search
from bayesdoa._inference.search.posterior import Posterior, Term
from bayesdoa._inference.search.prior import (
    SourcePrior,
    log_counts,
    only_count,
    pair_priors,
    without_impossible,
)
from bayesdoa._model.choice import Model
from bayesdoa._model.priors import Priors, is_plain, rivals
from bayesdoa._util.errors import MAX_SOURCES

_ORIGINS, _LIKELY = 3, 3.0  # A function starts from this many answers, up to so many nats behind.
_RULED_OUT = 0.05  # the probability below which the count that was given is taken to be too low
_MOST_A_SENSOR = 2  # sources that are weighed under a function, which may know more of its signals


@dataclass(frozen=True)
class Inference:
    """A posterior, and the count to report from it."""

    posterior: Posterior
    count: int
    counts: Floats | None  # each count's probability, unless the count was given
    weighed: Posterior  # as the NumPy search left it, with its faint sources
    signals: int = 0  # that the data holds at least, if more are known of than were fitted
    default: Inference | None = None  # the default model's, beside that of a user's function
    exact: Posterior | None = None  # the NumPy search of the model as stated, if τ was fixed


def infer(problem: Problem, model: Model) -> Inference:
    """Weigh the count and the faults. Then fit any model that needs autodiff, or is exact."""
    if callable(model.form):
        return _of_function(problem, model)
    priors, is_exact = model.priors, model.misfit is not None
    resolved = resolve(problem, priors, with_faults=not is_exact or problem.sources is None)
    if is_exact and problem.sources is not None:
        found = _as_stated(problem, model, [])
        inference = Inference(found, problem.sources, None, found, exact=found)
    else:
        inference = _weigh(problem, model, resolved)
        if is_exact:
            guess = inference.posterior.with_count(inference.count)[0].angles
            found = _as_stated(replace(problem, sources=inference.count), model, [guess])
            inference = replace(with_refit(inference, found), exact=found)

    if resolved.inexact:
        from bayesdoa._inference.refined.traced import refit

        terms = inference.posterior.with_count(inference.count)
        found = refit(replace(problem, sources=inference.count), model, terms, resolved.inexact)
        inference = with_refit(inference, found)
    # An eigenvalue is sure to be a signal only if the model has point sources in white noise.
    is_plain_in = {
        slot: is_plain(priors, slot) and (is_exact or rivals(priors, slot))
        for slot in ("noise", "source")
    }
    if all(is_plain_in.values()) and problem.data.eigen.shows_noise:
        inference = replace(inference, signals=problem.data.eigen.rank)
    return inference


def likeliest(problem: Problem, priors: Priors) -> Term:
    """Return the best single fit with coupling but no other fault, as a start for other work."""
    resolved = resolve(problem, priors, with_faults=False)
    return run_search(problem, resolved, counts_to_weigh(problem, resolved)).terms[0]


def run_search(
    problem: Problem,
    resolved: Resolved,
    counts: Floats,
    guesses: Iterable[Floats] = (),
    misfit: float | None = None,
) -> Posterior:
    """Search the narrowband likelihood. ``counts`` holds the log prior of each count."""
    counts, (priors, space, azimuths, _), points = (
        without_impossible(counts),
        resolved,
        problem.scan,
    )
    likelihood = Narrowband(problem, space, azimuths, counts.shape[1] - 1, misfit)
    pairs = pair_priors(priors, points, space.environments, azimuths.pair_histogram(points))
    prior = SourcePrior(counts, points, likelihood.log_shares, azimuths.is_exchangeable, pairs)
    starts = [Start(base, angles) for angles in guesses for base in space.bases]
    found = search(problem, likelihood, prior, starts)
    for each in found if likelihood.is_spent else ():  # A better mode may have been out of reach.
        each.mode.state.fit.converged = False
    return Posterior.of(found, prior)


def _of_function(problem: Problem, model: Model) -> Inference:
    """Search a user's function. It starts from the default model's modes, where that one serves."""
    from bayesdoa._inference.refined.own_model import can_be_silent, search_function

    given, default, origins = problem.sources, None, []
    if not shares_places(problem.array):
        served = None if given is None else min(given, _most(problem))
        default = infer(replace(problem, sources=served), Model("source", model.priors))
        terms = default.posterior.with_count(default.count)[:1] + default.posterior.terms
        likely = [term for term in terms if term.log_weight > terms[0].log_weight - _LIKELY]
        origins = [solution_of(each.terms[0]).sites for each in answers(problem.array, likely)]
    most = min(_MOST_A_SENSOR * problem.array.sensors, MAX_SOURCES)
    counts = log_counts(model.priors, most, ["ideal"]) if given is None else only_count(given)
    if default is not None and not default.count and not can_be_silent(problem, model):
        return default
    found = search_function(problem, model, origins[:_ORIGINS], counts)
    chances = found.count_probabilities(most) if given is None else None
    count = counts.shape[1] - 1 if chances is None else int(chances.argmax())
    weighed = default.weighed if default is not None and default.count == given else found
    return Inference(found, count, chances, weighed, default=default)


def _weigh(problem: Problem, model: Model, usual: Resolved) -> Inference:
    """Search with every fault. But no fault may stand in for a source that the user ruled out."""
    eigen, given, most = problem.data.eigen, problem.sources, _most(problem)
    counts = counts_to_weigh(problem, usual)
    posterior, signals = run_search(problem, usual, counts, misfit=model.misfit), 0
    if eigen.shows_noise and not posterior.terms[0].mode.is_settled:
        if outside := waves_outside(problem):
            signals = eigen.rank
            inside = max(signals - outside, int(np.isfinite(counts).any(axis=0).argmax()))
            counts = counts[:, : inside + 1]
        elif given is not None and given < min(eigen.rank, most) and usual.azimuths.is_exchangeable:
            signals = _signals_beyond(problem, usual, given, posterior.terms[0].angles)
    if signals:
        plain = usual._replace(space=usual.space.plain())
        posterior = run_search(problem, plain, counts, misfit=model.misfit)
    if given is not None:
        return Inference(posterior, given, None, posterior, signals)
    chances = posterior.count_probabilities(most)
    return Inference(posterior, int(chances.argmax()), chances, posterior, signals)


def _signals_beyond(problem: Problem, usual: Resolved, given: int, guess: Floats) -> int:
    """Return the likeliest count if the data clearly holds more sources than given, or else 0."""
    most = min(given + 2, _most(problem))
    counts = log_counts(usual.priors, most, usual.space.environments)
    chances = run_search(problem, usual, counts, [guess]).count_probabilities(most)
    return int(chances.argmax()) if chances[: given + 1].sum() < _RULED_OUT else 0


def _as_stated(problem: Problem, model: Model, guesses: list[Floats]) -> Posterior:
    """Search a model with no faults but those that it names, at the count that is given."""
    assert problem.sources is not None
    own = resolve(problem, model.priors, with_faults=False)
    return run_search(problem, own, only_count(problem.sources), guesses, model.misfit)


def with_refit(inference: Inference, found: Posterior) -> Inference:
    """Put a new fit in place of the reported count's terms. Each count keeps its probability."""
    if inference.counts is None:
        return replace(inference, posterior=found)
    log_share = math.log(inference.counts[inference.count])
    terms = [term.weighted(term.log_weight + log_share) for term in found.terms]
    terms += [term for term in inference.posterior.terms if term.count != inference.count]
    before = inference.weighed.with_count(inference.count)[0]
    # That is the count's prior probability, averaged over the environments that the data allows.
    log_prior = before.mode.averaged(before.prior.log_counts[:, inference.count])
    evidence = found.log_evidence + log_prior - log_share
    return replace(inference, posterior=Posterior(terms, float(evidence)))


def counts_to_weigh(problem: Problem, resolved: Resolved) -> Floats:
    """Return the log prior of each count in each environment."""
    if problem.sources is not None:
        return only_count(problem.sources)
    return log_counts(resolved.priors, _most(problem), resolved.space.environments)


def _most(problem: Problem) -> int:
    most = most_sources(problem.array) if problem.sky is None else problem.array.sensors - 1
    return min(most, MAX_SOURCES)
