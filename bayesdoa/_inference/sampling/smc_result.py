"""From the runs of SMC to a `Fit`. What is said of its errors comes from how the runs differ."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from bayesdoa._arrays.angles import Floats, as_sites, from_sites, in_order, joined, mean_angles
from bayesdoa._inference.density.draws import read_sources, sites_at
from bayesdoa._inference.density.pooling import Labels
from bayesdoa._inference.density.target import Target
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined.checks import RIVAL_ODDS, rival_warning
from bayesdoa._inference.refined.summary import LEAST_LISTED
from bayesdoa._inference.sampling.clusters import clusters
from bayesdoa._inference.sampling.diagnostics import mixing_of
from bayesdoa._inference.sampling.shares import allotted
from bayesdoa._inference.sampling.summary import Sampled, summarise
from bayesdoa._inference.search.answers import Places
from bayesdoa._inference.search.posterior import NEAR
from bayesdoa._model.priors import one_part
from bayesdoa._results.alternatives import Alternative
from bayesdoa._results.fit import Fit
from bayesdoa._util.notices import Notice

_MOST_RHAT = 1.05
_MOST_ERROR = 0.5  # of the log evidence
_MOST_COUNT_ERROR = 0.1  # of a count's probability
# What the search says of its own posterior. SMC has one of its own.
_OF_THE_SEARCH = ("rival-solution", "unresolved-pair", "model-not-run")


class Weighed(NamedTuple):
    """All the runs on one model."""

    target: Target
    points: Floats  # runs × particles × unknowns
    log_weights: Floats  # each run's log evidence, with the model's log prior
    temperatures: int


def smc_result(problem: Problem, first: Fit, found: list[Weighed], rng: np.random.Generator) -> Fit:
    """Report the likeliest count's draws. ``first`` has the warnings about the data and the fit."""
    log_weights = np.array([each.log_weights for each in found])  # models × runs
    weights, runs = softmax(logsumexp(log_weights, axis=1)), log_weights.shape[1]
    counts = np.array([each.target.sources for each in found])
    most = counts.max() if first.count_probabilities is None else len(first.count_probabilities) - 1
    chances = np.bincount(counts, weights, most + 1).astype(float)
    count = int(chances.argmax())
    pooled = {
        own: _draws(found, weights * (counts == own), rng)
        for own in np.flatnonzero(chances > LEAST_LISTED / 10).tolist()
    }
    angles = {own: _angles(sampled) for own, (sampled, _) in pooled.items()}
    answers = [each for own in angles for each in _answers(problem, angles[own], chances[own])]
    answers.sort(key=lambda answer: (len(answer.directions) != count, -answer.probability))

    start = _start(first, answers[0], *pooled[count])
    fit, sources = summarise("smc", "particles", problem, start, *pooled[count])
    rhat, bulk, _ = mixing_of(sources)
    each_run = [np.bincount(counts, softmax(own)) for own in log_weights.T]
    diagnostics = fit.diagnostics | {
        "r_hat": rhat.tolist(),
        "ess_bulk": bulk.tolist(),
        "log_evidence_sd": float(logsumexp(log_weights, axis=0).std(ddof=1) / math.sqrt(runs)),
        "count_probability_sd": float(np.std(each_run, axis=0, ddof=1).max() / math.sqrt(runs)),
        "runs": runs,
        "particles": found[0].points.shape[1],
        "temperatures": max(each.temperatures for each in found),
    }
    faults, places = (
        _faults(diagnostics),
        Places(problem.array, joined(fit.directions, fit.elevations)),
    )
    near = [
        chances[own] * (places.pair(angles[own]).distances < NEAR).mean(axis=0)
        for own in angles
        if own
    ]
    others = sorted(answers[1:], key=lambda answer: -answer.probability)
    return replace(
        fit,
        count_probabilities=None if first.count_probabilities is None else chances,
        probabilities=np.minimum(sum(near, np.zeros(count)), 1.0),
        alternatives=[each for each in others if each.probability >= LEAST_LISTED],
        log_evidence=float(logsumexp(log_weights) - math.log(runs)),
        misfit=float(found[0].target.misfit),
        converged=not faults,
        warnings=fit.warnings + _rivals(problem, answers) + faults,
        diagnostics=diagnostics,
    )


def _draws(
    found: list[Weighed], weights: Floats, rng: np.random.Generator
) -> tuple[dict[int, Sampled], Labels]:
    """Take from each model's particles by its weight. The likeliest model gets the label 0."""
    ranked, (runs, particles, _) = np.argsort(-weights), found[0].points.shape
    labels, sampled = allotted(weights[ranked].tolist(), particles, rng), {}
    for label in np.unique(labels).tolist():
        target, points, *_ = found[ranked[label]]
        sites, log_density, coupling = sites_at(target, points[:, : np.sum(labels == label)])
        sampled[label] = Sampled(target, sites, {"lp": log_density}, coupling)
    return sampled, np.tile(labels, (runs, 1))


def _angles(sampled: dict[int, Sampled]) -> Floats:
    """Return all the draws' angles. The likeliest draw gives the sources' order."""
    _, sites, stats, _ = sampled[0]
    best, like = np.unravel_index(stats["lp"].argmax(), stats["lp"].shape), np.zeros(0)
    if "direction" in sites:
        like = in_order(from_sites({name: values[best] for name, values in sites.items()}))
    return np.concatenate(
        [read_sources(e.target, e.sites, like).angles() for e in sampled.values()]
    )


def _answers(problem: Problem, angles: Floats, probability: float) -> list[Alternative]:
    found = []
    for marks in clusters(problem.array, angles):
        sites = as_sites(in_order(mean_angles(angles[marks], np.ones(marks.sum()))))
        share = float(probability * marks.mean())
        found.append(Alternative(sites["direction"], share, {}, sites.get("elevation")))
    return found


def _start(first: Fit, answer: Alternative, sampled: dict[int, Sampled], labels: Labels) -> Fit:
    """Return the first fit, less what it says of a posterior that SMC has found for itself."""
    model, count = sampled[0].target.model, len(answer.directions)
    dropped = _OF_THE_SEARCH + ("unsupported-source", "more-signals") * (
        count != len(first.directions)
    )
    fit = replace(
        first,
        directions=answer.directions,
        elevations=answer.elevations,
        diagnostics={},
        warnings=[each for each in first.warnings if each.kind not in dropped],
    )
    if model.form != "source" or not count or not np.ndim(sampled[0].coupling):
        return (
            fit
            if model.form == "grid"
            else replace(fit, coupling=None, coupling_kind=None, coupling_weights=None)
        )
    kinds: dict[str, float] = defaultdict(float)
    for label, each in sampled.items():
        kinds[one_part(each.target.model.priors, "coupling").kind] += float(
            np.mean(labels == label)
        )
    likeliest = max(kinds, key=lambda kind: kinds[kind])
    return replace(
        fit, coupling=sampled[0].coupling, coupling_kind=likeliest, coupling_weights=dict(kinds)
    )


def _rivals(problem: Problem, answers: list[Alternative]) -> list[Notice]:
    best, *others = answers
    return [
        rival_warning(problem, joined(each.directions, each.elevations), odds)
        for each in others[:2]
        if len(each.directions) == len(best.directions)
        and (odds := each.probability / best.probability) > RIVAL_ODDS
    ]


def _faults(diagnostics: dict) -> list[Notice]:
    """Return the reasons not to trust the runs. A diagnostic that is NaN is one."""
    checks = [
        ("a direction: R̂", np.max([1.0, *diagnostics["r_hat"]]), _MOST_RHAT),
        ("the log evidence: its standard error", diagnostics["log_evidence_sd"], _MOST_ERROR),
        (
            "a count's probability: its standard error",
            diagnostics["count_probability_sd"],
            _MOST_COUNT_ERROR,
        ),
    ]
    return [
        Notice(
            "not-converged",
            f"The runs of smc disagree on {what} is {value:.3g}, and should be below {most}. Raise "
            "SMC(particles=..., moves=...), or narrow the priors.",
        )
        for what, value, most in checks
        if not value < most
    ]
