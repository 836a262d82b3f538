"""Guesses at the directions, from scans and from algebra."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats, azimuths
from bayesdoa._arrays.base import pairing_gaps
from bayesdoa._arrays.line import ULA
from bayesdoa._arrays.peaks import energy
from bayesdoa._data.eigen import NOISE_FLOOR, Eigen
from bayesdoa._data.observations import Observations
from bayesdoa._inference.narrowband import scans
from bayesdoa._inference.narrowband.block import Block
from bayesdoa._inference.narrowband.directions import Azimuths
from bayesdoa._inference.problem import Problem

_STRONG = 4.0  # Uneven noise can make an eigenvalue of up to about this many times the rest.
_PHASES = np.exp(0.25j * np.pi * np.arange(8))  # of the typical couplings that are scanned under
_COUPLED_STARTS = 6


def strong_signals(data: Observations) -> int:
    """Count the eigenvalues that are sure to be signals. The search adds any others one by one."""
    eigen, levels = data.eigen, data.covariance.diagonal().real
    if eigen.rank >= min(eigen.snapshots, len(levels)):
        return eigen.rank
    if eigen.shows_noise and levels.max() > _STRONG * levels.min():
        weights = (
            levels + NOISE_FLOOR
        ) ** -0.5  # Channels of unequal level would count as signals.
        eigen = Eigen.of(weights[:, None] * data.covariance * weights, eigen.snapshots)
    values = eigen.values[: eigen.snapshots]
    if not eigen.rank or values[eigen.rank - 1] > _STRONG * values[eigen.rank]:
        return eigen.rank
    noise = values[eigen.rank :].mean() if eigen.is_white(eigen.rank) else np.median(values)
    return min(eigen.rank, int(np.sum(values > _STRONG * noise)))


def first_guess(problem: Problem, sources: int, prior: Azimuths) -> Floats:
    """Return the peaks of MUSIC. A prior on direction, or too few peaks, calls for a pursuit."""
    vectors = problem.through_response(problem.scan.steering)
    found = None
    if prior.is_default and sources <= problem.data.eigen.rank:
        found = scans.peaks(problem.scan, scans.music(vectors, _basis(problem, sources)), sources)
    return _pursuit(problem, vectors, sources, prior) if found is None else found


def plain_guesses(problem: Problem, sources: int, prior: Azimuths) -> Iterator[Floats]:
    """Yield guesses that allow for no coupling, each of which is robust to something else."""
    array, vectors = problem.array, problem.through_response(problem.scan.steering)
    if isinstance(array, ULA) and sources < array.sensors:  # a fast path of the line
        signal = problem.before_response(problem.data.eigen.factor[:, :sources])
        for sines in scans.shift_invariant(array, signal, sources):
            yield scans.into_sector(array, sines, problem.sector)
    yield first_guess(problem, sources, prior)
    yield (pursued := _pursuit(problem, vectors, sources, prior))
    if not prior.is_exchangeable and prior.precision.all():
        expected = pursued.copy()
        azimuths(expected)[:] = prior.mean
        yield expected


def best_guess(problem: Problem, sources: int, prior: Azimuths) -> Floats:
    """Return the plain guess whose responses hold most of the data's power."""

    def power(angles: Floats) -> float:
        basis, sizes, _ = np.linalg.svd(problem.responses(angles), full_matrices=False)
        inside = basis[:, sizes > 0.02 * sizes[0]].conj().T @ problem.data.eigen.factor
        return float(np.vdot(inside, inside).real)

    return max(plain_guesses(problem, sources, prior), key=power)


def sparse_guess(problem: Problem, most: int) -> Floats:
    """Return the clear peaks of a sparse fit, which can find more sources than sensors."""
    points, data = problem.scan, problem.data
    power, _ = scans.sparse_powers(problem.through_response(points.steering), data.covariance)
    nearby = np.where(points.is_peak(power), np.convolve(power, np.ones(3), "same"), 0)
    clear = np.sum(nearby > 3 / (problem.array.sensors * math.sqrt(data.snapshots)))
    return points.angles[np.argsort(-nearby)[: min(clear, most)]]


def coupled_guesses(
    problem: Problem, sources: int, prior: Azimuths, couplings: Sequence[Block]
) -> Iterator[tuple[Floats, Block, Floats]]:
    """Yield angles with a coupling's unknowns. Strong coupling has modes that trap a climb."""
    plain = [each for each in couplings if each.constants.reference is None]
    banded = [each for each in plain if not each.constants.inverse]
    if isinstance(array := problem.array, ULA) and banded:
        yield from _on_a_line(problem, array, sources, prior, banded[0])
    else:
        probes = [each for each in plain if each.constants.inverse] or banded
        yield from _under_typical(problem, sources, prior, probes)


def _on_a_line(
    problem: Problem, array: ULA, sources: int, prior: Azimuths, coupling: Block
) -> Iterator[tuple[Floats, Block, Floats]]:
    """Estimate Toeplitz terms linearly, at each plain guess and at the peaks of RARE."""
    points, guesses = problem.scan, list(plain_guesses(problem, sources, prior))
    subspace = np.linalg.qr(problem.before_response(_basis(problem, sources)))[0]
    for lags in (4, 2):
        if sources + 2 * lags < array.sensors and sources <= problem.data.eigen.rank:
            found = scans.peaks(points, scans.rare(array, points.steering, subspace, lags), sources)
            guesses += [] if found is None else [found]
    lags = min(4, coupling.constants.lags)
    for index, angles in enumerate(guesses):
        if not index or pairing_gaps(array, np.array(guesses[:index]), angles[None]).min() > 0.15:
            terms = np.zeros(coupling.constants.lags, complex)
            terms[:lags] = scans.toeplitz_terms(array, angles, subspace, lags)
            yield angles, coupling, terms.view(float)


def _under_typical(
    problem: Problem, sources: int, prior: Azimuths, couplings: Sequence[Block]
) -> list[tuple[Floats, Block, Floats]]:
    """No algebra sees through coupling on every shape, so scan under each of some typical ones."""
    basis, scored = _basis(problem, sources), []
    for coupling in couplings:
        sizes = coupling.prior(sources)
        for phase in _PHASES:
            x = sizes.mean.copy()
            x.view(complex)[0] += math.sqrt(2) * sizes.shapes[0, 0] * phase
            mixing = coupling.mixing(x)
            vectors = problem.through_response(mixing) @ problem.scan.steering
            angles = None
            if sources <= problem.data.eigen.rank:
                angles = scans.peaks(problem.scan, scans.music(vectors, basis), sources)
            if angles is None:
                angles = _pursuit(problem, vectors, sources, prior)
            held = np.linalg.qr(problem.responses(angles, mixing))[0].conj().T @ basis
            scored.append((-energy(held).sum(), angles, coupling, x))
    kept: list[tuple[Floats, Block, Floats]] = []
    for _, angles, coupling, x in sorted(scored, key=lambda each: each[0]):
        earlier = np.array([old for old, own, _ in kept if own is coupling])
        if not len(earlier) or pairing_gaps(problem.array, earlier, angles[None]).min() > 0.15:
            kept.append((angles, coupling, x))
    return kept[:_COUPLED_STARTS]


def _basis(problem: Problem, sources: int) -> Any:
    """Return the eigenvectors that this many sources can fill."""
    eigen = problem.data.eigen
    return eigen.vectors[:, : min(sources, max(eigen.rank, 1))]


def _pursuit(problem: Problem, vectors: Any, sources: int, prior: Azimuths) -> Floats:
    """Choose each source greedily. Of the scans, this alone listens to the prior on direction."""
    angles, eigen, chosen = problem.scan.angles, problem.data.eigen, list[int]()
    noise, around = max(eigen.noise(eigen.rank)[0], 1e-3), azimuths(angles)
    columns = (
        np.resize(each, sources) for each in (prior.low, prior.high, prior.mean, prior.precision)
    )
    for low, high, mean, precision in zip(*columns, strict=True):
        power = scans.leftover(vectors, vectors[:, chosen], eigen.factor)
        score = eigen.snapshots * scans.gain(power, noise) / noise + power
        score -= precision * (around - mean) ** 2 / 2
        score -= 1e15 * np.maximum(np.maximum(low - around, around - high), 0)
        score[chosen] -= 1e9 * (len(chosen) >= len(vectors))
        chosen.append(int(score.argmax()))
    return angles[chosen]
