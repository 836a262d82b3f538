"""Root-SBL: sparse Bayesian learning on a coarse grid whose points move."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayesdoa._arrays.angles import Complexes, Floats
from bayesdoa._arrays.line import ULA
from bayesdoa._arrays.peaks import energy, is_peak
from bayesdoa._arrays.sectors import grid_cells
from bayesdoa._data.eigen import Eigen
from bayesdoa._inference.problem import Problem
from bayesdoa._results.fit import Spectrum
from bayesdoa._util.errors import positive_number, whole_number
from bayesdoa._util.notices import Notice
from bayesdoa.baselines._base import Baseline

_SPARSITY = 0.01  # ρ, the rate of the Gamma prior on each point's power
_VAGUE = 1e-4  # the shape and the rate of the Gamma prior on the noise's precision
_LEAST_NOISE = 1e-6


@dataclass(frozen=True, kw_only=True)
class RootSBL(Baseline):
    """EM that moves each strong grid point to a polynomial's root (Dai, Bao, Xu and Chang 2017).

    Args:
        step: The first grid's step in degrees. The default follows the beamwidth.
        iterations: The most that are run.
        tolerance: Stop when an iteration changes the points' powers by less than this share.
    """

    step: float | None = None
    iterations: int = 2000
    tolerance: float = 1e-3

    name: ClassVar[str] = "root-sbl"
    _needs_uniform_line: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.step is not None:
            positive_number("The step", self.step)
        whole_number("iterations", self.iterations, 1, 10**5)
        positive_number("tolerance", self.tolerance)

    def _locate(self, problem: Problem, eigen: Eigen, sources: int) -> dict[str, Any]:
        array, snapshots = problem.array, problem.data.snapshots
        assert isinstance(array, ULA)
        grid = grid_cells(array, problem.sector, self.step).cells.copy()
        # Every update depends on the snapshots through their covariance, so its root serves.
        y, sensors = problem.before_response(eigen.factor), array.sensors
        power, noise = energy(y.conj().T @ array.steering(grid)) / sensors**2, 0.01
        for iteration in range(1, self.iterations + 1):  # noqa: B007
            steering = array.steering(grid)
            scaled = steering * power
            gain = (
                np.linalg.solve(scaled @ steering.conj().T + noise * np.eye(sensors), scaled)
                .conj()
                .T
            )
            mean, determined = gain @ y, np.vecdot(gain.conj(), steering.T).real
            second = np.maximum(energy(mean.T) + power * (1 - determined), 1e-30)  # E|x|²
            before, power = (
                power,
                2 * second / (1 + np.sqrt(1 + 4 * _SPARSITY / snapshots * second)),
            )
            residual = y - steering @ mean
            # E[(y − A x) x*] for each point: the mean's part, less that of the covariance.
            pulls = residual @ mean.conj().T - noise * gain.conj().T
            left = snapshots * (energy(residual).sum() + noise * determined.sum())
            noise = max((_VAGUE + left) / (snapshots * sensors + _VAGUE - 1), _LEAST_NOISE)
            for point in np.argsort(-energy(mean.T))[:sensors]:
                heard = steering[:, point] * second[point] + pulls[:, point]
                grid[point] = _moved(array, grid, point, heard, second[point], problem.sector)
            change = np.linalg.norm(power - before) / np.linalg.norm(before)
            if change < self.tolerance:
                break
        peaks = np.flatnonzero(is_peak(power))
        totals = np.convolve(power, np.ones(3))[1:-1]
        chosen = np.sort(peaks[np.argsort(-totals[peaks])][:sources])
        stopped = Notice(
            "not-converged", f"{self.name} stopped after {iteration} iterations. Allow it more."
        )
        return {
            # Two neighbours may share a source, so each peak takes in the points beside it.
            "directions": np.convolve(power * grid, np.ones(3))[1:-1][chosen] / totals[chosen],
            "powers": totals[chosen],
            "noise_variance": float(noise),
            "spectrum": Spectrum(grid, power, "power"),
            "converged": bool(change < self.tolerance),
            "warnings": [] if change < self.tolerance else [stopped],
            "diagnostics": {"iterations": iteration},
        }


def _moved(
    array: ULA, grid: Floats, point: int, heard: Complexes, second: float, sector: Any
) -> float:
    """Return a point's new angle, or its old one if that lies past halfway to a neighbour.

    With v the phase step between elements, the expected residual is stationary where
    Σ_n n (E|x|² − heard_n v⁻ⁿ) = 0. The root nearest to the unit circle is taken.
    """
    index = np.arange(array.sensors)
    roots = np.roots(np.append(index.sum() * second, -index[1:] * heard[1:]))
    own = np.sin(np.deg2rad(grid[point]))
    turn = np.exp(2j * np.pi * array.spacing * own)
    root = roots[np.abs(np.abs(roots) - 1).argmin()]
    sine = own + np.angle(root / turn) / (2 * np.pi * array.spacing)
    angle = float(np.rad2deg(np.arcsin(np.clip(sine, -1, 1))))
    low = (grid[point - 1] + grid[point]) / 2 if point else sector[0]
    high = (grid[point] + grid[point + 1]) / 2 if point + 1 < len(grid) else sector[1]
    return angle if low <= angle <= high else float(grid[point])
