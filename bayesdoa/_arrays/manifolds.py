"""An array's response as a function of direction, in a form that both NumPy and JAX can run.

A manifold holds numbers alone, so arrays of one size share a compilation. Its two methods take
angles as `angles.py` lays them out.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from bayesdoa._arrays.angles import frame, namespace


class PlaneWaves(NamedTuple):
    """exp(+j 2π p·u), for elements at p."""

    places: Float[Any, "sensors 3"]  # 2π p
    metric: Float[Any, "3 3"]  # takes u to a space whose unit of length is a beamwidth
    elevation: Any  # of a source that is given by its azimuth alone

    def at(self, angles: Any) -> tuple[Any, Any]:
        """Return the steering vectors, and their slopes by azimuth or along both arcs."""
        xp = namespace([angles, self.places])
        if angles.ndim == 1:
            # With w = x − j y, p·u is cos(el) Re(w exp(j az)) + z sin(el).
            x, y, z = self.places.T[..., None]
            level = xp.cos(self.elevation) * (x - 1j * y) * xp.exp(1j * angles)
            vectors = xp.exp(1j * (level.real + xp.sin(self.elevation) * z))
            return vectors, -1j * level.imag * vectors
        towards, across, upward = frame(*angles.T)
        vectors = xp.exp(1j * (self.places @ towards.T))
        rates = xp.stack([self.places @ across.T, self.places @ upward.T], axis=-1)
        return vectors, 1j * rates * vectors[..., None]

    def in_beams(self, angles: Any) -> Any:
        """Return a point for each direction. Their distances are in beamwidths."""
        if angles.ndim == 2:
            return frame(*angles.T)[0] @ self.metric
        xp, around = namespace([angles, self.metric]), angles[:, None]
        level = xp.cos(around) * self.metric[0] + xp.sin(around) * self.metric[1]
        return xp.cos(self.elevation) * level


class Spline(NamedTuple):
    """A cubic spline through a table of responses."""

    knots: Float[Any, " angles"]
    pieces: Float[Any, "4 angles-1 sensors 2"]  # coefficients, as real and imaginary parts
    beamwidth: Any

    def at(self, angles: Any) -> tuple[Any, Any]:
        """Return the responses, and their slopes by azimuth."""
        xp = namespace([angles, self.knots])
        knots = xp.asarray(self.knots)
        angles = angles - 2 * np.pi * xp.round((angles - (knots[0] + knots[-1]) / 2) / (2 * np.pi))
        index = xp.clip(xp.searchsorted(knots, angles) - 1, 0, len(knots) - 2)
        parts, x = xp.asarray(self.pieces)[:, index], (angles - knots[index])[:, None]
        a, b, c, d = parts[..., 0] + 1j * parts[..., 1]
        return (((a * x + b) * x + c) * x + d).T, ((3 * a * x + 2 * b) * x + c).T

    def in_beams(self, angles: Any) -> Any:
        """Return a point for each direction. Their distances are in beamwidths."""
        return frame(angles, 0.0)[0] / self.beamwidth


class Manifold(Protocol):
    """What both of those offer."""

    def at(self, angles: Any) -> tuple[Any, Any]: ...

    def in_beams(self, angles: Any) -> Any: ...
