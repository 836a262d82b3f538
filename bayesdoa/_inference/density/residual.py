"""What a fitted covariance Σ leaves unexplained, against what chance would leave.

With W = Σ^(−1/2), each entry of W R Wᴴ − I has variance 1/M if the model is right. In the
eigenvectors of Σ, the entries between the signal's and the noise's subspace are those that move a
direction. Their mean square, in units of 1/M, is the misfit τ.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from bayesdoa._data.observations import Observations
from bayesdoa._inference.density.laplace import Laplace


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


def residuals(data: Observations, covariance: Any, sources: int, fit: Laplace) -> Residuals:
    """Compare the data with the covariance at a fit's mode."""
    values, vectors = np.linalg.eigh(covariance)
    white, n = vectors / np.sqrt(np.maximum(values, 1e-300)), len(values)
    squares = data.snapshots * np.abs(white.conj().T @ data.covariance @ white - np.eye(n)) ** 2
    # An entry's leverage is the share of its chance variation that the fit takes up.
    if (jacobian := fit.curvature.jacobian) is None:
        leverage = np.zeros((n, n))
    else:
        leverage = ((fit.root.T @ jacobian) ** 2).sum(axis=0).reshape(n, n)

    def among(entries: Any) -> Residual:
        return Residual(float(squares[entries].sum()), max((1 - leverage)[entries].sum(), 0.5))

    signal = np.arange(n) >= n - sources
    whole = among(np.ones((n, n), bool))
    # With as many sources as sensors there is no noise subspace, and every entry bears on them.
    return Residuals(among(signal[:, None] != signal) if sources < n else whole, whole)
