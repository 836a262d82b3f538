"""What a fitted covariance Σ leaves unexplained, against what chance would leave.

With W = Σ^(−1/2), each entry of W R Wᴴ − I has variance 1/M if the model is right. In the
eigenvectors of Σ, the entries between the signal's and the noise's subspace are those that move a
direction. Their mean square, in units of 1/M, is the least that the misfit τ can be.
"""

from __future__ import annotations

from typing import NamedTuple

from scipy.special import chdtrc

from bayesdoa._data.observations import Observations


class Residual(NamedTuple):
    """Some entries of the whitened residual."""

    energy: float  # M times their sum of squares
    dimensions: float  # the real degrees of freedom that the fit leaves them

    @property
    def ratio(self) -> float:
        """The energy over its mean under a right model."""
        return self.energy / self.dimensions

    def exceeds(self, ratio: float, chance: float) -> bool:
        """Tell whether the energy passes this multiple of its mean, and not by chance."""
        return self.ratio > ratio and bool(chdtrc(self.dimensions, self.energy) < chance)


class Residuals(NamedTuple):
    """The entries that bear on direction, and all of them."""

    across: Residual
    whole: Residual


def freedom(left: Residuals | None, misfit: float, data: Observations, sources: int) -> float:
    """Return how well the variance τσ² is known, in degrees of freedom, by Satterthwaite's rule."""
    of_noise = max(2 * (len(data.covariance) - sources) * data.snapshots - sources, 1)
    spread = 1 / misfit**2 / of_noise
    if left is not None:
        spread += (1 - 1 / misfit) ** 2 / left.across.dimensions
    return max(min(1 / spread, of_noise, 1e6), 3.0)
