"""A user's own NumPyro function, as a likelihood for the search.

The default model's modes are only first guesses here. The count, the weights and the alternatives
come from the function's own evidence.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import jax
import numpy as np

from bayesdoa._arrays.angles import Floats, as_sites, azimuths, from_sites
from bayesdoa._arrays.base import separations, shape_of
from bayesdoa._inference.density.flat import Evaluation
from bayesdoa._inference.density.laplace import Laplace, laplace
from bayesdoa._inference.density.particles import from_prior, latent_shapes
from bayesdoa._inference.density.residual import residuals
from bayesdoa._inference.density.target import Target, make_target, run_at
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined import own_starts
from bayesdoa._inference.refined.own_starts import Sites
from bayesdoa._inference.refined.solution import Solution
from bayesdoa._inference.residual import freedom
from bayesdoa._inference.search.likelihood import GainMap, Likelihood, Mode, Move, Start
from bayesdoa._inference.search.loop import search
from bayesdoa._inference.search.posterior import Posterior
from bayesdoa._inference.search.prior import SourcePrior
from bayesdoa._inference.wideband.steady import residual_ratio
from bayesdoa._model.choice import Model
from bayesdoa._util.errors import InputError
from bayesdoa._util.precision import double_precision

_STARTS = 8
_GAIN_DRAWS = 2000  # of one more source, from its priors
_SPLIT = 0.25  # beamwidths from a source to each half of it
_NO_PARTS: frozenset[None] = frozenset()
_KNOWN = {"direction", "elevation", "source_power", "noise_variance"}


@double_precision
def search_function(
    problem: Problem, model: Model, origins: list[Sites], counts: Floats
) -> Posterior:
    """``origins`` are the sites of other fits, and ``counts`` the log prior of each count."""
    likelihood, points = OwnModel(problem, model, origins, counts), problem.scan
    prior = SourcePrior(counts, points, np.log(points.shares))
    found = search(problem, likelihood, prior)
    likelihood.raise_failure(has_modes=bool(found))
    return Posterior.of(found, prior)


@double_precision
def can_be_silent(problem: Problem, model: Model) -> bool:
    """Tell whether a function can stand for no source, as one whose "source_power" is 0."""
    try:
        return "source_power" in latent_shapes(make_target(problem, model, 1))
    except InputError:
        return False


@dataclass(frozen=True)
class _Peak:
    """A mode's coordinates, sorted within each site so that the sources' order does not matter."""

    mode: Mode
    centre: Floats
    sd: Floats

    @staticmethod
    def of(mode: Mode, run: Evaluation, gaussian: Laplace) -> _Peak:
        order = np.concatenate([at[gaussian.mode[at].argsort()] for at in run.places.values()])
        return _Peak(mode, gaussian.mode[order], np.linalg.norm(gaussian.root, axis=1)[order])

    def is_same(self, other: _Peak) -> bool:
        if self.mode.count != other.mode.count:
            return False
        # A coordinate of a circular site repeats with each turn.
        gaps = np.abs(np.angle(np.exp(1j * (self.centre - other.centre))))
        return bool(np.all(gaps < np.maximum(self.sd, other.sd)))


class OwnModel(Likelihood):
    """Modes are weighed with no misfit but a given one. A measured τ only widens them."""

    is_told_by_place = False

    def __init__(
        self, problem: Problem, model: Model, origins: list[Sites], counts: Floats
    ) -> None:
        self.problem, self.model, self._origins = problem, model, origins
        self._counts = np.flatnonzero(np.isfinite(counts[0])).tolist()
        default = _STARTS if problem.bins is None else 0
        self._starts = default if model.starts is None else model.starts
        self._rng = np.random.default_rng(problem.seed)
        self._peaks: list[_Peak] = []
        self._restarted: list[Mode] = []
        self._failures: list[InputError] = []
        self._unused_start: InputError | None = None
        self._target, self._is_exchangeable = cache(self._bind), cache(self._has_one_prior)

    def starts(self) -> Iterator[Start]:
        """Try the user's start, the other fits' places, and places drawn from the prior."""
        known: dict[int, Sites] = {}
        for origin in self._origins:
            count = len(origin["direction"])
            if (target := self._target(count)) is not None:
                sites = own_starts.shared_sites(target, origin)
                yield from self._begun(target, [own_starts.at_medians(target, sites)])
                known.setdefault(count, sites)
        if not known:
            known = self._padded(self._origins[0] if self._origins else {"direction": np.zeros(0)})
        yield from self._stated(known)
        for count, sites in list(known.items())[:1]:
            yield from self._drawn(count, sites, self._starts // 2)
            yield from self._drawn(count, {}, self._starts // 4)

    def restarts(self, best: Mode) -> Iterator[Start]:
        """Draw the model's own sites anew, and then each source, for as long as that gains."""
        while self._starts and best.count and best not in self._restarted:
            self._restarted.append(best)
            sites, count, target = best.state.sites, best.count, self._target(best.count)
            assert target is not None
            shared = {name: sites[name] for name in _KNOWN & sites.keys()}
            yield from self._drawn(count, shared, self._starts - self._starts // 2)
            for moved in range(count):
                chosen = [None if source == moved else source for source in range(count)]
                yield from self._drawn(
                    count, own_starts.for_sources(sites, count, target, chosen), 1
                )
            rivals = [peak.mode for peak in self._peaks if peak.mode.count == count]
            rival = max(rivals, key=lambda mode: mode.log_evidence)
            best = rival if rival.log_evidence > best.log_evidence + 1 else best

    def fit(self, start: Start, least: float) -> Mode | None:
        if (target := self._target(len(start.angles))) is None:
            return None
        try:
            point = self._from_parent(target, start) if start.hints is None else start.hints
            gaussian = laplace(target, point)
        except InputError as error:  # The density is not finite there, but may be elsewhere.
            self._failures.append(error)
            return None
        if not math.isfinite(gaussian.log_evidence):
            return None
        run = jax.device_get(run_at(target, gaussian.mode))
        peak = _Peak.of(self._mode(target, run, gaussian, start), run, gaussian)
        if any(peak.is_same(other) for other in self._peaks):
            return None
        self._peaks.append(peak)
        return peak.mode

    def gain_map(self, mode: Mode) -> GainMap | None:
        """Draw one more source from its priors, with the mode's own sites held where they are."""
        count, points = mode.count, self.problem.scan
        target = self._target(count + 1)
        if len(self._counts) == 1 or target is None or not self._is_exchangeable(count + 1):
            return None
        known = own_starts.for_sources(mode.state.sites, count, target, [*range(count), None])
        drawn = from_prior(target, _GAIN_DRAWS, self._rng, known)
        added = from_sites({name: each[:, -1] for name, each in drawn.sources.items()})
        nearest = [points.separations(some).argmin(axis=1) for some in np.array_split(added, 20)]
        at, ratios = np.concatenate(nearest), drawn.log_likelihood - mode.log_likelihood

        size = len(points.angles)
        gain, log_sum, power = np.zeros(size), np.full(size, -np.inf), np.full(size, np.nan)
        np.maximum.at(gain, at, ratios)
        np.logaddexp.at(log_sum, at, ratios)
        if drawn.sources.get("source_power", np.zeros(0)).shape == (_GAIN_DRAWS, count + 1):
            ascending = ratios.argsort()  # The last to be written is the likeliest.
            power[at[ascending]] = drawn.sources["source_power"][ascending, -1]
        log_factor = log_sum - np.log(_GAIN_DRAWS * points.shares)
        shifts = np.zeros((size, *mode.angles.shape))
        return GainMap(gain, log_factor, power, shifts, losses=np.zeros(count))

    def changes(self, mode: Mode, is_best: bool) -> Iterator[Move]:
        """Split each source. The gain map holds the others still, and so cannot see that gain."""
        half = _SPLIT * shape_of(self.problem.array).beamwidth
        for index in range(mode.count) if is_best and mode.count + 1 in self._counts else ():
            angles = np.concatenate([mode.angles, mode.angles[[index]]])
            azimuths(angles)[[index, -1]] += [-half, half]
            yield Move(Start(_NO_PARTS, angles, mode))

    def raise_failure(self, has_modes: bool) -> None:
        """Raise what kept every start from a mode, or kept the user's start from being used."""
        if self._failures and not has_modes:
            raise self._failures[0]
        if self._unused_start is not None:
            raise self._unused_start

    def _bind(self, count: int) -> Target | None:
        """Return None for a count that the prior rules out, or that the function cannot serve."""
        if count not in self._counts or not (count or can_be_silent(self.problem, self.model)):
            return None
        try:
            return make_target(self.problem, self.model, count, self.model.misfit or 1.0)
        except InputError as error:
            self._failures.append(error)
            return None

    def _has_one_prior(self, count: int) -> bool:
        """Tell whether the sources are alike beforehand, and not listed or ordered."""
        target = self._target(count)
        if target is None or count < 2:
            return True
        directions = from_prior(target, 500, self._rng).sources["direction"]
        return bool(np.ptp(directions.mean(axis=0)) < 0.35 * directions.std(axis=0).min())

    def _padded(self, origin: Sites) -> dict[int, Sites]:
        """Carry a fit to the nearest count that the function serves."""
        given = len(origin["direction"])
        for count in sorted(self._counts, key=lambda each: abs(each - given))[:4]:
            if (target := self._target(count)) is not None:
                chosen = [source if source < given else None for source in range(count)]
                shared = {name: origin[name] for name in _KNOWN & origin.keys() if given}
                return {count: own_starts.for_sources(shared, given, target, chosen)}
        return {}

    def _stated(self, known: dict[int, Sites]) -> Iterator[Start]:
        """Yield the user's start, at each likely count that its shapes suit."""
        if (start := self.model.start) is None:
            return
        listed = [np.size(start["direction"])] if "direction" in start else []
        errors, counts = [], [count for count in dict.fromkeys([*listed, *known, 1]) if count]
        targets = [target for count in counts if (target := self._target(count)) is not None]
        for target in targets:
            try:
                sites = known.get(target.sources, {}) | own_starts.stated_start(target, start)
            except InputError as error:
                errors.append(error)
            else:
                yield from self._begun(target, [own_starts.at_medians(target, sites)])
        self._unused_start = errors[0] if errors and len(errors) == len(targets) else None

    def _drawn(self, count: int, known: Sites, starts: int) -> Iterator[Start]:
        target = self._target(count)
        assert target is not None
        starts = max(starts, not self._peaks)  # There must be some start.
        return self._begun(target, own_starts.best_draws(target, known, starts, self._rng))

    def _begun(self, target: Target, points: list[Floats]) -> Iterator[Start]:
        angles = np.zeros((target.sources, *self.problem.scan.angles.shape[1:]))
        return (Start(_NO_PARTS, angles, hints=point) for point in points)

    def _from_parent(self, target: Target, start: Start) -> Floats:
        """Give each source the sites of the parent's that is at its place, if there is one."""
        parent = start.parent
        assert parent is not None
        apart = separations(self.problem.array, start.angles, parent.angles)
        chosen = [int(row.argmin()) if (row < 2 * _SPLIT).any() else None for row in apart]
        known = own_starts.for_sources(parent.state.sites, parent.count, target, chosen)
        return own_starts.best_draws(target, known | as_sites(start.angles), 1, self._rng)[0]

    def _mode(self, target: Target, run: Evaluation, gaussian: Laplace, start: Start) -> Mode:
        count, given = target.sources, self.model.misfit
        left, misfit = residuals(target, run, gaussian), 1.0
        if left is not None:
            misfit = max(left.across.ratio, 1.0)
        elif target.bins is not None and run.value is not None:
            spent = len(gaussian.mode) / len(target.bins.scales)
            misfit = residual_ratio(target.bins, np.linalg.inv(run.value.covariance()), spent)
        elif given not in (None, 1):
            raise InputError(
                "The misfit divides the log likelihood of bd.observe, which this model does not "
                "call. Leave the misfit out, or scale the likelihood in the function."
            )
        degrees = 1e6 if given else freedom(left, misfit, self.problem.data, count)
        found = Solution({}, run.sites, None, given or misfit, left, degrees, gaussian.converged)
        found = replace(found, gaussian=(target, gaussian))

        angles = from_sites(run.sites) if count else start.angles
        sd = np.deg2rad(gaussian.direction_sd).reshape(angles.shape)
        sd = np.clip(sd * math.sqrt(1.0 if given else misfit), 1e-12, np.pi)
        # The prior on the count allows for every order of the sources, and a list has only one.
        orders = 0.0 if self._is_exchangeable(count) else math.lgamma(count + 1)
        evidence = gaussian.log_evidence - orders
        return Mode(_NO_PARTS, angles, sd, float(run.log_likelihood), evidence, state=found)
