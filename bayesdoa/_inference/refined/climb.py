"""Subspace fits: from starts, under coupling priors, to candidates and their evidence."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayesdoa._arrays.corrections import Uncertainty
from bayesdoa._arrays.scan import clipped
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined.candidates import HOPELESS, Candidate, Complexes, Floats
from bayesdoa._inference.refined.gauss_newton import Course, Entries, State
from bayesdoa._inference.refined.gaussian import (
    DirectionPrior,
    Rival,
    direction_prior,
    rival,
    stacked,
)
from bayesdoa._inference.refined.race import race, take
from bayesdoa._inference.refined.rivals import Rivals, choose_rivals
from bayesdoa._inference.refined.signal import Signal, log_fit, stacked_data
from bayesdoa._inference.refined.subspace import amplitudes_of, levels_of
from bayesdoa._model.coupling import Uncoupled
from bayesdoa._model.priors import Priors, stated

# What a source's unknown power costs in log evidence, beyond its amplitudes at that power.
_POWER_COST = 2.0
# The log of the odds against a source where a calibration was not surveyed. The response is so
# vague there that it can pass for an alias of almost anything.
UNSURVEYED_COST = 4.0
_ITERATIONS = 40
_FEW_LAGS = 12  # Priors with more climb apart, so that the rest are not padded to their size.


@dataclass(frozen=True)
class Search:
    """All that the fits to one problem share."""

    problem: Problem
    signal: Signal
    rivals: Rivals
    priors: Priors

    @staticmethod
    def of(problem: Problem, priors: Priors) -> Search:
        return Search(problem, Signal.of(problem), choose_rivals(problem, priors), priors)

    def with_rank(self, rank: int) -> Search:
        """Return the search that takes all eigenvalues past ``rank`` as noise."""
        return replace(self, signal=Signal.of(self.problem, rank))

    def for_count(self, sources: int) -> Search:
        """Return the search that is told the number of sources."""
        return replace(self, signal=Signal.of(replace(self.problem, sources=sources)))

    def prior(self, sources: int) -> DirectionPrior:
        """Return the prior on this many directions."""
        problem = self.problem
        return direction_prior(self.priors.direction, sources, problem.sector, problem.sky)


class Start(NamedTuple):
    """Where a climb begins. With no terms, the coupling begins at its prior's mean."""

    angles: Floats
    rival: Rival
    terms: Complexes | None = None


def climb(
    search: Search, starts: Sequence[Start], slack: float = HOPELESS, iterations: int = _ITERATIONS
) -> list[Candidate]:
    """Climb from some starts, and return the candidates that stay within ``slack`` of the best."""
    if not starts:
        return []
    angles, rivals, terms = zip(*starts, strict=True)
    found = climb_each([search], np.array(angles)[None], rivals, slack, terms, iterations)[0]
    # A climb takes a calibration's error as it is at the start. It may differ at the end.
    again = [i for i in found if not same_doubt(search.problem, angles[i], found[i].angles)]
    if again:
        ends = [Start(found[i].angles, rivals[i], found[i].terms) for i in again]
        angles, rivals, terms = zip(*ends, strict=True)
        redone = climb_each([search], np.array(angles)[None], rivals, math.inf, terms)[0]
        found |= {again[place]: candidate for place, candidate in redone.items()}
    return [found[index] for index in sorted(found)]


def same_doubt(problem: Problem, start: Floats, end: Floats) -> bool:
    """Tell whether any calibration is about as certain at both sets of angles."""
    if (doubt := problem.uncertainty) is None or len(doubt.anchors) == 1:
        return True
    before, after = (np.linalg.norm(doubt.at(angles)) for angles in (start, end))
    return bool(abs(after - before) <= 0.1 * after)


def climb_each(
    searches: Sequence[Search],
    angles: Floats,
    rivals: tuple[Rival, ...],
    slack: float,
    terms: Sequence[Complexes | None] = (),
    iterations: int = _ITERATIONS,
) -> list[dict[int, Candidate]]:
    """Climb under each rival, for searches that differ only in their data.

    ``angles`` are searches × rivals × sources. For each search, this returns the candidates by
    their rival's place. It leaves out those that trail by more than ``slack``, but never the
    uncoupled one, nor any under a user's priors: further parts may yet suit them.
    """
    search, found = searches[0], [dict[int, Candidate]() for _ in searches]
    data, lead = stacked_data([each.signal for each in searches]), np.full(len(searches), -np.inf)
    directions, doubt = search.prior(sources := angles.shape[2]), search.problem.uncertainty
    slack = math.inf if stated(search.priors) else slack
    for is_long in sorted({len(each.mean) > _FEW_LAGS for each in rivals}):
        places = [i for i, each in enumerate(rivals) if (len(each.mean) > _FEW_LAGS) == is_long]
        group = tuple(rivals[place] for place in places)
        recording, row = np.divmod(np.arange(len(searches) * len(group)), len(group))
        start = _as_ordered(angles[:, places].reshape(len(row), *angles.shape[2:]), directions)
        roots = None if doubt is None else doubt.at(start.reshape(-1, *start.shape[2:]))
        entries = Entries(
            np.array(places)[row],
            take(data, recording),
            take(stacked(group), row),
            None if roots is None else roots.reshape(len(row), sources, *roots.shape[1:]),
            recording,
            np.array([search.rivals.log_odds[each.coupling.kind] for each in group])[row],
            np.array([slack if each.form.lags else math.inf for each in group])[row],
        )
        latent = _latent(group, [terms[place] for place in places if terms], doubt, sources)
        point = np.concatenate([start.reshape(len(row), -1), latent[row]], axis=1)
        course = Course.of(search.problem, directions.bounds, point.shape[1])
        if ended := race(course, entries, point, lead, iterations):
            numbers = ended[0].recording.tolist(), ended[0].number.tolist()
            candidates = _scored(search, rivals, course, *ended)
            for index, place, candidate in zip(*numbers, candidates, strict=True):
                found[index][place] = candidate
    return found


def _latent(
    rivals: tuple[Rival, ...],
    terms: list[Complexes | None],
    doubt: Uncertainty | None,
    sources: int,
) -> Floats:
    """Return where each rival's z begins, and after it that of any calibration's errors."""
    size = stacked(rivals).root.shape[2] + (0 if doubt is None else sources * doubt.size)
    latent = np.zeros((len(rivals), size))
    for row, own in enumerate(terms):
        if own is not None:
            latent[row, : 2 * len(rivals[row].mean)] = rivals[row].latent(own)
    return latent


def _as_ordered(angles: Floats, prior: DirectionPrior) -> Floats:
    """Put each fit's sources in the order of the prior's."""
    around = angles if angles.ndim == 2 else angles[..., 0]
    return angles[np.arange(len(angles))[:, None], around.argsort(axis=1)[:, prior.ranks]]


def _scored(
    search: Search, rivals: tuple[Rival, ...], course: Course, entries: Entries, end: State
) -> list[Candidate]:
    problem, data, linear = search.problem, entries.data, end.linear
    (fits, sensors, sources), angles = linear.vectors.shape, course.angles(end.point)
    every, latent = np.concatenate(angles), end.point[:, course.arcs :]
    size = entries.coupling.root.shape[2]
    errors = latent[:, size:].reshape(fits, sources, (latent.shape[1] - size) // sources)
    log_evidence = (
        log_fit(linear.residual, end.variance, data.rank * sensors)
        + end.log_prior
        + entries.log_odds
        - _amplitude_cost(linear.vectors, amplitudes_of(data, linear), end.variance, data.rank)
        + (math.lgamma(sources + 1) if search.prior(sources).exchangeable else 0.0)
    )
    if errors.size:
        log_evidence += _heavy_tails(errors)
    if problem.surveyed is not None:
        log_evidence -= UNSURVEYED_COST * problem.unsurveyed(every).reshape(fits, -1).sum(axis=1)
    source_covariance, noise = levels_of(data, linear)
    numbers = (linear.residual, end.variance, end.free_dimensions, np.fmax(log_evidence, -np.inf))
    columns: Any = (
        [rivals[place] for place in entries.number],
        clipped(every, problem.sector, problem.sky).reshape(angles.shape),
        np.minimum(course.angles(end.spread), np.pi**2 / 3),
        entries.coupling.terms(latent[:, :size]),
        linear.vectors,
        *(each.tolist() for each in (*numbers, end.converged, noise)),
        source_covariance,
        errors,
    )
    return [
        Candidate(own, at, spread, terms[: len(own.mean)], *rest)
        for own, at, spread, terms, *rest in zip(*columns, strict=True)
    ]


def no_source(search: Search) -> Candidate:
    """Return the candidate that explains nothing."""
    array, signal = search.problem.array, search.signal
    residual = signal.eigen.snapshots * signal.best_gain
    free = max(signal.fitted_rank * array.sensors, 1)
    variance = max(residual / free, signal.least_variance)
    return Candidate(
        rival(array, Uncoupled()),
        search.problem.scan.angles[:0],
        search.problem.scan.angles[:0],
        np.zeros(0, complex),
        np.zeros((array.sensors, 0), complex),
        residual,
        variance,
        free,
        float(log_fit(residual, variance, signal.fitted_rank * array.sensors)),
        True,
        1.0,
        np.zeros((0, 0), complex),
    )


def _heavy_tails(errors: Floats) -> Floats:
    """Return the log evidence that a calibration's errors gain if they follow Student's t.

    Their size varies with direction more than a survey shows. A Gaussian would rather move the
    source to where the calibration is vague than allow a large error where it is.
    """
    size = errors.shape[2]
    excess = np.maximum(np.vecdot(errors, errors) - size, 0)
    return (excess - (4 + size) * np.log1p(excess / (4 + size))).sum(axis=1) / 2


def _amplitude_cost(vectors: Any, amplitudes: Any, variance: Floats, rank: Floats) -> Floats:
    """Return the Occam factor of the sources' amplitudes, each Gaussian at its fitted power."""
    rank = np.maximum(rank, 1)
    size = np.sqrt(np.vecdot(amplitudes, amplitudes).real / rank[:, None]) + 1e-150
    scaled = vectors * size[:, None]
    values, axes = np.linalg.eigh(scaled.conj().mT @ scaled)
    values = np.maximum(values / variance[:, None], 0)
    unit = axes.conj().mT @ (amplitudes / size[..., None])
    shares = np.vecdot(unit, unit).real * values / (1 + values)
    return (rank[:, None] * np.log1p(values) + shares + _POWER_COST).sum(axis=1)
