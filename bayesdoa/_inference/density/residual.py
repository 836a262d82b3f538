"""The residual of any NumPyro model's covariance."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesdoa._data.observations import Observations
from bayesdoa._inference.density.laplace import Laplace
from bayesdoa._inference.residual import Residual, Residuals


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
