"""Steered response power by lookup, which is quick enough to try many geometries."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats, directions_frame
from bayesdoa._arrays.base import shape_of
from bayesdoa._arrays.positions import distances
from bayesdoa._arrays.scan import scan
from bayesdoa._inference.problem import Problem

_STEP = 0.05  # wavelengths, between the lags of the table
_SLOWEST = 0.5  # The table reaches to waves with this share of the stated speed.
_MOST_SENSORS = 24  # A larger array is thinned to about this many.


class Steered:
    """Each pair's cross-correlation, from phases alone, and the directions that are searched."""

    def __init__(self, problem: Problem) -> None:
        bins = problem.bins
        assert bins is not None
        self.rows = np.arange(len(bins.channels))[:: -(-len(bins.channels) // _MOST_SENSORS)]
        self.channels, self.scales = bins.channels[self.rows], bins.scales
        self.positions = problem.array.positions[self.channels]
        self.pairs = first, second = np.triu_indices(len(self.rows), 1)
        products = bins.products()[:, self.rows[:, None], self.rows]
        roots = np.sqrt(np.einsum("fnn->fn", products).real + 1e-300)
        spectra = products[:, first, second] / roots[:, first] / roots[:, second]
        self.spectra = spectra * (roots**2).mean(axis=1, keepdims=True) / (roots**2).mean()
        self._middle = int(distances(self.positions).max() / _SLOWEST / _STEP) + 2
        lags = _STEP * np.arange(-self._middle, self._middle + 1)
        self.table = (self.spectra.T @ np.exp(-2j * np.pi * np.outer(bins.scales, lags))).real
        self.most = float(self.table.max(axis=1).sum())  # at each pair's own best lag
        self.scan = scan(problem.array, problem.sector, problem.sky, 4)
        level = np.deg2rad(shape_of(problem.array).elevation)
        self._towards = directions_frame(self.scan.angles, level)[0]

    def power(self, positions: Floats) -> Floats:
        """Return it at each direction, were the channels at these positions."""
        leads, (first, second) = positions @ self._towards.T, self.pairs
        at, beyond = np.divmod((leads[first] - leads[second]) / _STEP + self._middle, 1)
        low, high = (np.take_along_axis(self.table, at.astype(int) + i, axis=1) for i in (0, 1))
        return (low + beyond * (high - low)).sum(axis=0)

    def share_explained(self, responses: Any) -> float:
        """Return the correlation that some sources explain, over that at each pair's best lag."""
        phases = np.exp(1j * np.angle(responses[:, self.rows]))
        phases = np.dstack([phases, np.ones(phases.shape[:2])])  # Shared noise explains some too.
        turns = phases[:, self.pairs[0]].conj() * phases[:, self.pairs[1]]
        heard = np.einsum("fp,fpk->pk", self.spectra, turns).real
        return float(heard.max(axis=1).sum() / self.most)
