"""What a calibration knows of an array beyond one matrix: a smooth remainder, and its own error.

Both multiply each element's plane wave before any coupling, so the response is
diag(g) C (a ∘ exp(r(u)) ∘ (1 + e)). They hold real numbers alone, and run under NumPy and JAX.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

from jaxtyping import Float

from bayesdoa._arrays.angles import directions_frame, namespace
from bayesdoa._arrays.base import Array, Shape, convention, shape_of
from bayesdoa._arrays.lags import Lags, lags_of
from bayesdoa._arrays.manifolds import PlaneWaves


class Remainder(NamedTuple):
    """r(u) = W ψ(u). The features ψ are u itself, for errors of position, and Gaussian bumps."""

    centres: Float[Any, "bumps 3"]  # unit vectors
    widths: Float[Any, " bumps"]  # radians
    weights: Float[Any, "sensors 3+bumps 2"]  # W, as real and imaginary parts

    def features(self, towards: Any) -> tuple[Any, Any]:
        """Return ψ as directions × features, and its gradient by u on a last axis."""
        xp = namespace([towards, self.centres])
        offsets = (towards[:, None] - self.centres) / self.widths[:, None]
        bumps = xp.exp(-(offsets**2).sum(axis=-1) / 2)
        linear = xp.broadcast_to(xp.eye(3), (len(towards), 3, 3))
        slopes = -offsets * (bumps / self.widths)[..., None]
        return xp.concatenate([towards, bumps], axis=1), xp.concatenate([linear, slopes], axis=1)


class CorrectedWaves(NamedTuple):
    """A manifold of plane waves times exp(r(u))."""

    waves: PlaneWaves
    remainder: Remainder

    def at(self, angles: Any) -> tuple[Any, Any]:
        """Return the steering vectors, and their slopes by azimuth or along both arcs."""
        xp, elevation = namespace([angles, self.waves.places]), self.waves.elevation
        towards, across, upward = directions_frame(angles, elevation)
        features, gradient = self.remainder.features(towards)
        weights = self.remainder.weights[..., 0] + 1j * self.remainder.weights[..., 1]
        (vectors, slopes), factor = self.waves.at(angles), xp.exp(weights @ features.T)
        if angles.ndim == 1:
            rates = xp.einsum("nj,kjx,kx->nk", weights, gradient, xp.cos(elevation) * across)
            return vectors * factor, (slopes + rates * vectors) * factor
        rates = xp.einsum("nj,kjx,dkx->nkd", weights, gradient, xp.stack([across, upward]))
        return vectors * factor, (slopes + rates * vectors[..., None]) * factor[..., None]

    def in_beams(self, angles: Any) -> Any:
        """Return a point for each direction. Their distances are in beamwidths."""
        return self.waves.in_beams(angles)


class Corrected(Array):
    """An array whose steering vectors have a calibration's remainder in them."""

    def __init__(self, array: Array, remainder: Remainder) -> None:
        self._array, self._remainder, self._convention = array, remainder, convention(array)
        self._positions, self.sensors = array.positions, array.sensors

    @cached_property
    def _key(self) -> Any:
        return self._array, *(part.tobytes() for part in self._remainder)

    @cached_property
    def _shape(self) -> Shape:
        shape = shape_of(self._array)
        assert isinstance(shape.manifold, PlaneWaves)
        return shape._replace(manifold=CorrectedWaves(shape.manifold, self._remainder))

    @cached_property
    def _lags(self) -> Lags:
        return lags_of(self._array)


class Uncertainty(NamedTuple):
    """e = L(u) z, for a real z ~ N(0, I) of each source's own. L is tabulated over direction."""

    anchors: Float[Any, "anchors 3"]  # unit vectors
    width: Any  # of the kernel that interpolates between them, in radians
    roots: Float[Any, "anchors sensors unknowns 2"]  # L, as real and imaginary parts
    elevation: Any = 0.0  # radians, of a source that is given by its azimuth alone

    @property
    def size(self) -> int:
        """The length of z."""
        return self.roots.shape[2]

    def at(self, angles: Any) -> Any:
        """Return L for each source, as sources × sensors × unknowns."""
        xp = namespace([angles, self.roots])
        nearness = directions_frame(angles, self.elevation)[0] @ self.anchors.T / self.width**2
        weights = xp.exp(nearness - nearness.max(axis=1, keepdims=True))
        flat = (
            weights / weights.sum(axis=1, keepdims=True) @ self.roots.reshape(len(self.roots), -1)
        )
        parts = flat.reshape(len(flat), *self.roots.shape[1:])
        return parts[..., 0] + 1j * parts[..., 1]
