"""The jitted loop of CS-SBL and OGSBI, on DFSMC's kernels."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from bayesdoa._arrays.sectors import grid_cells
from bayesdoa._data.observations import Covariance
from bayesdoa._inference.dfsmc import sbl
from bayesdoa._inference.dfsmc.atoms import Atoms, atoms_of
from bayesdoa._inference.problem import Problem
from bayesdoa._util.precision import double_precision

if TYPE_CHECKING:
    from bayesdoa.baselines._sparse import _Sparse

_NOISE_PRIOR = sbl.Gamma(1e-4, 1e-4)
_FLAT = sbl.Gamma(1 + 1e-9, 1e-12)
_SPARSITY = 0.01  # ρ M


class Run(NamedTuple):
    """The state of the loop."""

    iteration: Any
    power: Any
    offset: Any
    noise_variance: Any
    change: Any
    objectives: Any
    cells: Any


@double_precision
def learn(problem: Problem, settings: _Sparse, moving: int) -> Run:
    """Run to convergence. The ``moving`` strongest cells have offsets."""
    atoms = atoms_of(problem.array, grid_cells(problem.array, problem.sector, settings.step))
    data = Covariance(problem.data.covariance, float(problem.data.snapshots))
    return jax.device_get(_loop(atoms, problem.response, data, settings, moving))


@partial(jax.jit, static_argnums=(3, 4))
def _loop(atoms: Atoms, response: Any, data: Covariance, settings: _Sparse, moving: int) -> Run:
    def iterate(run: Run) -> Run:
        moments = sbl.e_step(atoms, response, run.power, run.offset, run.noise_variance, data)
        offset = run.offset
        if settings._off_grid:
            # (√(1 + 4ρE) − 1)/(2ρ), in a form that does not cancel.
            energy = jnp.maximum(sbl.cell_energy(run.power, moments), 1e-30)
            power = 2 * energy / (1 + jnp.sqrt(1 + 4 * _SPARSITY / data.snapshots * energy))
            noise = sbl.update_noise(run.noise_variance, moments, data.snapshots, _NOISE_PRIOR)
        else:
            power = sbl.update_power_mackay(run.power, moments, data.snapshots, _FLAT)
            noise = sbl.update_noise_mackay(run.noise_variance, moments, data.snapshots, _FLAT)
        noise = jnp.maximum(noise, sbl.LEAST_NOISE)
        if moving:
            active, *equations = sbl.offset_equations(
                atoms, response, run.power, run.offset, run.noise_variance, moments, moving
            )
            offset = offset.at[active].set(sbl.update_offset(offset[active], *equations))
        cells, objectives = run.cells, run.objectives
        if settings.history:
            cells = cells.at[run.iteration].set(jnp.stack([run.power, run.offset]))
            objectives = objectives.at[run.iteration].set(moments.log_likelihood)
        change = jnp.linalg.norm(power - run.power) / jnp.linalg.norm(run.power)
        # Offsets creep under EM, so they must settle ten times as well.
        change = jnp.maximum(change, 10 * jnp.abs(offset - run.offset) @ power / power.sum())
        return Run(run.iteration + 1, power, offset, noise, change, objectives, cells)

    def unfinished(run: Run) -> Any:
        return (run.iteration < settings.iterations) & (run.change >= settings.tolerance)

    power, kept = sbl.beam_power(atoms, response, data), settings.iterations * settings.history
    history = jnp.zeros(kept), jnp.zeros((kept, 2, len(power)))
    start = Run(jnp.asarray(0), power, 0 * power, jnp.asarray(0.01), jnp.asarray(jnp.inf), *history)
    return jax.lax.while_loop(unfinished, iterate, start)
