"""The narrowband likelihood as the search sees it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property, lru_cache

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._data.eigen import NOISE_FLOOR
from bayesdoa._inference.narrowband.block import Block
from bayesdoa._inference.narrowband.calibrated import error_blocks, has_same_error, survey_costs
from bayesdoa._inference.narrowband.changes import block_moves
from bayesdoa._inference.narrowband.directions import Azimuths, Directions
from bayesdoa._inference.narrowband.fitted import Fitted
from bayesdoa._inference.narrowband.fitter import Data, Fitter
from bayesdoa._inference.narrowband.menu import Menu
from bayesdoa._inference.narrowband.misfit import Tempering
from bayesdoa._inference.narrowband.settings import first_settings
from bayesdoa._inference.narrowband.starts import Starts
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.search.likelihood import GainMap, Likelihood, Mode, Move, Start

_directions = lru_cache(maxsize=64)(Directions)
# A fit of many sources with many blocks is costly. So a search is held to this many
# multiplications, which take up to a minute, and more for each N³.
_WORK, _WORK_A_CUBE = 2.5e10, 3e4


class Narrowband(Likelihood):
    """Snapshots that are CN(0, Σ), where Σ has up to ``most`` sources and blocks from a menu."""

    def __init__(
        self, problem: Problem, menu: Menu, prior: Azimuths, most: int, misfit: float | None = None
    ) -> None:
        self.problem, self.menu, self.prior, self.most = problem, menu, prior, most
        eigen = problem.data.eigen
        values = eigen.values + NOISE_FLOOR  # It keeps the posterior proper if the data has none.
        tempering = Tempering.of(values, eigen.snapshots, misfit)
        if eigen.is_echoic:
            tempering = tempering.with_gross(len(values))
        self._data = Data(problem.array, eigen.vectors * np.sqrt(values), tempering)
        self._fewest_guessed = eigen.leading if prior.is_exchangeable else most
        self._work_left = _WORK + _WORK_A_CUBE * len(values) ** 3
        self._starts = Starts(problem, menu, prior, most)

    @cached_property
    def log_shares(self) -> Floats:
        """The log of one source's prior probability at each direction of the scan."""
        points = self.problem.scan
        return self.prior.log_shares(points) - survey_costs(self.problem, points.angles)

    def starts(self) -> Iterable[Start]:
        return self._starts.first()

    def restarts(self, best: Mode) -> Iterable[Start]:
        return self._starts.further(best)

    def fit(self, start: Start, least: float) -> Mode | None:
        chosen = self.menu.with_effect(start.parts, len(start.angles))
        log_prior = self.menu.log_prior(chosen, len(start.angles))
        fit = self._climb(start, chosen, least - log_prior)
        # A fit takes a calibration's error as it is at the start. It may differ at the end.
        if fit is not None and not has_same_error(self.problem, start.angles, fit.angles):
            fit = self._climb(Start(chosen, fit.angles, None, fit.settings), chosen, -math.inf)
        if fit is None:
            return None
        is_lost = self._data.tempering.is_gross(fit.at.cost)
        if is_lost and start.parent is None and len(start.angles) > self._fewest_guessed:
            return None  # It took the echoes for sources, and still does not fit.
        parent, is_from_bare = start.unmoved_parent, False
        if parent is not None and parent.parts < chosen:
            is_from_bare = parent.state.is_from_bare or not parent.state.bending
        fitted = Fitted(self.problem, self.menu, fit, is_from_bare)
        log_prior += self.menu.powers.log_alike(fitted.log_powers) + fitted.log_apart
        log_prior -= float(np.sum(survey_costs(self.problem, fit.angles)))
        evidence = fit.log_evidence + log_prior
        return Mode(
            chosen,
            fit.peak,
            fitted.sd,
            fit.log_likelihood,
            evidence,
            fitted.room,
            fitted.is_settled,
            fitted,
            is_lost,
        )

    def gain_map(self, mode: Mode) -> GainMap | None:
        return mode.state.gains if self.prior.is_exchangeable else None

    def changes(self, mode: Mode, is_best: bool) -> Iterable[Move]:
        can_count = self.prior.is_exchangeable
        return block_moves(mode, is_best, can_count, can_count and mode.count < self.most)

    def _climb(self, start: Start, chosen: frozenset[Block], least: float) -> Fitter | None:
        problem = self.problem
        directions = _directions(self.prior, len(start.angles), problem.sector, problem.sky)
        # Where only the blocks change, the fit goes on from the point where its parent stopped.
        parent = start.unmoved_parent
        angles = directions.ordered(start.angles) if parent is None else parent.state.fit.angles
        every = [*self.menu.fixed, *chosen, *error_blocks(problem, angles)]
        try:
            settings = first_settings(problem, start, every, angles)
            fit = Fitter(self._data, directions, angles, settings)
            is_reached = fit.run(least)
        except np.linalg.LinAlgError:
            return None
        self._work_left -= fit.work
        self.is_spent = self._work_left < 0
        return fit if is_reached else None
