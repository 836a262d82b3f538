"""The data as the subspace search sees it: some eigenvalues are signal, and the rest are noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtrc

from bayesdoa._data.eigen import Eigen
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined import subspace

if TYPE_CHECKING:
    from bayesdoa._inference.refined.candidates import Candidate


@dataclass(frozen=True)
class Signal:
    """One split of the eigenvalues, which needs no model of the array."""

    eigen: Eigen
    noise_known: bool  # With very few snapshots only a fit can tell signal from noise.
    rank: int  # the eigenvalues above the noise
    fitted_rank: int  # those of them that the sources are to explain
    noise: float  # σ²
    noise_dimensions: int
    best_gain: float  # Σ gain(λ) over the fitted eigenvalues
    least_variance: float
    covariance: NDArray[np.complex128]
    most_variance: float = np.inf  # Where this is the least too, τ is held at 1.

    @staticmethod
    def of(problem: Problem, rank: int | None = None) -> Signal:
        """Split where the eigenvalues say, or take all those past ``rank`` as noise."""
        array, data, eigen = problem.array, problem.data, problem.data.eigen
        known = data.snapshots > min(max(problem.sources or 0, 3) + 2, array.sensors - 1)
        found = fitted = eigen.rank if known else data.snapshots
        if rank is not None:
            found = fitted = rank
        elif known and problem.sources is not None:
            fitted = min(found, problem.sources)
        noise, dimensions = eigen.noise(found)
        gain = float(subspace.gain(eigen.values[:fitted], noise).sum())
        # Rounding in the residual grows with the number of snapshots.
        least = max(noise, 1e-13 * data.snapshots * array.sensors)
        return Signal(eigen, known, found, fitted, noise, dimensions, gain, least, data.covariance)

    def fits_poorly(self, candidate: Candidate, misfit: float = 1.5, chance: float = 0.01) -> bool:
        """Tell whether the residual passes this multiple of the noise, and not by chance."""
        if not self.noise_known or candidate.variance <= misfit * self.least_variance:
            return False
        sizes = (2 * candidate.free_dimensions + 1, 2 * self.noise_dimensions)
        return bool(fdtrc(*sizes, 2 * candidate.residual / sizes[0] / self.least_variance) < chance)

    def is_exact(self, candidate: Candidate) -> bool:
        """Tell whether the residual is known to be no more than noise."""
        return self.noise_known and not self.fits_poorly(candidate)

    def missed(self, candidate: Candidate) -> float:
        """Return the share of the signal that a candidate leaves unexplained."""
        return candidate.residual / max(self.eigen.snapshots * self.best_gain, 1e-300)

    def basis(self, sources: int) -> NDArray[np.complex128]:
        """Return the eigenvectors that this many sources can fill."""
        return self.eigen.vectors[:, : min(sources, max(self.rank, 1))]


def stacked_data(signals: Sequence[Signal]) -> subspace.Data:
    """Return some recordings as the subspace fit takes them."""
    numbers = [
        (s.eigen.snapshots, s.fitted_rank, s.noise, s.best_gain, s.least_variance, s.most_variance)
        for s in signals
    ]
    covariances = np.array([each.covariance for each in signals])
    return subspace.Data(covariances, *np.array(numbers, float).T)


def log_fit(residual: Any, variance: Any, dimensions: Any) -> Any:
    """Return the log likelihood of a residual with this variance, up to a constant."""
    return -residual / variance - dimensions * np.log(variance)
