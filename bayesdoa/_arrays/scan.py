"""Directions that cover a sector or a part of the sky, and the peaks of a function over them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import Floats, Sector, azimuths, frame, is_whole_turn, moved
from bayesdoa._arrays.base import Array, separations, shape_of, steering_at
from bayesdoa._arrays.peaks import energy, is_peak
from bayesdoa._arrays.sectors import limits

_MOST_POINTS = 12_000


@dataclass(frozen=True, eq=False)
class Scan:
    """Angles, their steering vectors, and which of them are neighbours."""

    angles: Floats
    array: Array
    neighbours: NDArray[np.intp] | None  # a row for each; None if they simply lie in order
    step: float  # radians between neighbours, at most
    sector: Sector
    elevation: Sector | None = None

    @cached_property
    def steering(self) -> NDArray[np.complex128]:
        return steering_at(self.array, self.angles)[0]

    @cached_property
    def energies(self) -> Floats:
        return energy(self.steering)

    @cached_property
    def in_beams(self) -> Floats:
        """A point for each direction. Their distances are in beamwidths."""
        return shape_of(self.array).manifold.in_beams(self.angles)

    def separations(self, angles: Floats) -> Floats:
        """Return the beamwidths from each of some angles to each direction of the scan."""
        steps = shape_of(self.array).manifold.in_beams(angles)[:, None] - self.in_beams
        return np.sqrt(np.vecdot(steps, steps))

    @cached_property
    def widths(self) -> Floats:
        """The standard deviations of a Gaussian that fills each point's cell, as angles."""
        if self.angles.ndim == 1:
            return np.gradient(self.angles) / 2
        across = np.minimum(self.step / np.cos(self.angles[:, 1]), np.pi)
        return np.column_stack([across, np.full(len(across), self.step)]) / 2

    @cached_property
    def shares(self) -> Floats:
        """The share of the whole region that lies in each point's cell."""
        sizes = self.widths if self.angles.ndim == 1 else self.widths[:, 1]
        return sizes / sizes.sum()

    def is_peak(self, values: Floats) -> NDArray[np.bool_]:
        """Mark the local maxima, along the last axis."""
        if self.neighbours is None:
            return is_peak(values)
        own, others = values[..., None], values[..., self.neighbours]
        later = self.neighbours > np.arange(len(self.angles))[:, None]
        return np.asarray(np.where(later, own > others, own >= others).all(axis=-1))

    def peaks(self, values: Floats, count: int) -> Floats:
        """Return the angles of the highest local maxima, or of all if there are fewer."""
        found = np.flatnonzero(self.is_peak(values))
        return self.angles[found[np.argsort(-values[found])[:count]]]


@lru_cache(maxsize=16)
def scan(array: Array, sector: Sector, elevation: Sector | None = None, per_beam: int = 10) -> Scan:
    """Return about ``per_beam`` points to each beamwidth, or half as many each way on the sky."""
    shape, (low, high) = shape_of(array), np.deg2rad(sector)
    beam = min(shape.beamwidth, 0.7)
    if elevation is not None:
        angles, neighbours, step = _on_the_sky(sector, elevation, 2 * beam / per_beam)
        return Scan(angles, array, neighbours, step, sector, elevation)
    if shape.line is None:
        return along(array, _evenly(low, high, beam / per_beam), sector)
    front = math.radians(
        np.mean(limits(array, sector))
    )  # A line's beams are evenly spaced in sine.
    sines = _evenly(math.sin(low - front), math.sin(high - front), shape.beamwidth / per_beam)
    return along(array, front + np.arcsin(sines), sector)


def along(array: Array, azimuths: Floats, sector: Sector) -> Scan:
    """Return the scan through ascending azimuths. In a whole turn, the last is beside the first."""
    index = np.arange(len(azimuths))
    neighbours = (
        (index[:, None] + np.array([-1, 1])) % len(index) if is_whole_turn(sector) else None
    )
    return Scan(azimuths, array, neighbours, float(np.diff(azimuths).max(initial=0)), sector)


def _evenly(low: float, high: float, step: float) -> Floats:
    count = int(np.clip((high - low) / step, 32, _MOST_POINTS))
    return low + (high - low) * (np.arange(count) + 0.5) / count


def _on_the_sky(
    sector: Sector, elevation: Sector, step: float
) -> tuple[Floats, NDArray[np.intp], float]:
    """Return rings of evenly spaced points, and the nearest neighbours of each."""
    from scipy.spatial import KDTree

    (low, high), (bottom, top) = np.deg2rad(sector), np.deg2rad(elevation)
    area = (high - low) * (math.sin(top) - math.sin(bottom))
    step = float(np.clip(step, math.sqrt(area / _MOST_POINTS), math.sqrt(area / 100)))
    angles = sky_rings(sector, elevation, step)
    towards = frame(*angles.T)[0]
    return angles, KDTree(towards).query(towards, 9)[1][:, 1:], step


def sky_rings(sector: Sector, elevation: Sector, step: float) -> Floats:
    """Return points that cover a part of the sky, at most ``step`` radians apart."""
    (low, high), (bottom, top) = np.deg2rad(sector), np.deg2rad(elevation)
    rings, count = [], math.ceil((top - bottom) / step)
    for level in bottom + (top - bottom) * (np.arange(count) + 0.5) / count:
        size = math.ceil((high - low) * math.cos(level) / step)
        around = low + (high - low) * (np.arange(size) + 0.5) / size
        rings.append(np.column_stack([around, np.full(size, level)]))
    return np.concatenate(rings)


def clipped(angles: Floats, sector: Sector, elevation: Sector | None) -> Floats:
    """Bring angles to the nearest place in the region that is searched."""
    low, high = np.deg2rad(sector)
    turns = np.round((azimuths(angles) - (low + high) / 2) / (2 * np.pi))
    around = (azimuths(angles) - 2 * np.pi * turns).clip(low, high)
    if elevation is None:
        return around
    return np.column_stack([around, angles[:, 1].clip(*np.deg2rad(elevation))])


def summits(
    height: Callable[[Floats], Floats],
    peaks: Floats,
    step: float,
    sector: Sector,
    elevation: Sector | None,
) -> tuple[Floats, Floats]:
    """Climb from the peaks of a scan to the function's true tops. Return them and their heights."""
    offsets: Floats = np.linspace(-1, 1, 11)
    reaches = step / 5.0 ** np.arange(6)
    if elevation is not None:  # A ridge need not run along the axes, so these close in slowly.
        offsets = np.stack(np.meshgrid(*[np.linspace(-1, 1, 5)] * 2), axis=-1).reshape(-1, 2)
        reaches = step / 1.5 ** np.arange(24)
    tops, rows = np.zeros(len(peaks)), np.arange(len(peaks))
    for reach in reaches if len(peaks) else ():
        steps = np.concatenate([reach * offsets] * len(peaks))
        near = clipped(moved(np.repeat(peaks, len(offsets), axis=0), steps), sector, elevation)
        heights = height(near).reshape(len(peaks), -1)
        peaks, tops = near[rows * len(offsets) + heights.argmax(axis=1)], heights.max(axis=1)
    return peaks, tops


def lookalikes(
    array: Array, angle: Floats, sector: Sector, elevation: Sector | None, least: float
) -> Floats:
    """Return the other directions whose response has at least this share in common with one's.

    ``angle`` holds one direction. A share of 1 is an alias, which no data can tell from it.
    """
    own, points = steering_at(array, angle)[0], scan(array, sector, elevation)

    def share(vectors: NDArray[np.complex128]) -> Floats:
        return energy(own.conj().T @ vectors) / energy(vectors) / energy(own)

    def is_other(angles: Floats) -> NDArray[np.bool_]:
        return separations(array, angles, angle)[:, 0] > 0.3

    shares = share(points.steering)
    peaks = points.angles[points.is_peak(shares) & (shares > least - 0.15)]
    if not len(peaks := peaks[is_other(peaks)][:16]):
        return peaks
    found, tops = summits(
        lambda at: share(steering_at(array, at)[0]),
        peaks,
        points.step,
        sector,
        elevation,
    )
    return distinct(array, found[(tops >= least) & is_other(found)], 0.1)


def distinct(array: Array, angles: Floats, beams: float) -> Floats:
    """Drop each direction that lies within this many beamwidths of an earlier one."""
    return angles[~np.tril(separations(array, angles, angles) < beams, -1).any(axis=1)]
