"""A prior on a part whose size is unknown, and the evidence for each size in closed form.

Near a fit the model is linear in its unknowns. Once the others are integrated out, the likelihood
of one part's unknowns is Gaussian, and so is each of its priors.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bayesdoa._arrays.angles import Floats

FAULT_ODDS = 0.1  # that a fault is present, unless it has odds of its own


class Sizes(NamedTuple):
    """A part's prior: a mixture of Gaussians, each as wide as a shape times a scale."""

    mean: Float[Any, " unknowns"]
    shapes: Float[Any, "shapes unknowns"]
    scales: Float[Any, " scales"]
    log_odds: Float[Any, "... shapes scales"]  # of each Gaussian, against the component's absence

    def sd(self, size: tuple[int, int]) -> Floats:
        return self.shapes[size[0]] * self.scales[size[1]]


class Sized(NamedTuple):
    """The log Bayes factor of each size over the part's absence, and what each explains."""

    log_factors: Floats  # shapes × scales, without the prior odds
    gains: Floats  # in log likelihood
    determined: Floats  # how many unknowns the data settles
    best: tuple[int, int]
    log_total: float  # over all the sizes, with their prior odds


class Diagonalised(NamedTuple):
    """A Gaussian likelihood along the axes where it, and each shape of a prior, are diagonal."""

    prior: Sizes
    information: Float[Any, "shapes 1 unknowns"]
    squared_scores: Float[Any, "shapes 1 unknowns"]

    @staticmethod
    def of(prior: Sizes, information: Floats, score: Floats) -> Diagonalised:
        """The log likelihood is score · d − d · information d / 2, for d = x − the prior mean."""
        shapes = prior.shapes
        values, axes = np.linalg.eigh(shapes[:, :, None] * information * shapes[:, None])
        scores = (shapes * score)[:, None] @ axes
        return Diagonalised(prior, np.maximum(values[:, None], 0), scores**2)

    def weigh(self, log_odds: Floats, power: float = 1.0) -> Sized:
        """Return the evidence for each size, with the likelihood raised to a power."""
        squares = power * self.prior.scales[:, None] ** 2
        widened = 1 + squares * self.information
        gains = power / 2 * (squares * self.squared_scores / widened).sum(axis=2)
        log_factors = gains - np.log(widened).sum(axis=2) / 2
        weights = log_factors + log_odds
        best = divmod(int(weights.argmax()), len(squares))
        log_total = weights[best] + math.log(np.exp(weights - weights[best]).sum())
        return Sized(log_factors, gains, (1 - 1 / widened).sum(axis=2), best, log_total)


def log_size_prior(sizes: Floats, typical: float) -> Floats:
    """Return the log probabilities of some sizes of a fault, evenly spaced in logarithm.

    The law has Cauchy's tail below the typical size, since a good array may be very good, and a
    Gaussian one above, since a fault that large would be noticed.
    """
    logs = np.log(sizes / typical)
    weights = np.where(logs < 0, -np.log1p(logs**2), -(logs**2))
    return weights - np.logaddexp.reduce(weights)


def gaussian_prior(
    moments: Callable[[int], tuple[Any, Any]], odds: float = 1.0
) -> Callable[[int], Sizes]:
    """Return a prior of one size. ``moments`` gives its means and standard deviations."""

    @cache
    def prior(sources: int) -> Sizes:
        mean, sd = np.broadcast_arrays(*moments(sources))
        return Sizes(mean + 0.0, sd[None] + 0.0, np.ones(1), np.full((1, 1), math.log(odds)))

    return prior


def unknown_size(
    shape: Callable[[int], Floats],
    least: float,
    typical: float,
    most: float,
    odds: float = FAULT_ODDS,
) -> Callable[[int], Sizes]:
    """Return a prior whose scale lies in a range, and is likely to be near a typical one."""
    scales = np.geomspace(least, most, 24)
    log_odds = math.log(odds) + log_size_prior(scales, typical)

    @cache
    def prior(sources: int) -> Sizes:
        shapes = np.atleast_2d(shape(sources)) + 0.0
        each = np.tile(log_odds - math.log(len(shapes)), (len(shapes), 1))
        return Sizes(0 * shapes[0], shapes, scales, each)

    return prior


def weigh_sizes(prior: Sizes, information: Floats, score: Floats) -> Sized:
    """Return the evidence for each size of a prior whose odds do not depend on the environment."""
    return Diagonalised.of(prior, information, score).weigh(prior.log_odds)
