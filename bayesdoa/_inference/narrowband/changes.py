"""The moves that add, drop or exchange the blocks of a narrowband mode."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from bayesdoa._arrays.angles import azimuths, mean_angles
from bayesdoa._arrays.base import separations, shape_of
from bayesdoa._inference.narrowband.block import Block, Setting
from bayesdoa._inference.narrowband.fitted import Fitted
from bayesdoa._inference.narrowband.gain_map import coherent_gains, spread_gain
from bayesdoa._inference.narrowband.screening import screen
from bayesdoa._inference.search.likelihood import Mode, Move, Start
from bayesdoa._inference.search.moves import SHOWS
from bayesdoa._model.built_in import (
    Stage,
)

# A block can gain only from the residual. Where chance would leave as much more often than this,
# the blocks are not screened. So clean data takes one fit, and no more.
_CHANCE, _EXCESS = 0.1, 1.1  # On a large array it must also be this many times its mean.
_NOT_RULED_OUT = -2.0  # the log odds from which the usual coupling is fitted, favoured or not
_PAIR = 0.8  # beamwidths. Two sources within this may be one cluster.
_ECHO_COST = 6.0  # about what an echo pays for its direction, and half as much for each signal


def block_moves(mode: Mode, is_best: bool, can_count: bool, can_add: bool) -> Iterator[Move]:
    """``can_count`` tells whether the number of sources may change, and ``can_add`` rise."""
    fitted: Fitted = mode.state
    taken = {block.stage for block in mode.parts}
    free = [
        p for p in fitted.menu.optional if p.stage not in taken and p.least_sources <= mode.count
    ]
    yield from _additions(mode, _worth_screening(fitted, free))
    yield from _removals(mode)
    if is_best:
        yield from _exchanges(mode)
    if can_add and mode.count and fitted.correlation is not None:
        yield from _echo(mode, fitted.correlation)
    for block in fitted.menu.optional if can_count else ():
        if block.stage == Stage.RAYS:
            yield from _clusters(mode, block)


def _worth_screening(fitted: Fitted, absent: list[Block]) -> list[Block]:
    """Return the blocks that act where the residual is large."""
    entries = (*fitted.residuals, fitted.among_sources)
    across, whole, among = (
        fitted.tempered_by > 1 or each.exceeds(_EXCESS, _CHANCE) for each in entries
    )
    is_short = fitted.problem.data.snapshots < fitted.problem.array.sensors

    def may_gain(block: Block) -> bool:
        if block.stage == Stage.RAYS:
            return False  # It has no effect at no spread, so it has a test of its own.
        if block.stage == Stage.CORRELATION:
            return among
        if block.perturbs_manifold:
            return across or _is_usual(block)
        # With fewer snapshots than sensors the whole residual says little, so try cheap blocks.
        return whole or (is_short and len(block.prior(len(fitted.fit.angles)).mean) < 3)

    return list(filter(may_gain, absent))


def _is_usual(block: Block) -> bool:
    """Tell a coupling that is as likely as none. It can move a source and leave little residual."""
    return block.stage == Stage.COUPLING and block.prior(1).log_odds.max() >= 0


def _additions(mode: Mode, absent: list[Block]) -> Iterator[Move]:
    """Add each block that the data favours. One that it does not would hardly move the answer."""
    for block, sized in zip(absent, screen(mode.state.fit, absent), strict=True):
        gain, settled = float(sized.gains[sized.best]), float(sized.determined[sized.best])
        is_favoured = sized.log_factors[sized.best] > (-1 if mode.room else 1)
        if is_favoured or (_is_usual(block) and sized.log_total > _NOT_RULED_OUT):
            hints = {block: Setting(block.prior(mode.count).mean, sized.best)}
            start = Start(mode.parts | {block}, mode.angles, mode, hints)
            yield Move(
                start, gain, gain - sized.log_total, settled / 2 * math.log(mode.state.misfit)
            )


def _removals(mode: Mode) -> Iterator[Move]:
    for block in mode.parts.intersection(mode.state.menu.optional):
        start = Start(mode.parts - {block}, mode.angles, mode)
        if block.stage != Stage.RAYS:
            yield Move(start, cost=mode.state.fit.evidence_for(block).log_total)


def _exchanges(mode: Mode) -> Iterator[Move]:
    """Try the user's other rivals, and the mode without the blocks that bend its waves.

    One such block can pass for another, so it is from that bare mode that the others are tried.
    """
    menu = mode.state.menu
    optional = mode.parts.intersection(menu.optional)
    for base in menu.bases:
        if base | optional != mode.parts:
            yield Move(Start(base | optional, mode.angles, mode))
    bent = {block for block in optional if block.perturbs_manifold}
    if bent and not mode.state.is_from_bare:
        yield Move(Start(mode.parts - bent, mode.angles, mode), is_detour=True)


def _echo(mode: Mode, correlation: Block) -> Iterator[Move]:
    """Add a source whose signal is made of the others'. In a poor fit, also split each one so."""
    fitted, points = mode.state, mode.state.problem.scan
    gains = coherent_gains(fitted.fit, fitted.white, fitted.basis)
    at, rank = gains.argmax(), len(fitted.basis)
    cost = _ECHO_COST * (1 + rank / 2)
    if gains[at] > SHOWS + rank or mode.room:
        start = Start(
            mode.parts | {correlation}, np.concatenate([mode.angles, points.angles[[at]]]), mode
        )
        yield Move(start, gains[at], cost)
    half = shape_of(fitted.problem.array).beamwidth * _PAIR / 2
    for index in range(mode.count) if mode.room and fitted.is_bent else ():
        angles = np.concatenate([mode.angles, mode.angles[[index]]])
        azimuths(angles)[[index, -1]] += [-half, half]
        yield Move(Start(mode.parts | {correlation}, angles, mode), gains[at], 2 * cost)


def _clusters(mode: Mode, cluster: Block) -> Iterator[Move]:
    """Spread the sources, if the residual asks for it; or take some close ones for one."""
    if not mode.count:
        return
    fitted, chosen = mode.state, mode.parts | {cluster}
    if cluster not in mode.parts and (gain := spread_gain(fitted.fit, fitted.basis)) > SHOWS:
        cost = 1 - cluster.prior(mode.count).log_odds[0, 0]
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
