"""Where a sampler begins on the grid: at EM's fit, and at the peaks of the posterior near it."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from bayesdoa._arrays.sectors import grid_cells
from bayesdoa._inference.density.laplace import Laplace, descend, laplace
from bayesdoa._inference.density.target import Target, point_at, run_at
from bayesdoa._inference.dfsmc.method import DFSMC
from bayesdoa._inference.problem import Problem
from bayesdoa._results.fit import Fit
from bayesdoa._util.errors import InputError

MAX_MODES = 8
_MAX_CELLS = 1000  # Each mode has a dense root, with two rows for each cell.
_NEGLIGIBLE = 7.0  # log evidence below the best mode's
_INSIDE = 0.45  # EM may leave an offset on the edge of its cell, infinitely far from the mode.


class Peak(NamedTuple):
    """A Gaussian fit and, on the grid, the cells that hold the sources there."""

    gaussian: Laplace
    cells: tuple[int, ...] = ()


def grid_fit(method: str, problem: Problem) -> Fit:
    """Return EM's fit, if a sampler can serve its grid."""
    assert problem.model is not None
    if problem.bins is not None:
        raise InputError("The grid model is narrowband. Use the source model, or a narrow band.")
    if problem.sky is not None:
        raise InputError(
            f"On the grid, {method} finds azimuth alone. Give the elevation as one number, such as "
            "0, or use the source model or dfsmc."
        )
    cells = len(grid_cells(problem.array, problem.sector, problem.model.step).cells)
    if cells > _MAX_CELLS:
        raise InputError(
            f"The grid has {cells} cells, and {method} serves up to {_MAX_CELLS}. Narrow the "
            "sector, widen the step, or use the source model."
        )
    return DFSMC()._fit(problem)


def grid_peaks(fit: Fit) -> list[Peak]:
    """Return the peaks near EM's fit, the best first."""
    target, sites = fit._posterior.target, dict(fit._posterior.sites)
    if target.model.priors.offset is None:
        sites["offset"] = np.clip(sites["offset"], -_INSIDE, _INSIDE)
    gaussian = laplace(target, point_at(target, sites))
    if (noise := fit.noise_variance or 0.0) > 2 * sites["noise_variance"]:
        # EM has left most of the noise to the empty cells. The mass may lie where 1/α holds it.
        sites |= {"noise_variance": np.float64(noise), "noise_precision": np.float64(1 / noise)}
        rival = laplace(target, point_at(target, sites))
        gaussian = max(gaussian, rival, key=lambda each: each.log_evidence)
    return _cell_modes(target, gaussian, fit.directions)


def _on_cells(target: Target, gaussian: Laplace, directions: Any) -> Peak:
    """Name a mode by the strongest cell near each direction."""
    centres, step, _ = grid_cells(target.array, target.sector, target.model.step)
    near = np.abs(centres - directions[:, None]) < 1.5 * step
    power = np.asarray(run_at(target, gaussian.mode).sites["source_power"])
    return Peak(gaussian, tuple((near * power).argmax(axis=1).tolist()))


def _gathered(target: Target, mode: Peak, directions: Any) -> Peak:
    """Try each source in one cell: EM may split it, at a local mode with little of the mass."""
    centres, step, _ = grid_cells(target.array, target.sector, target.model.step)
    sites = jax.device_get(run_at(target, mode.gaussian.mode).sites)
    cells, power = np.array(mode.cells, int), sites["source_power"]
    beside = np.abs(np.arange(len(power)) - cells[:, None]) == 1
    spill = (beside * power > 0.01 * power[cells, None]).any(axis=0)
    spill[cells] = False
    if not spill.any():
        return mode
    typical = np.argsort(power)[len(power) // 2]
    sites = _rearranged(sites, np.where(spill, typical, np.arange(len(power))))
    sites["offset"][cells] = np.clip((directions - centres[cells]) / step, -_INSIDE, _INSIDE)
    rival = _on_cells(target, laplace(target, point_at(target, sites)), directions)
    return max(mode, rival, key=lambda each: each.gaussian.log_evidence)


def _cell_modes(target: Target, first: Laplace, directions: Any) -> list[Peak]:
    """Hand each source in turn to the cell that it leans towards, while that gives a real mode."""
    modes = [_gathered(target, _on_cells(target, first, directions), directions)]
    tried = {modes[0].cells}
    for parent in modes:  # The list grows as modes are found.
        sites = jax.device_get(run_at(target, parent.gaussian.mode).sites)
        depth = descend(target, parent.gaussian.mode, parent.gaussian.root)[1]
        for k, cell in enumerate(parent.cells):
            other = cell + (1 if sites["offset"][cell] > 0 else -1)
            cells = (*parent.cells[:k], other, *parent.cells[k + 1 :])
            if cells in tried or other in parent.cells or not 0 <= other < len(sites["offset"]):
                continue
            if len(modes) == MAX_MODES:
                break
            tried.add(cells)
            start = np.asarray(point_at(target, _handed(sites, cell, other)))
            # The parent's curvature serves, except in the coordinates of the two cells.
            root = parent.gaussian.root.copy()
            moved = np.flatnonzero(np.abs(start - parent.gaussian.mode) > 1e-6)
            root = np.linalg.cholesky(_loosened(root @ root.T, moved))
            point, value = descend(target, start, root)
            if not value < depth + 2 * _NEGLIGIBLE:
                continue
            found = _on_cells(target, laplace(target, point), directions)
            best = max(mode.gaussian.log_evidence for mode in modes)
            is_new = all(found.cells != mode.cells for mode in modes)
            if is_new and found.gaussian.log_evidence > best - _NEGLIGIBLE:
                modes.append(found)
    modes.sort(key=lambda mode: -mode.gaussian.log_evidence)
    least = modes[0].gaussian.log_evidence - _NEGLIGIBLE
    return [mode for mode in modes if mode.gaussian.log_evidence > least]


def _handed(sites: dict[str, Any], cell: int, other: int) -> dict[str, Any]:
    """Exchange two neighbouring cells, with the source just across their border."""
    order = np.arange(len(sites["offset"]))
    order[[cell, other]] = other, cell
    handed = _rearranged(sites, order)
    handed["offset"][[cell, other]] = 0.0, _INSIDE * (cell - other)
    return handed


def _rearranged(sites: dict[str, Any], order: Any) -> dict[str, Any]:
    """Give cell i the values of cell ``order[i]``, in every site that has one for each cell."""
    return {
        name: value[order] if value.shape == order.shape and "coupling" not in name else value
        for name, value in sites.items()
    }


def _loosened(covariance: Any, moved: Any) -> Any:
    """Make these coordinates independent of the rest, with a middling variance."""
    covariance[moved] = covariance[:, moved] = 0
    covariance[moved, moved] = 0.1
    return covariance + 1e-9 * np.diag(covariance.diagonal())
