"""One run of DFSMC from one start: the schedule of EM's updates, as a jitted loop."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesdoa._inference.density.target import Target
from bayesdoa._inference.dfsmc.conjugate import Conjugate
from bayesdoa._inference.dfsmc.em import EM, EMState
from bayesdoa._inference.dfsmc.scoring import score

_WINDOW = 20  # iterations over which the objective's gain is judged
_HAND_OVER_EVERY = 10
_PATIENCE = 300  # iterations before Fisher scoring joins in, which takes seconds to compile
_SPACING = 30  # Its steps thin out: the next follows after the iterations so far, over this.


class Schedule(NamedTuple):
    """The settings of `DFSMC` that shape the loop, and how many cells' offsets are solved for."""

    iterations: int
    tolerance: float
    warmup: int
    block: int
    accelerated: bool
    history: bool
    active: int


class Run(NamedTuple):
    """Where a run ended, and how it got there."""

    state: EMState
    sites: dict[str, Array]
    coupling: Any
    objective: Any
    gain: Any  # of the objective, over the last window
    iterations: Any
    objectives: Any
    cells: Any


class _Loop(NamedTuple):
    iteration: Array
    accepted: EMState  # the latest state whose objective is known
    stepped: EMState  # the M-step from there
    trial: EMState  # `stepped`, or a gamble past it that must beat `accepted` to be kept
    gamble: Array
    streak: Array  # iterations since a gamble last failed
    objectives: Array
    cells: tuple[Array, Array]  # the powers and the offsets at each iteration, if they are kept


def solve(target: Target, settings: Schedule, terms: Any) -> Run:
    """Run EM from these Toeplitz terms, until it converges or has used its iterations."""
    fixed = target, Conjugate.of(target), settings
    loop = _begin(*fixed, terms)
    pause = settings.warmup + _PATIENCE if settings.accelerated else settings.iterations
    while True:
        loop, run = _advance(*fixed, loop, min(pause, settings.iterations))
        if int(run.iterations) == settings.iterations or not float(run.gain) >= settings.tolerance:
            return jax.device_get(run)
        loop, pause = _leap(*fixed, loop), pause + pause // _SPACING


@partial(jax.jit, static_argnums=2)
def _begin(target: Target, conjugate: Conjugate, settings: Schedule, terms: Array) -> _Loop:
    start = EM(target, conjugate, settings.active, settings.accelerated).initial_state(terms)
    zero, objectives = jnp.zeros((), int), jnp.zeros(settings.iterations)
    kept = settings.iterations * settings.history
    cells = jnp.zeros((kept, *start.power.shape)), jnp.zeros((kept, *start.offset.shape))
    return _Loop(zero, start, start, start, jnp.asarray(False), zero, objectives, cells)


@partial(jax.jit, static_argnums=2)
def _leap(target: Target, conjugate: Conjugate, settings: Schedule, loop: _Loop) -> _Loop:
    """Make the next trial a step of Fisher scoring. Momentum begins again from there."""
    em = EM(target, conjugate, settings.active, settings.accelerated)
    ahead = score(em, loop.stepped)
    return loop._replace(
        stepped=ahead, trial=ahead, gamble=jnp.asarray(False), streak=0 * loop.streak
    )


@partial(jax.jit, static_argnums=2)
def _advance(
    target: Target, conjugate: Conjugate, settings: Schedule, loop: _Loop, pause: int
) -> tuple[_Loop, Run]:
    """Iterate until the run converges, or reaches the iteration ``pause``."""
    em = EM(target, conjugate, settings.active, settings.accelerated)
    warmup, block = settings.warmup, settings.block
    window = max(_WINDOW, 2 * block)

    def iterate(loop: _Loop) -> _Loop:
        i = loop.iteration
        at = em.e_step(loop.trial)
        lost = loop.gamble & ~(at.objective >= loop.objectives[i - 1])
        turn = (i - warmup) // max(block, 1) % 2
        couple = (i >= warmup) & ((block == 0) | (turn == 0))
        shift = (i >= warmup) & ((block == 0) | (turn == 1))

        accepted = _pick(lost, loop.accepted, loop.trial)
        stepped = _pick(lost, loop.stepped, em.m_step(loop.trial, at, couple, shift))
        streak = jnp.where(lost | (i <= warmup), 0, loop.streak + 1)
        trial, gamble = stepped, jnp.asarray(False)
        if settings.accelerated:
            trial, gamble = em.extrapolate(stepped, loop.stepped, streak / (streak + 3)), streak > 0
        handed, pressed = jax.lax.cond(
            (i % _HAND_OVER_EVERY == _HAND_OVER_EVERY - 1) & shift,
            lambda: em.hand_over(stepped, i // _HAND_OVER_EVERY),
            lambda: (stepped, jnp.asarray(False)),
        )

        objectives = loop.objectives.at[i].set(
            jnp.where(lost, loop.objectives[i - 1], at.objective)
        )
        cells = loop.cells
        if settings.history:
            cells = cells[0].at[i].set(accepted.power), cells[1].at[i].set(accepted.offset)
        trial = _pick(pressed, handed, trial)
        if settings.accelerated:
            trial = em.anneal(trial, i)
        return _Loop(i + 1, accepted, stepped, trial, gamble | pressed, streak, objectives, cells)

    def gain(loop: _Loop) -> Array:
        last = loop.iteration - 1
        change = jnp.abs(loop.objectives[last] - loop.objectives[last - window])
        return jnp.where(last >= warmup + window, change, jnp.inf)

    def unfinished(loop: _Loop) -> Array:
        return (loop.iteration < pause) & (gain(loop) >= settings.tolerance)

    loop = jax.lax.while_loop(unfinished, iterate, loop)
    state, count = loop.accepted, loop.iteration
    found = em.sites(state), em.coupling(state.terms)
    progress = loop.objectives[count - 1], gain(loop), count, loop.objectives, loop.cells
    return loop, Run(state, *found, *progress)


def _pick(condition: Array, chosen: EMState, otherwise: EMState) -> EMState:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
