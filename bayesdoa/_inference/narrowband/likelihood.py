"""The narrowband likelihood as the search sees it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property, lru_cache

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import shape_of
from bayesdoa._arrays.sectors import limits
from bayesdoa._data.eigen import NOISE_FLOOR
from bayesdoa._inference.narrowband.block import Block
from bayesdoa._inference.narrowband.calibrated import error_blocks, has_same_error, survey_costs
from bayesdoa._inference.narrowband.changes import block_moves
from bayesdoa._inference.narrowband.directions import Azimuths, Directions
from bayesdoa._inference.narrowband.fitted import Fitted
from bayesdoa._inference.narrowband.fitter import Data, Fitter
from bayesdoa._inference.narrowband.misfit import Tempering
from bayesdoa._inference.narrowband.model_space import ModelSpace
from bayesdoa._inference.narrowband.settings import first_settings
from bayesdoa._inference.narrowband.starts import Starts
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.search.likelihood import GainMap, Likelihood, Mode, Move, Start

_directions = lru_cache(maxsize=64)(Directions)
# A fit of many sources with many blocks is costly. So a search is held to this many
# multiplications, which take up to a minute, and more for each N³.
_WORK, _WORK_A_CUBE = 2.5e10, 3e4


class Narrowband(Likelihood):
    """Snapshots that are CN(0, Σ), where Σ has up to ``most`` sources and blocks from a space."""

    def __init__(
        self,
        problem: Problem,
        space: ModelSpace,
        prior: Azimuths,
        most: int,
        misfit: float | None = None,
    ) -> None:
        self.problem, self.space, self.prior, self.most = problem, space, prior, most
        eigen = problem.data.eigen
        values = eigen.values + NOISE_FLOOR  # It keeps the posterior proper if the data has none.
        tempering = Tempering.of(values, eigen.snapshots, misfit, space.misfit)
        self._data = Data(problem.array, eigen.vectors * np.sqrt(values), tempering)
        # A gross misfit takes the place of the field's steering errors and diffuse waves.
        is_field = np.array([name == "field" for name in space.environments]) & eigen.is_echoic
        self._gross_data = self._data._replace(
            tempering=tempering.with_gross(len(values), is_field)
        )
        self._broadside = _broadside(problem)
        self._work_left = _WORK + _WORK_A_CUBE * len(values) ** 3
        self._has_exact_fit = False
        self._starts = Starts(problem, space, prior, most)

    @cached_property
    def log_shares(self) -> Floats:
        """The log of one source's prior probability at each direction of the scan."""
        points = self.problem.scan
        return self.prior.log_shares(points) - survey_costs(self.problem, points.angles)

    def starts(self) -> Iterable[Start]:
        yield from self._starts.first()
        if not self._has_exact_fit and self._starts.is_field_urgent():
            yield from self._starts.in_field()

    def restarts(self, best: Mode) -> Iterable[Start]:
        if best.is_gross:
            return
        # Correlation between the sources may be standing in for errors in their steering vectors.
        is_doubtful = self.space.correlation in best.parts and self._starts.fills_array(best.count)
        if not (self._has_exact_fit and best.is_settled) or (is_doubtful and best.state.bending):
            yield from self._starts.in_field()
        yield from self._starts.further(best)

    def fit(self, start: Start, least: float) -> Mode | None:
        chosen = self.space.with_effect(start.parts, len(start.angles))
        fit = self._optimise(start, chosen, least)
        # A fit takes a calibration's error as it is at the start. It may differ at the end.
        if fit is not None and not has_same_error(self.problem, start.angles, fit.angles):
            fit = self._optimise(Start(chosen, fit.angles, None, fit.settings), chosen, -math.inf)
        if fit is None:
            return None
        is_gross = fit.data.tempering.is_gross(fit.at.cost)
        parent, is_from_bare = start.unmoved_parent, False
        if parent is not None and parent.parts < chosen:
            is_from_bare = parent.state.is_from_bare or not parent.state.flexible
        fitted = Fitted(self.problem, self.space, fit, is_from_bare)
        evidence = float(np.logaddexp.reduce(fitted.log_weights))
        self._has_exact_fit |= not (
            fitted.excess_deviance or self._starts.is_crowded(len(fit.angles))
        )
        return Mode(
            chosen,
            fit.peak,
            fitted.sd,
            fit.log_likelihood,
            evidence,
            fitted.excess_deviance,
            fitted.is_settled,
            fitted,
            fitted.log_weights - evidence,
            is_gross,
        )

    def gain_map(self, mode: Mode) -> GainMap | None:
        return mode.state.gains if self.prior.is_exchangeable else None

    def changes(self, mode: Mode, is_best: bool) -> Iterable[Move]:
        can_count = self.prior.is_exchangeable
        return block_moves(mode, is_best, can_count, can_count and mode.count < self.most)

    def _optimise(self, start: Start, chosen: frozenset[Block], least: float) -> Fitter | None:
        problem = self.problem
        directions = _directions(
            self.prior, len(start.angles), problem.sector, problem.sky, self._broadside
        )
        # Where only the blocks change, the fit goes on from the point where its parent stopped.
        parent = start.unmoved_parent
        angles = directions.ordered(start.angles) if parent is None else parent.state.fit.angles
        every = [*self.space.fixed, *chosen, *error_blocks(problem, angles)]
        try:
            settings = first_settings(problem, start, every, angles)
            data = self._data if chosen & self.space.usual_in_field else self._gross_data
            log_prior = self.space.log_prior(chosen, len(angles))
            fit = Fitter(data, directions, angles, settings, log_prior)
            is_reached = fit.run(least)
        except np.linalg.LinAlgError:
            return None
        self._work_left -= fit.work
        self.is_spent = self._work_left < 0
        return fit if is_reached else None


def _broadside(problem: Problem) -> float | None:
    """Return a linear array's broadside on the side that is searched, in radians."""
    if shape_of(problem.array).line is None or problem.sky is not None:
        return None
    return math.radians(sum(limits(problem.array, problem.sector)) / 2)
