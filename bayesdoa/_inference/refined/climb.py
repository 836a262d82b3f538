"""One subspace fit: from a start, under one coupling prior, to a candidate and its evidence."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from bayesdoa._arrays.angles import in_order
from bayesdoa._arrays.base import Array
from bayesdoa._arrays.scan import clipped
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined import subspace
from bayesdoa._inference.refined.candidates import Candidate, Complexes, Floats
from bayesdoa._inference.refined.gaussian import DirectionPrior, Rival, direction_prior, rival
from bayesdoa._inference.refined.rivals import Rivals, choose_rivals
from bayesdoa._inference.refined.signal import Signal
from bayesdoa._model.coupling import Uncoupled
from bayesdoa._model.priors import Priors

_ITERATIONS = 40
# What a source's unknown power costs in log evidence, beyond its amplitudes at that power.
_POWER_COST = 2.0
# The log of the odds against a source where a calibration was not surveyed. The response is so
# vague there that it can pass for an alias of almost anything.
UNSURVEYED_COST = 4.0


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
        room = slots(self.problem.array, sources)
        return direction_prior(
            self.priors.direction, sources, room, self.problem.sector, self.problem.sky
        )


def slots(array: Array, sources: int) -> int:
    """Round a count up to one of few sizes, so that most counts share a compilation."""
    room = 4 * math.ceil(sources / 4)
    return room if sources >= array.sensors else min(room, array.sensors)


def climb(search: Search, rival: Rival, start: Floats, terms: Complexes | None = None) -> Candidate:
    """Climb from these directions, and from these coupling terms or the prior's mean."""
    found = climb_each(search, start, [(rival, terms)])[0]
    if (doubt := search.problem.uncertainty) is not None:
        # A climb takes the calibration's error as it is at the start. It may differ at the end.
        before, after = (np.linalg.norm(doubt.at(angles)) for angles in (start, found.angles))
        if abs(after - before) > 0.1 * after:
            return climb_each(search, found.angles, [(rival, found.terms)])[0]
    return found


def climb_each(
    search: Search, start: Floats, rivals: list[tuple[Rival, Complexes | None]]
) -> list[Candidate]:
    """Climb under several priors. Beginning all at once lets XLA and Python overlap."""
    begun = [_begin(search, rival, start, terms) for rival, terms in rivals]
    return [
        _scored(search, rival, len(start), found)
        for (rival, _), found in zip(rivals, begun, strict=True)
    ]


def _begin(
    search: Search, rival: Rival, start: Floats, terms: Complexes | None
) -> subspace.Optimum:
    signal, prior = search.signal, search.prior(len(start))
    angles = np.zeros(prior.padded.low.shape)
    angles[np.argsort(prior.mean + prior.low + prior.high, stable=True)] = in_order(start)
    point = np.append(
        angles, np.zeros(rival.root.shape[1]) if terms is None else rival.latent(terms)
    )
    if (doubt := search.problem.uncertainty) is not None:
        point = np.append(point, np.zeros(len(angles) * doubt.size))
    return subspace.maximise(
        signal.arguments, rival.prior, rival.form.inverse, point, prior.padded, _ITERATIONS
    )


def _scored(search: Search, rival: Rival, sources: int, found: subspace.Optimum) -> Candidate:
    problem, signal, prior = search.problem, search.signal, search.prior(sources)
    end = subspace.Optimum(*map(np.asarray, found))
    residual, variance, vectors = float(end.residual), float(end.variance), end.vectors[:, :sources]
    latent, errors = np.split(end.latent, [rival.root.shape[1]])
    errors = errors.reshape(len(end.angles), -1)[:sources]
    log_evidence = (
        signal.log_fit(residual, variance)
        + float(end.log_prior)
        - _amplitude_cost(vectors, end.amplitudes[:sources], variance, max(signal.fitted_rank, 1))
        + search.rivals.log_odds[rival.coupling.kind]
        + _heavy_tails(errors)
        - UNSURVEYED_COST * float(problem.unsurveyed(end.angles[:sources]).sum())
        + (math.lgamma(sources + 1) if prior.exchangeable else 0.0)
    )
    return Candidate(
        rival,
        clipped(end.angles[:sources], problem.sector, problem.sky),
        end.spread[:sources],
        rival.terms(latent),
        vectors,
        residual,
        variance,
        float(end.free_dimensions),
        log_evidence if math.isfinite(log_evidence) else -math.inf,
        bool(end.converged),
        errors=errors,
    )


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
        signal.log_fit(residual, variance),
        True,
    )


def _heavy_tails(errors: Floats) -> float:
    """Return the log evidence that a calibration's errors gain if they follow Student's t.

    Their size varies with direction more than a survey shows. A Gaussian would rather move the
    source to where the calibration is vague than allow a large error where it is.
    """
    size = errors.shape[1]
    excess = np.maximum((errors**2).sum(axis=1) - size, 0)
    return float(np.sum(excess - (4 + size) * np.log1p(excess / (4 + size))) / 2)


def _amplitude_cost(vectors: Complexes, amplitudes: Complexes, variance: float, rank: int) -> float:
    """Return the Occam factor of the sources' amplitudes, each Gaussian at its fitted power."""
    if not np.isfinite(amplitudes).all():
        return math.inf
    size = np.sqrt((np.abs(amplitudes) ** 2).sum(axis=1) / rank) + 1e-150
    values, axes = np.linalg.eigh((vectors * size).conj().T @ (vectors * size) / variance)
    values = np.maximum(values, 0)
    unit = (np.abs(axes.conj().T @ (amplitudes / size[:, None])) ** 2).sum(axis=1)
    return float(
        rank * np.log1p(values).sum() + unit @ (values / (1 + values))
    ) + _POWER_COST * len(size)
