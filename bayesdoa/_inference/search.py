"""The search over starts and couplings for a given number of sources, scored by evidence."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtrc

from bayesdoa._inference import guessing, profile, starts
from bayesdoa._inference.gaussian import DirectionPrior, Rival, direction_prior, rival
from bayesdoa._inference.rivals import choose_rivals, log_odds
from bayesdoa._model.coupling import Uncoupled
from bayesdoa._model.priors import Priors
from bayesdoa._problem import Problem
from bayesdoa._rank import noise_level, signal_rank

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]

HOPELESS = 12.0  # A candidate this far below the best in log evidence has no weight left.
_ITERATIONS = 40
_MANY_DIMENSIONS = 20  # A wrong coupling does not fit this many down to the noise by chance.
# What a source's unknown power costs in log evidence, beyond its amplitudes at that power.
_POWER_COST = 2.0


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
    sites: dict[str, Any] | None = None  # once it has been refitted on the NumPyro model
    follower: bool = False  # It was moved along with such a refit, not refitted itself.


class Search:
    """The eigenvalues of one problem's data, and the fits made to it."""

    def __init__(self, problem: Problem, priors: Priors) -> None:
        self.problem, self._direction_prior = problem, priors.direction
        self._direction_priors: dict[int, DirectionPrior] = {}
        array, data = problem.array, problem.data
        plain, equalised = choose_rivals(problem, priors)
        self.rivals = [rival(array, coupling) for coupling in plain]
        self.equalised = [rival(array, coupling) for coupling in equalised]
        self.log_odds = log_odds(plain + equalised)

        values, vectors = np.linalg.eigh(data.covariance)
        self.values, self.eigenvectors = np.maximum(values[::-1], 0.0), vectors[:, ::-1]
        self.factor = (self.eigenvectors * np.sqrt(self.values))[:, : data.snapshots]
        # With very few snapshots the eigenvalues cannot tell signal from noise; only a fit can.
        few = min(max(problem.sources or 0, 3) + 2, array.sensors - 1)
        self.noise_known = data.snapshots > few
        self.rank = fitted = data.snapshots
        if self.noise_known:
            self.rank = signal_rank(self.values, data.snapshots, array.sensors - 1)
            fitted = self.rank if problem.sources is None else min(self.rank, problem.sources)
        self.explain(fitted, noise_from=self.rank)

    def explain(self, rank: int, noise_from: int) -> None:
        """Take the first ``rank`` eigenvalues as the signal, and those from an index as noise."""
        array, data = self.problem.array, self.problem.data
        self.fitted_rank = rank
        self.noise, self.noise_dimensions = noise_level(self.values, data.snapshots, noise_from)
        self.best_gain = float(profile.gain(self.values[:rank], self.noise).sum())
        # Rounding in the residual grows with the number of snapshots.
        self.least_variance = max(self.noise, 1e-13 * data.snapshots * array.sensors)
        numbers = (data.snapshots, rank, self.noise, self.best_gain, self.least_variance)
        self.signal = profile.Signal(
            array, data.covariance, self.problem.response, *map(float, numbers)
        )

    def run(self, sources: int, hints: Iterable[Floats] = ()) -> list[Candidate]:
        """Return the candidates for this many sources, best first."""
        if not sources:
            return [self._nothing()]
        found: list[Candidate] = []
        guesses = [*hints, *guessing.first(self, sources)]
        self._explore(guesses, found)
        for _ in range(3):
            best = found[0]
            if self.is_exact(best) and sources == self.rank:
                break
            if guesses and self.fits_poorly(best) and self.rivals[0].coupling.kind == "toeplitz":
                self._explore([*guesses, *guessing.by_rare(self, sources)], found, coupled=True)
                guesses = []
                if not self.fits_poorly(found[0]):
                    continue
            self._explore(guessing.replacements(self, found[0]), found, found[0])
            if found[0].log_evidence < best.log_evidence + 1:
                break
        return found

    def fits_poorly(self, candidate: Candidate, misfit: float = 1.5, chance: float = 0.01) -> bool:
        """Tell whether the residual passes this multiple of the noise, and not by chance."""
        if not self.noise_known or candidate.variance <= misfit * self.least_variance:
            return False
        sizes = (2 * candidate.free_dimensions + 1, 2 * self.noise_dimensions)
        return bool(fdtrc(*sizes, 2 * candidate.residual / sizes[0] / self.least_variance) < chance)

    def is_exact(self, candidate: Candidate) -> bool:
        """Tell whether the residual is known to be no more than noise."""
        return self.noise_known and not self.fits_poorly(candidate)

    def missed(self, candidate: Candidate) -> float:
        """Return the share of the signal that a candidate leaves unexplained."""
        return candidate.residual / max(self.problem.data.snapshots * self.best_gain, 1e-300)

    def same_mode(self, first: Floats, second: Floats, beams: float = 0.5) -> bool:
        """Tell whether two sets of directions pair off within this many beamwidths."""
        gap = np.abs(np.sin(np.sort(first)) - np.sin(np.sort(second)))
        return bool(gap.max(initial=0) < beams * self.problem.array._beamwidth())

    def prior(self, sources: int) -> DirectionPrior:
        if sources not in self._direction_priors:
            self._direction_priors[sources] = direction_prior(
                self._direction_prior, sources, self.problem.sector
            )
        return self._direction_priors[sources]

    def slots(self, sources: int) -> int:
        """Round a count up to one of few sizes, so that most counts share a compilation."""
        return min(4 * math.ceil(sources / 4), self.problem.array.sensors)

    def fit(self, rival: Rival, directions: Floats, terms: Complexes | None = None) -> Candidate:
        """Climb from these directions, and from these coupling terms or the prior's mean."""
        sources, prior = len(directions), self.prior(len(directions))
        slots = self.slots(sources)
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
        residual, variance, free, log_prior, done = summary.tolist()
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
        return self.problem.through_response(matrix)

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

    def _explore(
        self,
        guesses: Iterable[Floats],
        found: list[Candidate],
        parent: Candidate | None = None,
        coupled: bool = False,
    ) -> None:
        """Scout from each new guess, then try every rival at the modes that show promise.

        The coupling starts from the parent's, or from a linear estimate if ``coupled``.
        """
        scout = self.rivals[0]
        known = [candidate for candidate in found if candidate.rival is scout]
        tried = [] if coupled else [candidate.directions for candidate in known]
        scouted: list[Candidate] = []
        for guess in guesses:
            if any(self.same_mode(guess, other, 0.2) for other in tried):
                continue
            terms = guessing.linear_terms(self, guess) if coupled else _inherited(parent, scout)
            candidate = self.fit(scout, guess, terms)
            tried += [guess] if coupled else [guess, candidate.directions]
            if not any(
                self.same_mode(candidate.directions, other.directions, 0.1)
                and other.log_evidence > candidate.log_evidence - 1
                for other in [*known, *scouted]
            ):
                scouted.append(candidate)
            if self.is_exact(candidate) and self.prior(len(guess)).exchangeable and coupled:
                break
        lead = max(candidate.log_evidence for candidate in [*known, *scouted])
        for candidate in sorted(scouted, key=_worse)[:3]:
            if candidate.log_evidence >= lead - HOPELESS:
                for fitted in self._with_rivals(candidate):
                    self._keep(fitted, found)
        found.sort(key=_worse)

    def _with_rivals(self, scouted: Candidate) -> list[Candidate]:
        """Return a scout's fit, and the fit of each other rival from there."""

        def refit(others: list[Rival]) -> list[Candidate]:
            return [self.fit(o, scouted.directions, _inherited(scouted, o)) for o in others]

        fitted = [scouted, *refit(self.rivals[1:])]
        best = min(fitted, key=_worse)
        settled = self.is_exact(best) and best.free_dimensions > _MANY_DIMENSIONS
        if settled and self.problem.reference is None:
            return fitted
        return fitted + refit(self.equalised)

    def _keep(self, candidate: Candidate, found: list[Candidate]) -> None:
        """Add a candidate, unless the same maximum is there already."""
        for index, other in enumerate(found):
            if other.rival is candidate.rival and self.same_mode(
                other.directions, candidate.directions, 0.1
            ):
                found[index] = min(other, candidate, key=_worse)
                return
        found.append(candidate)


def _inherited(parent: Candidate | None, child: Rival) -> Complexes | None:
    """Return a parent's coupling terms, if they mean the same under the child's prior."""
    if parent is not None and parent.rival.coupling.kind == child.coupling.kind == "toeplitz":
        return parent.terms
    return None


def log_evidence(found: list[Candidate]) -> float:
    """Return the log evidence of some candidates together."""
    return float(np.logaddexp.reduce([candidate.log_evidence for candidate in found]))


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
