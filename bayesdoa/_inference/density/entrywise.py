"""The log likelihood with one term for each real number in the data, as ArviZ's `loo_pit` needs."""

from typing import Any

import numpy as np

from bayesdoa._inference.density.draws import leading_shape
from bayesdoa._inference.density.predictive import Sites, replay
from bayesdoa._inference.density.target import Target
from bayesdoa._model.sites import to_pairs


def entrywise_likelihood(target: Target, sites: Sites, samples: Any, scale: float) -> Sites:
    """Return the log density of each sensor's two parts, given the sensors before it.

    By the chain rule, a snapshot's terms add up to its own log density.
    """
    values = np.empty((*leading_shape(sites), *samples.T.shape, 2))
    for index in np.ndindex(leading_shape(sites)):
        run = replay(target, {name: value[index] for name, value in sites.items()})
        whiten = np.linalg.inv(np.linalg.cholesky(run.covariance)) / np.sqrt(scale)
        normaliser = np.log(whiten.diagonal().real / np.sqrt(np.pi))[:, None]
        values[index] = normaliser - to_pairs((whiten @ samples).T) ** 2
    return {"y": values}
