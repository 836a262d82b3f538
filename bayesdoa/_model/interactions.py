"""The priors on how sources relate to each other: their separations, and their relative powers.

Each multiplies the independent priors of the sources by a weight, as in a Gibbs point process. So
a user's prior on direction or on power stays in force beside them. The weights serve NumPy and JAX
alike. For a given number of sources their normalising constants are fixed, and only the search,
which compares numbers of sources, needs those.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats, namespace
from bayesdoa._arrays.base import Array, shape_of
from bayesdoa._arrays.scan import Scan, scan
from bayesdoa._model.built_in import PER_DB
from bayesdoa._model.hyperparameters import TABLE
from bayesdoa._model.laws import normal_log_density
from bayesdoa._util.errors import InputError, finite_number, positive_number

LogDensity = Callable[[Any], Any]
_EDGES = np.append(0, np.geomspace(0.01, 2000, 160))  # of a histogram of separations


@dataclass(frozen=True)
class Separation:
    """A prior on the separations between sources, in beamwidths.

    Parameters
    ----------
    close_probability : float
        The probability that, of two or more sources, some two form a close pair. It refers to
        directions that are otherwise uniform over the array's field of view.
    close_width : float
        The standard deviation of a close pair's separation.
    least : float
        Two sources that all but coincide are one source. So the prior falls to zero within about
        this separation. With 0 it does not.

    Notes
    -----
    With separations :math:`d_{ij}`, the prior on the directions is multiplied by

    .. math:: \\left(1 - q + q \\frac{\\operatorname{mean} e^{-d_{ij}^2 / 2 w^2}}{c}\\right)
        \\prod_{i<j} \\left(1 - e^{-d_{ij}^2 / g^2}\\right),

    where q, w and g are the three parameters, and c is that mean for uniform directions.

    Examples
    --------
    Directions that are independent of each other:

    >>> import bayesdoa as bd
    >>> priors = bd.Priors(separation=bd.Separation(close_probability=0, least=0))
    """

    close_probability: float
    close_width: float = 0.5
    least: float = 0.15

    def __post_init__(self) -> None:
        probability = finite_number("The probability of a close pair", self.close_probability)
        least = finite_number("The least separation", self.least)
        if not 0 <= probability <= 1 or least < 0:
            raise InputError(
                "Separation needs a close_probability from 0 to 1, and a least separation of 0 or "
                f"more; they are {probability:g} and {least:g}."
            )
        width = positive_number("The width of a close pair", self.close_width)
        vars(self).update(close_probability=probability, close_width=width, least=least)


class SeparationWeight:
    """The weight on a set of directions, under a `Separation` or a density of each separation."""

    def __init__(self, prior: Separation | LogDensity, array: Array, has_sky: bool) -> None:
        self._prior, self.probability, self._usual = prior, 0.0, 1.0
        if isinstance(prior, Separation):
            beams, shares = _uniform_separations(array, has_sky)
            close, log_apart = self.kernels(beams)
            weights = shares * namespace(log_apart).exp(log_apart)
            self.probability, self._usual = prior.close_probability, close @ weights / weights.sum()

    def kernels(self, beams: Any) -> tuple[Any, Any]:
        """Return how far each pair is a close one, and the log of its own weight."""
        if not isinstance(prior := self._prior, Separation):
            return 0 * beams, prior(beams)
        xp, squares = namespace([beams, prior.least]), beams * beams
        close = xp.exp(squares / (-2 * prior.close_width**2))
        return close, xp.log(1e-12 - xp.expm1(-(squares + 1e-24) / (prior.least**2 + 1e-30)))

    def log_favour(self, mean_closeness: Any) -> Any:
        """Return the log of the factor that favours a close pair."""
        favour = 1 - self.probability + self.probability * mean_closeness / self._usual
        return namespace(favour).log(favour + 1e-300)

    def log_weight(self, beams: Any) -> Any:
        """``beams`` holds the separation of every pair."""
        close, log_apart = self.kernels(beams)
        return self.log_favour(close.mean()) + log_apart.sum()


def pair_separations(array: Array, angles: Any) -> Any:
    """Return the beamwidths between every two sources."""
    points, (first, second) = shape_of(array).manifold.in_beams(angles), _pairs(len(angles))
    return (((points[first] - points[second]) ** 2).sum(axis=-1) + 1e-30) ** 0.5


@lru_cache(maxsize=64)
def _pairs(count: int) -> tuple[Any, ...]:
    return np.triu_indices(count, 1)


@lru_cache(maxsize=16)
def separation_histogram(points: Scan) -> tuple[Floats, Floats]:
    """Return separations, and their probabilities for two directions that are uniform on a scan."""
    some = slice(None, None, 1 + len(points.angles) // 60)
    beams = points.separations(points.angles[some]).ravel()
    weights = np.outer(points.shares[some], points.shares).ravel()
    bins = np.digitize(beams, _EDGES)
    totals, sums = (np.bincount(bins, each) for each in (weights, weights * beams))
    return sums[totals > 0] / totals[totals > 0], totals[totals > 0] / totals.sum()


def _uniform_separations(array: Array, has_sky: bool) -> tuple[Floats, Floats]:
    sky = (-90.0, 90.0) if has_sky else None
    return separation_histogram(scan(array, shape_of(array).field_of_view, sky))


def log_relative_weights(log_ratios: Any, log_density: LogDensity, odds: Any) -> Any:
    """Return the log weight of each weaker source, from the log of its power over the strongest's.

    With these odds the ratio, in decibels, has the given density. Otherwise it is as independent
    powers under the default prior make it. ``odds`` is None if the density always holds.
    """
    sd = math.sqrt(2) * TABLE["source_power.sd"]
    return _log_weights(log_ratios, 0.0, sd, log_density, odds)


def log_strongest_weight(log_power: Any, log_density: LogDensity, odds: Any) -> Any:
    """Return the same for the strongest source, from the log of its share of the received power."""
    mean = math.log(TABLE["source_power.median"])
    return _log_weights(log_power, mean, TABLE["source_power.sd"], log_density, odds)


def _log_weights(logs: Any, mean: float, sd: float, log_density: LogDensity, odds: Any) -> Any:
    """Divide a density by that of independent powers. Both are folded about 0 dB."""
    xp, decibels = namespace(logs), logs / PER_DB
    independent = partial(normal_log_density, mean=mean / PER_DB, sd=sd / PER_DB)
    wanted, usual = (xp.logaddexp(f(decibels), f(-decibels)) for f in (log_density, independent))
    if odds is None:
        return wanted - usual
    return xp.logaddexp(0.0, xp.log(odds + 1e-300) + wanted - usual) - xp.log1p(odds)
