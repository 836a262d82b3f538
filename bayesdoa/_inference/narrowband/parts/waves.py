"""The parts that act on the waves, in that order."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Complex

from bayesdoa._arrays.angles import Floats, directions_frame
from bayesdoa._arrays.base import Array, steering_at
from bayesdoa._inference.narrowband.parts.base import (
    PER_DB,
    REAL_AND_IMAGINARY,
    Noise,
    Part,
    Waves,
    about_their_mean,
    identity,
)
from bayesdoa._model.coupling import LagForm, lag_form
from bayesdoa._model.gains import TO_LOG
from bayesdoa._model.lags import lag_changes, lag_matrix
from bayesdoa._model.source import cluster_rays

_CLUSTER_REACH = 3.0  # standard deviations of its spread


def plane_waves(array: Array, angles: Floats) -> Waves:
    """Return the steering vectors, and their derivatives by each angle."""
    vectors, slopes = steering_at(array, angles)
    slopes = slopes.reshape(array.sensors, len(angles), angles.ndim).transpose(1, 2, 0)
    return _joined(vectors.T[None, None], _by_source(slopes[:, :, None]))


@dataclass(frozen=True, eq=False)
class Cluster(Part):
    """It makes the first waves, in the place of `plane_waves`."""

    count: int = 1  # of rays

    site = "spread"
    least_snapshots = 2
    slot = "source"
    is_per_source = bends_waves = True

    def first(self, sources: int) -> Floats:
        """A spread that is too wide is a mild error, and one that is too narrow a gross one."""
        mean = self.prior(sources).mean
        return mean + 0.7 * (np.arange(len(mean)) < sources)

    def log_apart(self, angles: Floats, x: Floats) -> float:
        """Two clusters that overlap are one cluster."""
        towards = directions_frame(angles, 0.0)[0]
        gaps = np.linalg.norm(towards[:, None] - towards, axis=2)
        spreads, pairs = np.deg2rad(np.exp(x[: len(gaps)])), np.triu_indices(len(gaps), 1)
        overlap = gaps / (_CLUSTER_REACH * np.add.outer(spreads, spreads))
        return float(np.log(1e-12 - np.expm1(-(overlap[pairs] ** 2))).sum())

    def rays(self, array: Array, angles: Floats, x: Floats) -> Waves:
        sources, (nodes, bends, sizes) = len(angles), cluster_rays(self.count)
        bends = np.vstack([bends, np.ones(len(nodes))])  # two for the shape, and one for the centre
        spread = np.deg2rad(np.exp(x[:sources]))[:, None]
        offsets = spread * (nodes + x[sources:].reshape(sources, 3) @ bends)
        at = angles.repeat(len(nodes), axis=0).reshape(sources, len(nodes), angles.ndim)
        at[..., 0] += offsets
        vectors, slopes = steering_at(array, at.reshape(-1, *angles.shape[1:]))
        vectors = vectors.T.reshape(sources, len(nodes), -1) * sizes[:, None]
        slopes = slopes.reshape(array.sensors, *at.shape).transpose(1, 3, 2, 0) * sizes[:, None]
        by_azimuth = slopes[:, :1] * (np.cos(at[:, None, :, 1:]) if angles.ndim == 2 else 1)
        by_spread = by_azimuth * offsets[:, None, :, None]
        by_shape = by_azimuth * (spread[..., None] * bends)[..., None]
        changes = map(_by_source, (slopes, by_spread, by_shape))
        return _joined(vectors.swapaxes(0, 1)[None], *changes)

    def sites(self, x: Floats, size: tuple[int, int], sources: int) -> dict[str, Floats]:
        shapes, centres = np.hsplit(x[sources:].reshape(sources, 3), [2])
        return {
            "spread": np.exp(x[:sources]),
            "cluster_shape": shapes,
            "cluster_centre": centres[:, 0],
        }


class Powers(Part):
    site = "source_power"
    is_per_source, rate = True, 1.0

    def on_waves(self, waves: Waves, x: Floats) -> Waves:
        waves = waves * np.exp(x / 2)[:, None]
        return _joined(waves, identity(len(x))[:, None, :, None] / 2 * waves[0])

    def sites(self, x: Floats, size: tuple[int, int], sources: int) -> dict[str, Floats]:
        return {"source_power": np.exp(x), "source_precision": np.exp(-x)}


@dataclass(frozen=True, eq=False)
class PatternErrors(Part):
    least_sources: int = 1

    site, slot = "pattern_errors", "source"
    is_per_source = bends_waves = True

    def sites(self, x: Floats, size: tuple[int, int], sources: int) -> dict[str, Floats]:
        return {self.site: x.reshape(sources, -1, 2)}

    def on_waves(self, waves: Waves, x: Floats) -> Waves:
        sources, sensors = waves.shape[2:]
        units = (identity(sensors)[:, None] * REAL_AND_IMAGINARY[:, None]).reshape(-1, sensors)
        return _with_errors(waves, x.view(complex).reshape(sources, sensors), units)


@dataclass(frozen=True, eq=False)
class CalibrationErrors(Part):
    """The error of a calibration towards each source. ``roots`` are its L there."""

    roots: Complex[Any, "sources sensors errors"] = None

    site = "calibration_errors"
    is_per_source = bends_waves = True

    def sites(self, x: Floats, size: tuple[int, int], sources: int) -> dict[str, Floats]:
        return {self.site: x.reshape(sources, -1)}

    def on_waves(self, waves: Waves, x: Floats) -> Waves:
        errors = (self.roots @ x.reshape(len(self.roots), -1, 1))[..., 0]
        return _with_errors(waves, errors, self.roots.mT)


class Correlation(Part):
    site = "correlation"
    least_sources, least_snapshots, is_per_source = 2, 3, True

    def sites(self, x: Floats, size: tuple[int, int], sources: int) -> dict[str, Floats]:
        return {self.site: x.reshape(-1, 2)}

    def on_waves(self, waves: Waves, x: Floats) -> Waves:
        sources, pairs = waves.shape[2], x.reshape(-1, 2)
        (rows, columns), z = _below_diagonal(sources), x.view(complex)
        size = np.abs(z) + 1e-8
        tanh = np.tanh(size)
        partial, spent = np.eye(sources, dtype=complex), np.zeros((sources, sources))
        partial[rows, columns] = z * tanh / size
        spent[rows, columns] = np.logaddexp(size, -size) - math.log(2)
        left = np.exp(spent - spent.cumsum(axis=1))
        root = partial * left

        # An unknown changes one row of the root: its own entry, and what it leaves to later ones.
        is_later = np.arange(sources) > columns[:, None]
        changes = -(pairs * (tanh / size)[:, None])[..., None] * (root[rows] * is_later)[:, None]
        radial = z * (1 - tanh**2 - tanh / size) / size**2
        own = (tanh / size)[:, None] * REAL_AND_IMAGINARY + radial[:, None] * pairs
        changes[np.arange(len(z)), :, columns] = own * left[rows, columns][:, None]
        heard = waves[0].swapaxes(0, 1)[rows]
        by_pair = changes[:, :, None, :, None] * heard[:, None, :, None]
        return _joined(root.T @ waves, by_pair.reshape(-1, *waves.shape[1:]))


@dataclass(frozen=True, eq=False)
class Coupling(Part):
    array: Any = None
    form: Any = None  # the `LagForm` of its widest variant

    site = "coupling"
    slot = "coupling"
    bends_waves = True

    def matrix(self, x: Floats) -> Any:
        form: LagForm = self.form
        terms = form.terms.basis @ x.view(complex)
        return lag_matrix(self.array, terms, form.inverse, form.reference)

    def on_waves(self, waves: Waves, x: Floats) -> Waves:
        form, at, flat = self.form, self.matrix(x), waves.reshape(-1, waves.shape[-1])
        own = flat[: waves.shape[1] * waves.shape[2]]
        by_lag = lag_changes(self.array, at, form.inverse, form.reference, own, form.lags)
        by_number = form.terms.basis.T @ by_lag.reshape(form.lags, -1)
        by_unknown = by_number[:, None] * REAL_AND_IMAGINARY[:, None]
        coupled = (flat @ at.matrix.T).reshape(waves.shape)
        return _joined(coupled, by_unknown.reshape(-1, *waves.shape[1:]))

    def sites(self, x: Floats, size: tuple[int, int], sources: int) -> dict[str, Floats]:
        pairs, sites = x.reshape(-1, 2), {}
        for name, count in lag_form(self.variants[size[0]], self.array).terms.sites.items():
            sites[name], pairs = pairs[:count], pairs[count:]
        return sites


class Gains(Part):
    site = slot = "gains"
    bends_waves = True

    def sites(self, x: Floats, size: tuple[int, int], sources: int) -> dict[str, Floats]:
        return {self.site: x.reshape(-1, 2)}

    def factors(self, x: Floats) -> Any:
        return np.exp(x.reshape(-1, 2) @ TO_LOG)

    def on_waves(self, waves: Waves, x: Floats) -> Waves:
        waves, sensors = waves * self.factors(x), waves.shape[-1]
        units = (identity(sensors)[:, None] * TO_LOG[:, None]).reshape(-1, 1, 1, sensors)
        return _joined(waves, units * waves[0])


@dataclass(frozen=True, eq=False)
class Response(Part):
    """A calibration's matrix. It has no unknowns."""

    matrix: Any = None

    site = "response"

    def on_waves(self, waves: Waves, x: Floats) -> Waves:
        return (waves.reshape(-1, waves.shape[-1]) @ self.matrix.T).reshape(waves.shape)

    def sites(self, x: Floats, size: tuple[int, int], sources: int) -> dict[str, Floats]:
        return {}


class ChannelLevels(Part):
    """It is the last to act on the waves, and the first to act on the noise."""

    site = "channel_levels"
    slot = "gains"
    least_sources, bends_waves, rate = 0, True, PER_DB

    def factors(self, x: Floats) -> Floats:
        return np.exp(about_their_mean(x)[0] / 2)

    def on_waves(self, waves: Waves, x: Floats) -> Waves:
        log_levels, changes = about_their_mean(x)
        waves = waves * np.exp(log_levels / 2)
        return _joined(waves, changes[:, None, None] / 2 * waves[0])

    def on_noise(self, noise: Noise, x: Floats) -> Noise:
        return noise.louder(*about_their_mean(x))


def _joined(*stacks: Waves) -> Waves:
    return np.concatenate(stacks)


def _by_source(changes: Complex[Any, "sources unknowns rays sensors"]) -> Waves:
    """Lay out the derivatives by each source's own unknowns, which leave the others alone."""
    sources, _, rays, sensors = changes.shape
    spread = changes[:, :, :, None] * identity(sources)[:, None, None, :, None]
    return spread.reshape(-1, rays, sources, sensors)


def _with_errors(waves: Waves, errors: Any, slopes: Any) -> Waves:
    """Multiply each source's waves by 1 + errors, whose slopes are given for each source or all."""
    changes = slopes[..., None, :] * waves[0].swapaxes(0, 1)[:, None]
    return _joined(waves * (1 + errors), _by_source(changes))


@cache
def _below_diagonal(size: int) -> tuple[Any, ...]:
    return np.tril_indices(size, -1)
