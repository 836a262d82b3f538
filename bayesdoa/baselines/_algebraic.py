"""The subspace methods that need no scan."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayesdoa._arrays.angles import Complexes, Floats
from bayesdoa._arrays.line import ULA, nearest_alias
from bayesdoa._data.eigen import Eigen
from bayesdoa._inference.problem import Problem
from bayesdoa.baselines._base import Baseline


@dataclass(frozen=True, kw_only=True)
class RootMUSIC(Baseline):
    """The roots of MUSIC's polynomial that lie nearest the unit circle (Barabell 1983)."""

    name: ClassVar[str] = "root-music"
    _needs_full_rank: ClassVar[bool] = True
    _needs_uniform_line: ClassVar[bool] = True

    def _locate(self, problem: Problem, eigen: Eigen, sources: int) -> dict[str, Any]:
        noise, n = eigen.vectors[:, sources:], problem.array.sensors
        if problem.response is not None:
            noise = problem.response.conj().T @ noise
        projector = noise @ noise.conj().T
        roots = np.roots([projector.trace(lag) for lag in range(n - 1, -n, -1)])
        # Roots come in pairs, z and 1/z*. Rounding can put both of a pair on one side of the
        # circle, so they are paired by distance, not by side.
        roots = roots[roots != 0]
        folded = np.where(np.abs(roots) > 1, 1 / roots.conj(), roots)
        left, paired = list(folded[np.argsort(-np.abs(folded))]), []
        while len(left) > 1:
            root = left.pop(0)
            paired.append((root + left.pop(int(np.abs(np.array(left) - root).argmin()))) / 2)
        sines = _sines(problem, np.array(paired))
        low, high = np.sin(np.deg2rad(problem.sector))
        inside = sines[(sines >= low) & (sines <= high)]
        return _fields(inside[:sources], eigen, sources)


@dataclass(frozen=True, kw_only=True)
class ESPRIT(Baseline):
    """The rotation between two shifted subarrays, by total least squares (Roy and Kailath 1989)."""

    name: ClassVar[str] = "esprit"
    _needs_full_rank: ClassVar[bool] = True
    _needs_uniform_line: ClassVar[bool] = True

    def _locate(self, problem: Problem, eigen: Eigen, sources: int) -> dict[str, Any]:
        signal = problem.before_response(eigen.vectors[:, :sources])
        both = np.hstack([signal[:-1], signal[1:]])
        null = np.linalg.eigh(both.conj().T @ both)[1][:, :sources]
        rotation = -null[:sources] @ np.linalg.pinv(null[sources:])
        sines = _sines(problem, np.linalg.eigvals(rotation).astype(complex))
        return _fields(sines[np.abs(sines) <= 1], eigen, sources)


def _sines(problem: Problem, rotations: Complexes) -> Floats:
    assert isinstance(problem.array, ULA)
    sines = np.angle(rotations) / (2 * np.pi * problem.array.spacing)
    return nearest_alias(problem.array, sines, problem.sector)


def _fields(sines: Floats, eigen: Eigen, sources: int) -> dict[str, Any]:
    directions = np.rad2deg(np.arcsin(sines))
    return {"directions": np.sort(directions), "noise_variance": eigen.mean_noise(sources)}
