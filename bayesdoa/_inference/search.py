"""The search over starts and couplings for a given number of sources, scored by evidence."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import NDArray

from bayesdoa._array import ULA
from bayesdoa._inference import profile, starts
from bayesdoa._inference.gaussian import DirectionPrior, Rival, direction_prior, rival
from bayesdoa._model.coupling import Coupling, Impedance, Toeplitz, Uncoupled
from bayesdoa._model.sites import Prior
from bayesdoa._observations import NOISE_FLOOR
from bayesdoa._problem import Problem
from bayesdoa._rank import signal_rank

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]

HOPELESS = 12.0  # A candidate this far below the best in log evidence has no weight left.
_ITERATIONS = 40
# What a source's unknown power costs in log evidence, beyond its amplitudes at that power.
_POWER_COST = 2.0


def default_rivals(array: ULA) -> tuple[Coupling, ...]:
    """Return the couplings that are weighed when the priors name none. The first scouts."""
    bands = [(4, 0.5), (1, 0.5), (2, 0.5), (3, 0.5), (8, 0.5), (4, 0.1)]
    toeplitz = dict.fromkeys(Toeplitz(min(lags, array.sensors - 1), s) for lags, s in bands)
    return (*toeplitz, Uncoupled(), *Impedance()._variants())


@dataclass(frozen=True)
class Candidate:
    """One local maximum of the posterior, under one coupling prior. Angles are in radians."""

    rival: Rival
    directions: Floats  # in the order of the prior's sources
    spread: Floats  # posterior variances
    terms: Complexes
    vectors: Complexes  # the array's response to each source
    residual: float
    variance: float  # τσ²
    free_dimensions: float
    log_evidence: float  # with the rival's prior probability
    converged: bool


class Search:
    """The eigenvalues of one problem's data, and the fits made to it."""

    def __init__(
        self, problem: Problem, couplings: Sequence[Coupling], direction: Prior | None
    ) -> None:
        self.problem, self.direction = problem, direction
        array, data = problem.array, problem.data
        self.rivals = [rival(array, coupling) for coupling in couplings]
        # Each kind is as likely as another, and shares that among its variants.
        kinds = Counter(coupling.kind for coupling in couplings)
        self.log_odds = {kind: -math.log(size * len(kinds)) for kind, size in kinds.items()}

        values, vectors = np.linalg.eigh(data.covariance)
        self.values, self.eigenvectors = np.maximum(values[::-1], 0.0), vectors[:, ::-1]
        self.factor = self.eigenvectors * np.sqrt(self.values)
        self.factor = self.factor[:, : data.snapshots]
        sensors, snapshots = array.sensors, data.snapshots
        # With so few snapshots the eigenvalues cannot tell signal from noise; only the fit can.
        few = max(problem.sources or 0, 3) + 2
        self.noise_known = snapshots > min(few, sensors - 1)
        if self.noise_known:
            self.rank = signal_rank(self.values, snapshots, sensors - 1)
            free = (sensors - self.rank) * (snapshots - self.rank)
            noise = max(self.values[self.rank :].sum() * snapshots / free, NOISE_FLOOR)
        else:
            self.rank, noise = snapshots, NOISE_FLOOR
        self.noise = float(noise)
        self._signals: dict[int, profile.Signal] = {}
        self._directions: dict[int, DirectionPrior] = {}
        self._limit = (
            self.rank
            if problem.sources is None or not self.noise_known
            else min(self.rank, problem.sources)
        )
        self.set_rank(self._limit)

    def set_rank(self, rank: int) -> None:
        """Take this many of the eigenvalues as the signal that a fit has to explain."""
        array, data = self.problem.array, self.problem.data
        self.fitted_rank = rank
        self.best_gain = float(profile.gain(self.values[:rank], self.noise).sum())
        # Rounding in the residual grows with the number of snapshots.
        self.least_variance = max(self.noise, 1e-13 * data.snapshots * array.sensors)
        numbers = (data.snapshots, rank, self.noise, self.best_gain, self.least_variance)
        self.signal = jax.device_put(
            profile.Signal(array, data.covariance, self.problem.response, *map(float, numbers))
        )

    def run(self, sources: int, hints: Iterable[Floats] = ()) -> list[Candidate]:
        """Return the candidates for this many sources, best first."""
        if not sources:
            return [self._nothing()]
        found: list[Candidate] = []
        self._explore([*hints, *self._starts(sources)], found)
        for _ in range(2):
            best = found[0]
            if not self.fits_poorly(best, 1.5) and self.noise_known and sources <= self.rank:
                break
            self._explore(self._second_starts(best), found)
            if found[0].log_evidence < best.log_evidence + 1:
                break
        return found

    def fits_poorly(self, candidate: Candidate, misfit: float) -> bool:
        """Tell whether τ passes this level, by more than chance would explain."""
        chance = 1 + 3 / math.sqrt(candidate.free_dimensions)
        return self.noise_known and candidate.variance > max(misfit, chance) * self.least_variance

    def same_mode(self, first: Floats, second: Floats, beams: float = 0.5) -> bool:
        """Tell whether two sets of directions pair off within this many beamwidths."""
        gap = np.abs(np.sin(np.sort(first)) - np.sin(np.sort(second)))
        return bool(gap.max(initial=0) < beams * self.problem.array._beamwidth())

    def prior(self, sources: int) -> DirectionPrior:
        if sources not in self._directions:
            self._directions[sources] = direction_prior(
                self.direction, sources, self.problem.sector
            )
        return self._directions[sources]

    def fit(self, rival: Rival, directions: Floats, terms: Complexes | None = None) -> Candidate:
        """Climb from these directions, and from these coupling terms or the prior's mean."""
        sources, prior = len(directions), self.prior(len(directions))
        # Slots come in few sizes, so that most counts of sources share a compilation.
        slots = min(4 * math.ceil(sources / 4), self.problem.array.sensors)
        table = np.repeat([[0.0], [-1.0], [1.0], [0.0], [1.0]], slots, axis=1)
        table[:, :sources] = np.ones(sources), *prior[:4]
        start = np.zeros(slots + rival.root.shape[1])
        start[np.argsort(prior.mean + prior.low + prior.high, stable=True)] = np.sort(directions)
        if terms is not None:
            start[slots:] = rival.latent(terms)
        optimum = profile.maximise(
            self.signal, rival.prior, rival.coupling._inverse, start, table, _ITERATIONS
        )
        point, spread, amplitudes, vectors, summary = map(np.asarray, optimum)
        residual, variance, free, log_prior, done, count = summary.tolist()
        STATS.append(count)
        vectors = vectors[:, :sources]
        log_evidence = (
            self._log_fit(residual, variance)
            + log_prior
            - _amplitude_cost(vectors, amplitudes[:sources], variance, max(self.fitted_rank, 1))
            + self.log_odds[rival.coupling.kind]
            + (math.lgamma(sources + 1) if prior.exchangeable else 0.0)
        )
        return Candidate(
            rival,
            point[:sources],
            spread[:sources],
            rival.terms(point[slots:]),
            vectors,
            residual,
            variance,
            free,
            log_evidence if math.isfinite(log_evidence) else -math.inf,
            bool(done),
        )

    def mixing(self, candidate: Candidate) -> Complexes:
        """Return the matrix that multiplies a steering vector under this candidate."""
        matrix = candidate.rival.coupling._matrix(self.problem.array, candidate.terms)
        return matrix if self.problem.response is None else self.problem.response @ matrix

    def next_source(self, candidate: Candidate, keep: NDArray[np.bool_]) -> tuple[float, float]:
        """Return the angle that adds most to the kept sources, and the power that it adds."""
        angles, steering = starts.scan(self.problem.array, self.problem.sector)
        vectors = self.mixing(candidate) @ steering
        power = starts.leftover(vectors, candidate.vectors[:, keep], self.factor)
        return angles[power.argmax()], power.max()

    def _log_fit(self, residual: float, variance: float) -> float:
        size = self.fitted_rank * self.problem.array.sensors
        return -residual / variance - size * math.log(variance)

    def _nothing(self) -> Candidate:
        problem = self.problem
        residual = problem.data.snapshots * self.best_gain
        free = max(self.fitted_rank * problem.array.sensors, 1)
        variance = max(residual / free, self.least_variance)
        return Candidate(
            rival(problem.array, Uncoupled()),
            np.zeros(0),
            np.zeros(0),
            np.zeros(0, complex),
            np.zeros((problem.array.sensors, 0), complex),
            residual,
            variance,
            free,
            self._log_fit(residual, variance),
            True,
        )

    def _explore(self, guesses: Iterable[Floats], found: list[Candidate]) -> None:
        """Scout from each new guess, then try every rival at the modes that show promise."""
        scout = self.rivals[0]
        visited = [candidate.directions for candidate in found if candidate.rival is scout]
        scouted: list[Candidate] = []
        tried: list[Floats] = []
        for guess in guesses:
            if not any(self.same_mode(guess, other, 0.2) for other in [*visited, *tried]):
                candidate = self.fit(scout, guess)
                if not any(
                    self.same_mode(candidate.directions, other.directions, 0.1)
                    and other.log_evidence > candidate.log_evidence - 1
                    for other in [*found, *scouted]
                    if other.rival is scout
                ):
                    scouted.append(candidate)
                tried += [guess, candidate.directions]
        scouted.sort(key=_worse)
        lead = max((c.log_evidence for c in [*found, *scouted] if c.rival is scout), default=0.0)
        for candidate in scouted[:3]:
            if candidate.log_evidence < lead - HOPELESS:
                break
            found.append(candidate)
            for other in self.rivals[1:]:
                alike = other.coupling.kind == scout.coupling.kind == "toeplitz"
                fitted = self.fit(other, candidate.directions, candidate.terms if alike else None)
                self._keep(fitted, found)
        found.sort(key=_worse)

    def _keep(self, candidate: Candidate, found: list[Candidate]) -> None:
        """Add a candidate, unless the same maximum is there already."""
        for index, other in enumerate(found):
            if other.rival is candidate.rival and self.same_mode(
                other.directions, candidate.directions, 0.1
            ):
                found[index] = min(other, candidate, key=_worse)
                return
        found.append(candidate)

    def _starts(self, sources: int) -> Iterator[Floats]:
        array, sector, response = self.problem.array, self.problem.sector, self.problem.response
        angles, vectors = starts.scan(array, sector)
        rank = sources if self.noise_known else self.rank
        signal = self.factor[:, :rank]
        if response is not None:
            vectors, signal = response @ vectors, np.linalg.solve(response, signal)
        for sines in starts.shift_invariant(array, signal, sources):
            yield starts.into_sector(array, sines, sector)
        share = starts.music(vectors, self.eigenvectors[:, : min(sources, max(self.rank, 1))])
        if (found := starts.peaks(angles, share, sources)) is not None:
            yield found

        # Greedy pursuit, which alone of these starts listens to the prior on direction.
        prior, chosen = self.prior(sources), np.zeros(0, int)
        noise = max(self.noise, 1e-3)
        for low, high, mean, precision in zip(*prior[:4], strict=True):
            power = starts.leftover(vectors, vectors[:, chosen], self.factor)
            score = self.problem.data.snapshots * profile.gain(power, noise) / noise + power
            score -= precision * (angles - mean) ** 2 / 2
            score -= 1e15 * np.maximum(np.maximum(low - angles, angles - high), 0)
            chosen = np.append(chosen, score.argmax())
        yield angles[chosen]
        if not prior.exchangeable and prior.precision.all():
            yield prior.mean

    def _second_starts(self, best: Candidate) -> Iterator[Floats]:
        """Yield costlier guesses: each source placed anew given the others, and RARE."""
        array, sources = self.problem.array, len(best.directions)
        for index in range(sources):
            keep = np.arange(sources) != index
            yield np.append(best.directions[keep], self.next_source(best, keep)[0])
        if not self.noise_known or not self.fits_poorly(best, 1.5) or sources > self.rank:
            return
        angles, steering = starts.scan(array, self.problem.sector)
        subspace = self.eigenvectors[:, :sources]
        if self.problem.response is not None:
            subspace = np.linalg.qr(np.linalg.solve(self.problem.response, subspace))[0]
        for lags in (2, 4):
            if sources + 2 * lags < array.sensors:
                share = starts.rare(array, steering, subspace, lags)
                if (found := starts.peaks(angles, share, sources)) is not None:
                    yield found


STATS = []


def _worse(candidate: Candidate) -> float:
    return -candidate.log_evidence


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
