"""The evidence for a part at each of its sizes, in closed form.

Near a fit the model is linear in its unknowns. Once the others are integrated out, the likelihood
of one part's unknowns is Gaussian, and so is each of its priors.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.narrowband.parts import Sizes


class Sized(NamedTuple):
    """The log Bayes factor of each size over the part's absence, and what each explains."""

    log_factors: Floats  # shapes × scales, without the prior odds
    gains: Floats  # in log likelihood
    determined: Floats  # how many unknowns the data settles
    best: tuple[int, int]
    log_total: float  # over all the sizes, with their prior odds


def log_size_prior(sizes: Floats, typical: float) -> Floats:
    """Return the log probabilities of some sizes of a fault, evenly spaced in logarithm.

    The law has Cauchy's tail below the typical size, since a good array may be very good, and a
    Gaussian one above, since a fault that large would be noticed.
    """
    logs = np.log(sizes / typical)
    weights = np.where(logs < 0, -np.log1p(logs**2), -(logs**2))
    return weights - np.logaddexp.reduce(weights)


def weigh_sizes(prior: Sizes, information: Floats, pull: Floats) -> Sized:
    """The log likelihood is pull · d − d · information d / 2, for d = x − the prior mean."""
    shapes = prior.shapes
    values, axes = np.linalg.eigh(shapes[:, :, None] * information * shapes[:, None])
    pulls = ((shapes * pull)[:, None] @ axes) ** 2
    squares = prior.scales[:, None] ** 2
    widened = 1 + squares * np.maximum(values[:, None], 0)
    gains = (squares * pulls / widened).sum(axis=2) / 2
    log_factors = gains - np.log(widened).sum(axis=2) / 2
    weights = log_factors + prior.log_odds
    best = divmod(int(weights.argmax()), len(squares))
    log_total = weights[best] + math.log(np.exp(weights - weights[best]).sum())
    return Sized(log_factors, gains, (1 - 1 / widened).sum(axis=2), best, log_total)
