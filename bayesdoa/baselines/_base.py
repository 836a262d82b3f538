"""What the baselines share: the count of sources, the subspaces, and the result."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from bayesdoa._fit import Fit
from bayesdoa._observations import NOISE_FLOOR
from bayesdoa._problem import Method, Problem
from bayesdoa._rank import signal_rank

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]


class Eigen:
    """The covariance's eigenvalues and eigenvectors, the largest first."""

    def __init__(self, problem: Problem) -> None:
        values, vectors = np.linalg.eigh(problem.data.covariance)
        self.values, self.vectors = np.maximum(values[::-1], 0), vectors[:, ::-1]
        snapshots = problem.data.snapshots
        self.rank = signal_rank(self.values, snapshots, len(values) - 1) if snapshots > 1 else 1

    def noise_variance(self, sources: int) -> float:
        return max(float(self.values[sources:].mean()), NOISE_FLOOR)


class Baseline(Method):
    """A method with no priors and no intervals."""

    _needs_full_rank: ClassVar[bool] = False  # one eigenvalue for each source

    @abstractmethod
    def _locate(self, problem: Problem, eigen: Eigen, sources: int) -> dict[str, Any]:
        """Return "directions", in degrees, and any other fields of the `Fit`."""

    def _run(self, problem: Problem) -> Fit:
        eigen, sources, warnings = Eigen(problem), problem.sources, []
        if sources is None:
            sources = eigen.rank
            warnings.append(
                f"{self.name} took the number of sources, {sources}, from the eigenvalues, which "
                "count coherent sources as one. Give the number if you know it."
            )
        elif self._needs_full_rank and eigen.rank < sources:
            warnings.append(
                f"{self.name} needs an eigenvalue above the noise for each source, and the data "
                f"has {eigen.rank} for {sources}. Use refined or smoothed-music, or ask for fewer."
            )
        fields = self._locate(problem, eigen, sources)
        directions = np.sort(fields.pop("directions"))
        warnings += fields.pop("warnings", [])
        if len(directions) < sources:
            fields["converged"] = False
            warnings.append(
                f"{self.name} resolves only {len(directions)} of the {sources} sources in the "
                "sector. Use refined, or ask for fewer."
            )
        return problem.result(self.name, directions, warnings=warnings, **fields)
