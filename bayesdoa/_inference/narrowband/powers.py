"""The prior on the sources' powers: on each one, on the strongest, and on each over that."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._model.interactions import LogDensity, log_relative_weights, log_strongest_weight

Weighting = tuple[LogDensity, float | None]  # a density in decibels, and the odds that it holds

_NODES = np.linspace(-5, 7, 241)  # of a log power, in standard deviations of its prior
# The nodes and the log weights of Gauss-Hermite quadrature with three points.
_HERMITE = np.array([[-(3**0.5), 0, 3**0.5], np.log([1 / 6, 2 / 3, 1 / 6])])[..., None]
_LOGS = np.linspace(-40, 40, 8001)  # where the weights are tabulated


class PowerPrior:
    """A Gaussian on each log power, times the weights of `_model/interactions.py`, normalised.

    Each environment has a weighting of the strongest source, and one of the others relative to it.
    Results have one entry or row for each environment.
    """

    def __init__(
        self, mean: float, sd: float, strongest: Sequence[Weighting], relative: Sequence[Weighting]
    ) -> None:
        self.mean, self.sd = mean, sd
        self._strongest = [log_strongest_weight(_LOGS, *each) for each in strongest]
        self._relative = [log_relative_weights(_LOGS, *each) for each in relative]
        self._log_totals: dict[int, Floats] = {}

    def log_factor(self, log_powers: Floats, root: Floats | None = None) -> Floats:
        """Return how much likelier these powers are than independent ones.

        With ``root``, a root of their posterior covariance, each weight is averaged over that.
        """
        if not len(log_powers):
            return np.zeros(len(self._relative))
        top, root = log_powers.argmax(), np.zeros((len(log_powers), 1)) if root is None else root
        weaker = np.arange(len(log_powers)) != top
        log_factor = _averaged(self._strongest, log_powers[[top]], root[[top]])
        if weaker.any():
            ratios = log_powers[weaker] - log_powers[top]
            log_factor += _averaged(self._relative, ratios, root[weaker] - root[top])
        return log_factor - self.log_total(len(log_powers))

    def log_factor_with(self, log_powers: Floats, further: Floats) -> Floats:
        """Return what one further source adds to that, at each of some log powers."""
        count = len(log_powers)
        log_scales = (self.log_total(count) - self.log_total(count + 1))[:, None]
        if not count:
            return log_scales + _read(self._strongest, further)
        return log_scales + _read(self._relative, further - log_powers.max())

    def log_total(self, count: int) -> Floats:
        """Return the log of the mean weight of independent powers, by quadrature."""
        if count not in self._log_totals:
            strongest, weaker = self._quadrature
            totals = np.logaddexp.reduce(strongest + (count - 1) * weaker, axis=1)
            self._log_totals[count] = totals + np.log(count) if count else np.zeros(len(totals))
        return self._log_totals[count]

    @cached_property
    def _quadrature(self) -> tuple[Floats, Floats]:
        """At each node: the strongest source's log weight, and a weaker one's log total weight."""
        shares = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
        weights = np.exp(_read(self._relative, self.sd * (_NODES[0] - _NODES)).clip(max=300))
        weights[:, 0] /= 2  # the trapezoidal rule, where the two powers are equal
        weaker = np.array([np.convolve(shares, each)[: len(shares)] for each in weights])
        strongest = _read(self._strongest, self.mean + self.sd * _NODES)
        return np.log(shares) + strongest, np.log(weaker + 1e-300)


def _read(tables: list[Floats], logs: Floats) -> Floats:
    return np.array([np.interp(logs, _LOGS, table) for table in tables])


def _averaged(tables: list[Floats], means: Floats, roots: Floats) -> Floats:
    """Return the sum of some log weights, each averaged over a Gaussian."""
    log_weights = _read(tables, means + _HERMITE[0] * np.sqrt(np.vecdot(roots, roots)))
    return np.logaddexp.reduce(log_weights + _HERMITE[1], axis=1).sum(axis=1)
