"""The moves that add, drop or exchange the blocks of a narrowband mode."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats, azimuths, mean_angles
from bayesdoa._arrays.base import separations, shape_of
from bayesdoa._inference.narrowband.block import Block
from bayesdoa._inference.narrowband.bounds import Bounds
from bayesdoa._inference.narrowband.fitted import Fitted
from bayesdoa._inference.narrowband.gain_map import coherent_gains, spread_gain
from bayesdoa._inference.narrowband.screening import (
    DiffuseTest,
    Prediction,
    Test,
    log_factors_of_fitted,
    screen,
)
from bayesdoa._inference.search.likelihood import Bound, Mode, Move, Start
from bayesdoa._inference.search.moves import SHOWS
from bayesdoa._model.built_in import Stage
from bayesdoa._model.diffuse import DiffuseField

# A block can gain only from the residual. Where chance would leave as much more often than this,
# the blocks are not screened. So clean data takes one fit, and no more.
_CHANCE, _EXCESS = 0.1, 1.1  # On a large array it must also be this many times its mean.
_NOT_RULED_OUT = -2.0  # the log odds from which a usual block is fitted, favoured or not
_USUAL_ODDS = 0.5
_PAIR = 0.8  # beamwidths. Two sources within this may be one cluster.
_ECHO_COST = 6.0  # about what an echo pays for its direction, and half as much for each signal


def block_moves(mode: Mode, is_best: bool, can_count: bool, can_add: bool) -> Iterator[Move]:
    """``can_count`` tells whether the number of sources may change, and ``can_add`` rise."""
    fitted: Fitted = mode.state
    taken = {block.stage for block in mode.parts}
    free = [
        p for p in fitted.space.optional if p.stage not in taken and p.least_sources <= mode.count
    ]
    if fitted.is_settled and fitted.has_evident_errors:  # Steering errors would then add little.
        free = [block for block in free if block not in fitted.space.usual_in_field]
    tests: list[Test] = [*screen(fitted.fit, _worth_screening(mode, free))]
    tests += [DiffuseTest.at(fitted.fit, p) for p in free if isinstance(p.component, DiffuseField)]
    bounds = Bounds(fitted, tests)
    usual = [test for test in tests if test.block in fitted.space.usual_in_field]
    if usual:  # One without the others has little weight. If it has more, a removal finds that.
        yield from _into_field(mode, usual, bounds)
        tests = [test for test in tests if test not in usual]
    yield from _additions(mode, tests, bounds)
    yield from _removals(mode)
    if is_best:
        yield from _exchanges(mode)
    if can_add and mode.count and fitted.space.correlation is not None:
        yield from _echo(mode, fitted.space.correlation, bounds)
    for block in fitted.space.optional if can_count else ():
        if block.stage == Stage.RAYS:
            yield from _clusters(mode, block)


def _worth_screening(mode: Mode, absent: list[Block]) -> list[Block]:
    """Return the blocks that act where the residual is large."""
    fitted: Fitted = mode.state
    entries = (*fitted.residuals, fitted.among_sources)
    across, whole, among = (
        fitted.tempered_by > 1 or each.exceeds(_EXCESS, _CHANCE) for each in entries
    )
    is_short = fitted.problem.data.snapshots < fitted.problem.array.sensors

    def may_gain(block: Block) -> bool:
        if not block.component._is_absent_at_mean:
            return False  # It has a test of its own.
        if block.stage == Stage.CORRELATION:
            return among
        if block.perturbs_manifold:
            return across or _is_usual(block, mode) or block in fitted.space.usual_in_field
        # With fewer snapshots than sensors the whole residual says little, so try cheap blocks.
        return whole or (is_short and len(block.prior(len(fitted.fit.angles)).mean) < 3)

    return list(filter(may_gain, absent))


def _is_usual(block: Block, mode: Mode) -> bool:
    """Tell a likely error of the array. It can move a source and leave little residual."""
    odds = float(np.exp(mode.log_environments) @ block.odds)
    return block.perturbs_manifold and odds > _USUAL_ODDS


def _additions(mode: Mode, tests: list[Test], bounds: Bounds) -> Iterator[Move]:
    """Add each block that the data favours. One that it does not would hardly move the answer."""
    for test in tests:
        found = test.predict(mode.log_environments)
        move = _adding(mode, {test: found}, mode.log_environments, bounds)
        is_possible = move.gain - move.cost > _NOT_RULED_OUT and _is_usual(test.block, mode)
        if found.is_favoured or is_possible or (move.bound and move.bound.most > SHOWS):
            yield move


def _into_field(mode: Mode, tests: list[Test], bounds: Bounds) -> Iterator[Move]:
    """Add together the blocks that the field nearly always has."""
    names = mode.state.space.environments
    log_shares = np.where([name == "field" for name in names], 0, -np.inf)
    predictions = {test: test.predict(log_shares) for test in tests}
    move = _adding(mode, predictions, log_shares, bounds)
    if move.gain - move.cost > _NOT_RULED_OUT or any(p.is_favoured for p in predictions.values()):
        yield move


def _adding(
    mode: Mode, predictions: dict[Test, Prediction], log_shares: Floats, bounds: Bounds
) -> Move:
    """Return the move that adds some blocks, as if what they gain were independent."""
    fitted: Fitted = mode.state
    gain, log_odds, determined = _totals(predictions.values())
    log_ratio, bound = mode.averaged(log_odds), None
    if mode.excess_deviance:
        predictions = {test: test.predict(log_shares, fitted.tempered_by) for test in predictions}
        whole_gain, whole_odds, unknowns = _totals(predictions.values())
        blocks = [test.block for test in predictions]
        cost = whole_gain - mode.averaged(whole_odds)
        bound = bounds.of(whole_gain, cost, unknowns, blocks, log_ratio)
    hints = {test.block: found.setting for test, found in predictions.items()}
    return Move(
        Start(mode.parts.union(hints), mode.angles, mode, hints),
        gain,
        gain - log_ratio,
        determined / 2 * math.log(fitted.misfit),
        bound=bound,
        log_environments=mode.log_environments + log_odds - log_ratio,
    )


def _totals(predictions: Collection[Prediction]) -> tuple[float, Any, float]:
    gains, log_odds, determined = zip(
        *((p.gain, p.log_odds, p.determined) for p in predictions), strict=True
    )
    return sum(gains), sum(log_odds), sum(determined)


def _removals(mode: Mode) -> Iterator[Move]:
    """Drop each optional block, and those that are usual in the field all together."""
    space = mode.state.space
    present = [each for each in mode.parts.intersection(space.optional) if each.stage != Stage.RAYS]
    log_odds = {b: b.log_totals(log_factors_of_fitted(mode.state.fit, b)) for b in present}
    usual = space.usual_in_field.intersection(present)
    for blocks in [[block] for block in present] + ([[*usual]] if len(usual) > 1 else []):
        log_weights = mode.log_environments - sum(log_odds[block] for block in blocks)
        log_ratio = float(np.logaddexp.reduce(log_weights))
        start = Start(mode.parts.difference(blocks), mode.angles, mode)
        yield Move(start, cost=-log_ratio, log_environments=log_weights - log_ratio)


def _exchanges(mode: Mode) -> Iterator[Move]:
    """Try the user's other candidates, and the mode without its flexible blocks.

    One such block can pass for another, so it is from that bare mode that the others are tried.
    """
    space = mode.state.space
    optional = mode.parts.intersection(space.optional)
    for base in space.bases:
        if base | optional != mode.parts:
            yield Move(Start(base | optional, mode.angles, mode))
    if (flexible := optional.intersection(mode.state.flexible)) and not mode.state.is_from_bare:
        yield Move(Start(mode.parts - flexible, mode.angles, mode), is_detour=True)
    # A coupling that needs help may be of the wrong kind. A score test can miss a strong one.
    if any(each.stage == Stage.COUPLING for each in flexible) and not mode.state.is_settled:
        for other in (each for each in space.optional if each.stage == Stage.COUPLING):
            yield Move(Start(mode.parts - flexible | {other}, mode.angles, mode))


def _echo(mode: Mode, correlation: Block, bounds: Bounds) -> Iterator[Move]:
    """Add a source whose signal is made of the others'. In a poor fit, also split each one so."""
    fitted, points = mode.state, mode.state.problem.scan
    gains = coherent_gains(fitted.fit, fitted.white, fitted.basis)
    at, rank = gains.argmax(), len(fitted.basis)
    cost = _ECHO_COST * (1 + rank / 2)

    def bound(cost: float) -> Bound | None:
        if not mode.excess_deviance:
            return None
        gain = fitted.tempered_by * gains[at]
        return bounds.of(gain, cost, 2 + 2 * rank, (), gains[at] - cost)

    if gains[at] > SHOWS + rank or mode.excess_deviance:
        start = Start(
            mode.parts | {correlation}, np.concatenate([mode.angles, points.angles[[at]]]), mode
        )
        yield Move(start, gains[at], cost, bound=bound(cost))
    half = shape_of(fitted.problem.array).beamwidth * _PAIR / 2
    is_rigid = not mode.parts & fitted.space.usual_in_field
    for index in range(mode.count) if mode.excess_deviance and fitted.is_bent and is_rigid else ():
        angles = np.concatenate([mode.angles, mode.angles[[index]]])
        azimuths(angles)[[index, -1]] += [-half, half]
        start = Start(mode.parts | {correlation}, angles, mode)
        yield Move(start, gains[at], 2 * cost, bound=bound(2 * cost))


def _clusters(mode: Mode, cluster: Block) -> Iterator[Move]:
    """Spread the sources, if the residual asks for it; or take some close ones for one."""
    if not mode.count:
        return
    fitted, chosen = mode.state, mode.parts | {cluster}
    if cluster not in mode.parts and (gain := spread_gain(fitted.fit, fitted.basis)) > SHOWS:
        cost = 1 - cluster.mixed_odds(mode.log_environments).max()
        yield Move(Start(chosen, mode.angles, mode), gain, cost)
    is_close = separations(fitted.problem.array, mode.angles, mode.angles) < _PAIR
    groups = np.argwhere(np.triu(is_close, 1)).tolist()
    if len(groups) > 1:
        chains = np.unique(np.linalg.matrix_power(is_close, mode.count), axis=0)
        groups += [np.flatnonzero(chain).tolist() for chain in chains]
    for group in (group for group in groups if len(group) > 1):
        middle = mean_angles(mode.angles[group, None], np.ones(len(group)))
        angles = np.concatenate([np.delete(mode.angles, group, axis=0), middle])
        yield Move(Start(chosen, angles, mode))
