"""The sparse Bayesian methods that assume no coupling."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.sectors import grid_cells
from bayesdoa._data.eigen import Eigen
from bayesdoa._inference.problem import Problem
from bayesdoa._results.fit import History, Spectrum
from bayesdoa._util.errors import positive_number, whole_number
from bayesdoa._util.notices import Notice
from bayesdoa.baselines._base import Baseline


@dataclass(frozen=True, kw_only=True)
class _Sparse(Baseline):
    step: float | None = None
    iterations: int = 2000
    tolerance: float = 1e-3
    history: bool = False

    _off_grid: ClassVar[bool]
    _outnumbers_sensors: ClassVar[bool] = True

    def __post_init__(self) -> None:
        whole_number("iterations", self.iterations, 1, 10**5)
        positive_number("tolerance", self.tolerance)

    def _locate(self, problem: Problem, eigen: Eigen, sources: int) -> dict[str, Any]:
        from bayesdoa._inference.density.cells import read_directions
        from bayesdoa.baselines._learning import learn

        cells, step, _ = grid = grid_cells(problem.array, problem.sector, self.step)
        count = min(sources, len(cells))

        def read(power: Floats, offset: Floats) -> tuple[Floats, Floats]:
            directions, powers = read_directions(grid, power, offset, count)
            if self._off_grid:
                return directions, powers
            return cells[np.abs(cells - directions[:, None]).argmin(axis=1)], powers

        run = learn(problem, self, count if self._off_grid else 0)
        directions, powers = read(run.power, run.offset)
        history = None
        if self.history:
            path = np.array([read(*values)[0] for values in run.cells[: run.iteration]])
            history = History(run.objectives[: run.iteration], path)
        converged = bool(run.change < self.tolerance)
        stopped = Notice(
            "not-converged",
            f"{self.name} stopped after {self.iterations} iterations. Allow it more.",
        )
        return {
            "directions": directions,
            "powers": powers,
            "noise_variance": float(run.noise_variance),
            "spectrum": Spectrum(cells + step * run.offset, run.power, "power"),
            "history": history,
            "converged": converged,
            "warnings": [] if converged else [stopped],
            "diagnostics": {"iterations": int(run.iteration)},
        }


@dataclass(frozen=True, kw_only=True)
class CSSBL(_Sparse):
    """On-grid sparse Bayesian learning for several snapshots (after Ji, Xue and Carin 2008).

    Args:
        step: The cell width in degrees. The default follows the beamwidth.
        iterations: The most that are run.
        tolerance: Stop when an iteration changes the cells' powers by less than this share.
        history: Keep the log likelihood and the directions at each iteration.
    """

    name: ClassVar[str] = "cs-sbl"
    _off_grid: ClassVar[bool] = False


@dataclass(frozen=True, kw_only=True)
class OGSBI(_Sparse):
    """Off-grid sparse Bayesian inference (Yang, Xie and Zhang 2013). Settings are as in `CSSBL`."""

    name: ClassVar[str] = "ogsbi"
    _off_grid: ClassVar[bool] = True
