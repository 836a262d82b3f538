"""DFSMC (Chen, Chen, Zhang and Liu 2018): EM on the grid model, as one jitted loop."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesdoa._errors import InputError, finite_number, whole_number
from bayesdoa._fit import Fit, History, Spectrum
from bayesdoa._inference.cells import read_directions
from bayesdoa._inference.doubts import grid_warnings
from bayesdoa._inference.em import EM, EMState
from bayesdoa._inference.target import Posterior, Target, make_target
from bayesdoa._jax import double_precision
from bayesdoa._model import grid
from bayesdoa._model.coupling import Uncoupled
from bayesdoa._model.priors import Model, model_for
from bayesdoa._problem import Method, Problem

_WINDOW = 20  # iterations over which the objective's gain is judged
_HAND_OVER_EVERY = 10
_MAX_HISTORY = 2**26  # cells × iterations


@dataclass(frozen=True, kw_only=True)
class DFSMC(Method):
    """Settings of `dfsmc`. The default runs to convergence; `DFSMC.paper` is the printed one.

    Args:
        iterations: The most that are run.
        tolerance: Stop when 20 iterations raise the log density by less. 0 runs them all.
        warmup: Iterations that update only the noise and the cells' powers.
        block: After that, c and ν take turns of this many iterations. 0 updates both each time.
        accelerated: Use MacKay's updates, momentum and annealing. False is exact EM, in turns.
        history: Keep the directions at each iteration. The objective is always kept.
    """

    iterations: int = 3000
    tolerance: float = 0.01
    warmup: int = 20
    block: int = 0
    accelerated: bool = True
    history: bool = False

    name: ClassVar[str] = "dfsmc"
    _takes_model: ClassVar[bool] = True
    _default_model: ClassVar[Model | None] = None

    def __post_init__(self) -> None:
        whole_number("iterations", self.iterations, 1, 10**7)
        whole_number("warmup", self.warmup, 0)
        whole_number("block", self.block, 0)
        if finite_number("tolerance", self.tolerance) < 0:
            raise InputError(f"tolerance must be 0 or more, not {self.tolerance:g}.")
        if not self.accelerated and not self.block:
            raise InputError("Exact EM updates c and ν in turn. Pass block=1 or more.")

    @staticmethod
    def paper(*, history: bool = False) -> DFSMC:
        """Return the paper's schedule. Its model is `Model.paper`, unless another is passed."""
        return _PaperDFSMC(
            iterations=1000, tolerance=0, warmup=300, block=50, accelerated=False, history=history
        )

    @double_precision
    def _run(self, problem: Problem) -> Fit:
        model = model_for(self.name, problem.model or self._default_model, ("grid",))
        cells, step = problem.array._grid(problem.sector, model.step)
        if self.history and self.iterations * len(cells) > _MAX_HISTORY:
            raise InputError("The history would not fit in memory. Ask for fewer iterations.")
        sources, warnings = problem.sources, list[str]()
        if sources is None:
            from bayesdoa._inference.refined import count_sources

            sources, warnings = count_sources(problem)
        if sources > len(cells):
            raise InputError(f"The grid has only {len(cells)} cells. Give a smaller step.")

        # The two signs of an impedance have the same unknowns, so their densities compare.
        default = grid.DEFAULTS._rivals() if problem.known_coupling is None else (Uncoupled(),)
        rivals = model.priors._rivals() or default
        if isinstance(model.priors.coupling, tuple) and len(model.priors.coupling) > 1:
            raise InputError(
                "dfsmc has no evidence to weigh rival priors on coupling by. Give it one."
            )
        targets = [make_target(problem, model, rival, 0) for rival in rivals]
        runs = [jax.device_get(_solve(target, self, _active(sources))) for target in targets]
        target, run = max(zip(targets, runs, strict=True), key=lambda pair: pair[1].objective)
        if not np.isfinite(run.objective):
            raise InputError(
                "dfsmc found no finite density. Check that the priors have valid parameters, "
                "and suit data of unit mean power."
            )

        read = partial(read_directions, cells, step, sources=sources)
        directions, powers = read(run.state.power, run.state.offset)
        path = None
        if self.history:
            path = np.array([read(*values)[0] for values in run.cells[: run.iterations]])
        converged = bool(run.gain < (self.tolerance or DFSMC.tolerance))
        if not converged:
            warnings.append(
                f"dfsmc stopped after {run.iterations} iterations, with the log density still "
                "rising. To converge, raise DFSMC(iterations=...), or use method refined."
            )
        # Empty cells soak up part of the noise, so 1/α alone would understate it.
        in_sources = np.abs(cells - directions[:, None]).min(axis=0, initial=np.inf) < 2 * step
        noise = float(run.state.noise_variance + run.received[~in_sources].sum())
        warnings += grid_warnings(problem, directions, powers, noise, run.coupling)
        return problem.result(
            self.name,
            directions,
            powers=powers,
            noise_variance=noise,
            spectrum=Spectrum(cells + step * run.state.offset, run.state.power, "power"),
            coupling=run.coupling,
            coupling_kind=rivals[0].kind,
            converged=converged,
            warnings=warnings,
            diagnostics={"iterations": int(run.iterations), "log_density": float(run.objective)},
            history=History(run.objectives[: run.iterations], path),
            _posterior=Posterior(
                "point", replace(target, sources=sources), problem.data, run.sites, problem.seed
            ),
        )


class _PaperDFSMC(DFSMC):
    _default_model = Model.paper()


def _active(sources: int) -> int:
    """Return how many of the strongest cells have their offsets solved for."""
    return 8 * (1 + max(sources - 1, 0) // 4)  # At least two a source, in few distinct sizes.


class _Run(NamedTuple):
    state: EMState
    sites: dict[str, Array]
    coupling: Any
    received: Any  # each cell's power at a sensor
    objective: Any
    gain: Any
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
    cells: Array


@partial(jax.jit, static_argnums=(1, 2))
def _solve(target: Target, settings: DFSMC, active: int) -> _Run:
    em = EM(target, active, settings.accelerated)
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
            cells = cells.at[i].set(jnp.stack([accepted.power, accepted.offset]))
        trial = _pick(pressed, handed, trial)
        if settings.accelerated:
            trial = em.anneal(trial, i)
        return _Loop(i + 1, accepted, stepped, trial, gamble | pressed, streak, objectives, cells)

    def gain(loop: _Loop) -> Array:
        last = loop.iteration - 1
        change = jnp.abs(loop.objectives[last] - loop.objectives[last - window])
        return jnp.where(last >= warmup + window, change, jnp.inf)

    def unfinished(loop: _Loop) -> Array:
        return (loop.iteration < settings.iterations) & (gain(loop) >= settings.tolerance)

    start, zero = em.initial_state(), jnp.asarray(0)
    objectives = jnp.zeros(settings.iterations)
    cells = jnp.zeros((settings.iterations * settings.history, 2, len(start.power)))
    loop = _Loop(zero, start, start, start, jnp.asarray(False), zero, objectives, cells)
    loop = jax.lax.while_loop(unfinished, iterate, loop)
    state, count = loop.accepted, loop.iteration
    coupling = em.kind._matrix(target.array, state.terms)
    progress = loop.objectives[count - 1], gain(loop), count, loop.objectives, loop.cells
    return _Run(state, em.sites(state), coupling, em.received(state), *progress)


def _pick(condition: Array, chosen: EMState, otherwise: EMState) -> EMState:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
