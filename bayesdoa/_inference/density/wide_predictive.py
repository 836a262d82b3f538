"""New data, and each snapshot's log likelihood, for a wide band. Each bin has unit mean power."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesdoa._inference.density.predictive import each_draw, has_covariance, room_for
from bayesdoa._inference.density.target import Target
from bayesdoa._model.sites import to_pairs
from bayesdoa._util.errors import InputError

Sites = dict[str, Any]


def observed_bins(target: Target) -> Any:
    """Return the snapshots of steady signals, as bins × sensors × snapshots."""
    assert target.bins is not None
    if target.bins.values is None:
        raise InputError(
            "This recording is too long for its snapshots to be kept, so there are none to predict "
            "or to score. Estimate from a shorter stretch."
        )
    if not has_covariance(target):
        raise InputError(
            "Only a model of steady signals that ends in bd.observe can make or score snapshots. "
            "For talkers, ask for log_likelihood alone."
        )
    return target.bins.values


def as_rows(values: Any) -> Any:
    """Lay out spectra as (snapshot, sensor, part), with the bins one after another."""
    return to_pairs(np.concatenate(values.mT))


def predict_bins(target: Target, sites: Sites, rng: np.random.Generator) -> Sites:
    bins, sensors, snapshots = observed_bins(target).shape
    y = room_for("posterior_predictive", sites, bins * snapshots, sensors, 2)
    for index, run in each_draw(target, sites):
        white = rng.standard_normal((bins, sensors, 2 * snapshots)).view(complex) / np.sqrt(2)
        y[index] = as_rows(np.linalg.cholesky(run.covariance) @ white)
    return {"y": y}


def pointwise_bins(target: Target, sites: Sites) -> Sites:
    """Return a term for each snapshot of each bin; or for talkers, each onset's weighted one."""
    assert target.bins is not None
    if (onsets := target.bins.onsets) is not None:
        terms = room_for("log_likelihood", sites, onsets.weights.size)
        for index, run in each_draw(target, sites):
            terms[index] = run.log_likelihoods["likelihood"] * target.misfit
        return {"y": terms}
    bins, sensors, snapshots = (values := observed_bins(target)).shape
    terms = room_for("log_likelihood", sites, bins * snapshots)
    for index, run in each_draw(target, sites):
        lower = np.linalg.cholesky(run.covariance)
        normalisers = sensors * np.log(np.pi) + 2 * np.log(lower.diagonal(0, 1, 2).real).sum(axis=1)
        energies = (np.abs(np.linalg.solve(lower, values)) ** 2).sum(axis=1)
        terms[index] = -(normalisers[:, None] + energies).ravel()
    return {"y": terms}
