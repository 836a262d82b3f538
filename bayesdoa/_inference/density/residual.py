"""The residual of any NumPyro model's covariances."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesdoa._inference.density.flat import Evaluation
from bayesdoa._inference.density.laplace import Laplace
from bayesdoa._inference.density.target import Target
from bayesdoa._inference.residual import Residual, Residuals
from bayesdoa._model.likelihood import Observed


def residuals(target: Target, run: Evaluation, fit: Laplace) -> Residuals | None:
    """Compare the data with the covariances at a fit's mode. Return None if the model has none."""
    if not run.observed:
        return None
    jacobians = fit.curvature.jacobians or [None] * len(run.observed)
    each = [
        _sums(target, observed, None if jacobian is None else fit.root.T @ jacobian)
        for observed, jacobian in zip(run.observed, jacobians, strict=True)
    ]
    totals = np.sum(each, axis=0).tolist()
    return Residuals(*(Residual(energy, max(dimensions, 0.5)) for energy, dimensions in totals))


def _sums(target: Target, observed: Observed, whitened: Any) -> list[tuple[float, float]]:
    """Return the energy and the dimensions of the entries that bear on direction, and of all."""
    (factor, noise, _), data = observed
    n = len(factor)
    covariance = factor @ factor.conj().T + (noise if np.ndim(noise) else noise * np.eye(n))
    values, vectors = np.linalg.eigh(covariance)
    white = vectors / np.sqrt(np.maximum(values, 1e-300))
    errors = white.conj().T @ data.matrix @ white - np.eye(n)
    squares = data.snapshots * target.misfit * np.abs(errors) ** 2
    # An entry's leverage is the share of its chance variation that the fit takes up.
    leverage = np.zeros((n, n)) if whitened is None else (whitened**2).sum(axis=0).reshape(n, n)
    signal, whole = np.arange(n) >= n - target.sources, np.ones((n, n), bool)
    # With as many sources as sensors there is no noise subspace, and every entry bears on them.
    across = signal[:, None] != signal if 0 < target.sources < n else whole
    return [(squares[entries].sum(), (1 - leverage)[entries].sum()) for entries in (across, whole)]
