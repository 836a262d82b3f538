"""The posterior over the place: its separate peaks, and its regions."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri

from bayesdoa._arrays.angles import Floats
from bayesdoa._locate.cells import posterior_cells
from bayesdoa._locate.likelihood import PlaceLikelihood
from bayesdoa._locate.prior import PlacePrior

_BODY = 0.95  # The region of this probability is sorted into peaks.
_PROBES, _MOST_PEAKS = 60, 8
_VALLEY = 1.5  # nats. A dip of this depth parts two peaks.
_ON_THE_WAY = np.array([0, 0.15, 0.35, 0.6, 0.85])  # from a probe to a peak
_GRID, _HEIGHTS = 120, 15  # points across a peak, for its outline


class Peak(NamedTuple):
    probability: float
    place: Floats
    covariance: Floats
    probes: Floats  # evenly drawn places in it


class PlacePosterior:
    """Places are 3 × places."""

    def __init__(self, likelihood: PlaceLikelihood, prior: PlacePrior) -> None:
        self.likelihood, self.prior = likelihood, prior
        self.cells = posterior_cells(likelihood, prior)

    def log_density(self, places: Floats) -> Floats:
        """Up to a constant, which the cells share."""
        logs = self.likelihood.log_likelihood(places) + self.prior.log_density(places)
        return np.where(self.prior.holds(places), logs, -np.inf)

    def from_above(self, places: Floats, probability: float) -> Floats:
        """Return the highest log density over each east and north, among a region's heights."""
        heights = self.prior.bounds[2, :1]
        if self.prior.dimensions == 3:
            own = self.cells.centres[2, self.cells.within(probability)]
            heights = np.unique(np.quantile(own, np.linspace(0, 1, _HEIGHTS)))
        layers = (np.vstack([places, np.full(places.shape[1], height)]) for height in heights)
        return np.array([self.log_density(layer) for layer in layers], float).max(axis=0)

    @cached_property
    def peaks(self) -> list[Peak]:
        """The likeliest comes first."""
        cells, body = self.cells, np.flatnonzero(self.cells.within(_BODY))
        totals = cells.weights[body].cumsum()
        chosen = totals.searchsorted(totals[-1] * (np.arange(_PROBES) + 0.5) / _PROBES)
        probes = cells.centres[:, body[chosen]]
        labels = self._labels(probes)
        offsets = probes - probes[:, :1]
        nearness = 2 * (cells.centres[:, body] - probes[:, :1]).T @ offsets - (offsets**2).sum(0)
        own = labels[nearness.argmax(axis=1)]
        peaks = [
            self._peak(body[own == label], totals[-1], probes[:, labels == label])
            for label in np.unique(own)
        ]
        return sorted(peaks, key=lambda peak: -peak.probability)

    def outlines(self, probability: float) -> list[list[Floats]]:
        """Return the region's polygons from above. Each is its rim and any holes, as points × 2."""
        from contourpy import contour_generator

        cells, level = self.cells, self.cells.level(probability)
        is_inside = cells.within(probability)
        polygons = []
        centres, sides = cells.centres[:2, is_inside], cells.sides[:2, is_inside]
        for axes, low, high in _frames(self.peaks, centres, sides):
            places = axes @ np.reshape(np.meshgrid(*np.linspace(low, high, _GRID).T), (2, -1))
            logs = self.from_above(places, probability).clip(level - 50)
            east, north, logs = np.vstack([places, logs]).reshape(3, _GRID, _GRID)
            contours = contour_generator(east, north, logs, fill_type="OuterOffset")
            for points, starts in zip(*contours.filled(level, np.inf), strict=True):
                polygons.append(np.split(np.asarray(points), np.asarray(starts)[1:-1]))
        return polygons

    def _labels(self, probes: Floats) -> np.ndarray:
        """Give each probe to the densest one that it can reach without crossing a valley."""
        labels = np.full(probes.shape[1], -1)
        for label in range(_MOST_PEAKS):
            if not len(left := np.flatnonzero(labels < 0)):
                break
            own = probes[:, None, left]
            paths = own + _ON_THE_WAY[:, None] * (own[..., :1] - own)
            logs = self.log_density(paths.reshape(3, -1)).reshape(len(_ON_THE_WAY), -1)
            labels[left[logs.min(axis=0) >= logs[0] - _VALLEY]] = label
        return labels

    def _peak(self, index: np.ndarray, total: float, probes: Floats) -> Peak:
        """A long tail would pull a mean far out, so this one leans towards the top."""
        cells, arcs = self.cells, self.prior.dimensions
        centres, weights, logs = (
            cells.centres[:, index],
            cells.weights[index],
            cells.log_densities[index],
        )
        leaning = weights * -np.expm1(logs.min() - logs - 1e-9)
        place = centres[:, 0] + (centres - centres[:, :1]) @ leaning / leaning.sum()
        gaps, shares = centres - place[:, None], weights / weights.sum()
        covariance = (gaps * shares) @ gaps.T + np.diag(cells.sides[:, index] ** 2 @ shares / 12)
        kept = chdtr(arcs + 2, chdtri(arcs, 1 - _BODY)) / _BODY  # of a Gaussian's variance
        return Peak(float(weights.sum() / total), place, covariance / kept, probes)


def _frames(
    peaks: list[Peak], centres: Floats, sides: Floats
) -> list[tuple[Floats, Floats, Floats]]:
    """Return a box about the cells nearest to each peak, as its axes and its two corners.

    Boxes that overlap are replaced by one.
    """
    tops = np.array([peak.place[:2] for peak in peaks])
    labels = ((centres - tops[..., None]) ** 2).sum(axis=1).argmin(axis=0)
    while True:
        names = np.unique(labels)
        frames = [_frame(centres[:, labels == name], sides[:, labels == name]) for name in names]
        for name, (axes, low, high) in zip(names, frames, strict=True):
            seen = centres.T @ axes
            is_taken = (labels != name) & ((low < seen) & (seen < high)).all(axis=1)
            if is_taken.any():
                labels[np.isin(labels, labels[is_taken])] = name
                break
        else:
            return frames


def _frame(centres: Floats, sides: Floats) -> tuple[Floats, Floats, Floats]:
    gaps = centres - centres.mean(axis=1, keepdims=True)
    axes = np.linalg.eigh(gaps @ gaps.T)[1]
    seen, reach = axes.T @ centres, np.abs(axes.T) @ sides
    low, high = (seen - reach).min(axis=1), (seen + reach).max(axis=1)
    return axes, low - (high - low) / 10, high + (high - low) / 10
