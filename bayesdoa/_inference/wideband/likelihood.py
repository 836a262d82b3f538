"""A wideband likelihood as the search sees it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from bayesdoa._arrays.angles import Floats, azimuths
from bayesdoa._arrays.scan import Scan, scan
from bayesdoa._inference.narrowband.directions import Azimuths, Directions
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.search.likelihood import GainMap, Likelihood, Mode, Move, Start
from bayesdoa._inference.wideband.faults import NOISE_FAULTS, Fault, responses_with
from bayesdoa._inference.wideband.fitter import Fitter
from bayesdoa._inference.wideband.kernel import Kernel, Levels
from bayesdoa._inference.wideband.steady import Steady
from bayesdoa._inference.wideband.steered import Steered

_SCAN_VALUES = 2**20  # in one piece of the scan's responses


class Wideband(Likelihood):
    """Sources whose directions, and an array whose faults, are the same in every bin."""

    has_lookalikes = False  # An alias of one frequency is none of another.

    def __init__(
        self, problem: Problem, kernel: Kernel, faults: tuple[Fault, ...], prior: Azimuths
    ) -> None:
        assert problem.bins is not None
        self.problem, self.kernel, self.faults, self.prior = problem, kernel, faults, prior
        self._delays = frozenset(fault for fault in faults if fault.site == "delay_errors")
        self._size = problem.bins.covariances[:, 0, 0].size

    @cached_property
    def scan(self) -> Scan:
        """The beam is that of the highest frequency, so a coarse scan is enough."""
        return scan(self.problem.array, self.problem.sector, self.problem.sky, 4)

    def starts(self) -> Iterable[Start]:
        none = self.scan.angles[:0]
        if self.prior.is_exchangeable:
            return [Start(frozenset(), none)]
        # Each source has a prior of its own, so none can be added later.
        empty = Wideband(self.problem, self.kernel, (), Azimuths.uniform(self.problem.sector))
        points, gains = self.scan, empty._gains(empty._fitter(none, {}, None))[0]
        angles = np.repeat(points.angles[:1], len(self.prior.low), axis=0)
        for source in range(len(angles)):
            shares = self._only(source).log_shares(points)
            if np.isfinite(shares.max()):
                angles[source] = points.angles[(gains + shares).argmax()]
            else:  # Its prior lies between two points of the scan.
                azimuths(angles)[source] = self.prior.low[source]
        return [Start(frozenset(), angles)]

    def restarts(self, best: Mode) -> Iterator[Start]:
        """Delays can hide a source from the gain map, so try them at the steered power's peak."""
        if self.prior.is_exchangeable and not best.count and self._delays:
            steered = Steered(self.problem)
            angles = steered.scan.peaks(steered.power(steered.positions), 1)
            yield Start(best.parts | self._delays, angles)

    def fit(self, start: Start, least: float) -> Mode | None:
        count, levels = len(start.angles), None
        parts = start.parts if count else start.parts & {*NOISE_FAULTS}
        values = {fault: fault.prior(count).mean for fault in self.faults if fault in parts}
        known = {} if start.parent is None else start.parent.state.values
        for fault in values.keys() & known.keys():
            own, size = known[fault], len(values[fault])
            values[fault] = own if len(own) == size else np.full(size, own.mean())
        if start.unmoved_parent:
            levels = start.unmoved_parent.state.levels
        try:
            fit = self._fitter(start.angles, values, levels)
            log_prior = self._log_absent(count)
            if not fit.run(least - log_prior):
                return None
        except np.linalg.LinAlgError:
            return None
        log_prior += np.triu(self.kernel.log_distinct(fit.angles, fit.angles), 1).sum()
        evidence = fit.log_evidence + float(log_prior)
        return Mode(parts, fit.angles, 0 * fit.angles, fit.log_likelihood, evidence, state=fit)

    def gain_map(self, mode: Mode) -> GainMap | None:
        if not self.prior.is_exchangeable:
            return None
        gain, log_factor = self._gains(mode.state)
        shifts, losses = np.zeros((len(gain), *mode.angles.shape)), self._losses(mode.state)
        return GainMap(gain, log_factor, np.full(len(gain), 1e-3), shifts, losses)

    def changes(self, mode: Mode, is_best: bool) -> Iterator[Move]:
        fit, taken = mode.state, {fault.site for fault in mode.parts}
        for fault in (each for each in self.faults if each.site not in taken):
            start = Start(mode.parts | {fault}, mode.angles, mode)
            if fault in NOISE_FAULTS:
                assert isinstance(self.kernel, Steady)
                yield Move(start, *self.kernel.noise_gains(fit.levels, fault.site))
            elif mode.count:
                sized = fit.weigh(fault, fit.with_fault(fault), self.kernel.misfit)
                if sized.log_factors[sized.best] > 1:
                    gain = float(sized.gains[sized.best])
                    yield Move(start, gain, gain - sized.log_total)
        for fault in mode.parts if is_best else ():
            yield Move(Start(mode.parts - {fault}, mode.angles, mode))
            if fault.site == "position_errors":  # For a few sources, these can pass for delays.
                yield Move(Start(mode.parts - {fault} | self._delays, mode.angles, mode))

    def _only(self, source: int) -> Azimuths:
        own, prior = slice(source, source + 1), self.prior
        return Azimuths(prior.low[own], prior.high[own], prior.mean[own], prior.precision[own])

    def _fitter(self, angles: Floats, values: dict[Fault, Floats], levels: Levels | None) -> Fitter:
        directions = Directions(self.prior, len(angles), self.problem.sector, self.problem.sky)
        return Fitter(
            self.problem, self.kernel, directions, directions.ordered(angles), values, levels
        )

    def _gains(self, fit: Fitter) -> tuple[Floats, Floats]:
        shared = {fault: x for fault, x in fit.values.items() if fault.site != "nearness"}
        angles = self.scan.angles
        pieces = np.array_split(angles, 1 + len(angles) * self._size // _SCAN_VALUES)
        each = [
            self.kernel.gains(fit.levels, responses_with(self.problem, p, shared)) for p in pieces
        ]
        gain, log_factor = np.hstack(each) + self.kernel.log_distinct(fit.angles, angles).sum(
            axis=0
        )
        return np.maximum(gain, 0), log_factor

    def _losses(self, fit: Fitter) -> Floats:
        return self.kernel.losses(fit.levels) if len(fit.angles) else np.zeros(0)

    def _log_absent(self, sources: int) -> float:
        """Return the log prior probability of no fault. Each that is present adds its odds."""
        odds: dict[str, float] = {}
        for fault in self.faults if sources else {*NOISE_FAULTS} & {*self.faults}:
            odds[fault.site] = odds.get(fault.site, 0) + np.exp(fault.prior(1).log_odds).sum()
        return -sum(map(math.log1p, odds.values()))
