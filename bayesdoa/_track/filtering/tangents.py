"""Steps between directions, on a circle or on the sphere.

Here angles are in radians, with a last axis that holds the azimuth and perhaps the elevation. A
step is one arc, or two: across and upward.
"""

from __future__ import annotations

import numpy as np

from bayesdoa._arrays.angles import Floats, angles_of, frame


def plain(angles: Floats) -> Floats:
    """Return angles as the rest of the package lays them out."""
    return angles.ravel() if angles.shape[-1] == 1 else angles.reshape(-1, 2)


def axes(angles: Floats) -> Floats:
    """Return the unit vectors towards, across and upward, as the rows of a matrix."""
    return np.stack(frame(angles[..., 0], angles[..., 1]), axis=-2)


def steps(origin: Floats, to: Floats) -> Floats:
    """Return the shortest step from each direction to another."""
    if origin.shape[-1] == 1:
        return (to - origin + np.pi) % (2 * np.pi) - np.pi
    seen = np.vecdot(axes(origin), frame(to[..., :1], to[..., 1:])[0])
    sine = np.hypot(seen[..., 1:2], seen[..., 2:])
    return seen[..., 1:] * np.arctan2(sine, seen[..., :1]) / np.maximum(sine, 1e-300)


def stepped(origin: Floats, step: Floats) -> Floats:
    """Return where each step leads."""
    if origin.shape[-1] == 1:
        return origin + step
    arc, own = np.hypot(step[..., :1], step[..., 1:]), axes(origin)
    along = step[..., :1] * own[..., 1, :] + step[..., 1:] * own[..., 2, :]
    return angles_of(np.cos(arc) * own[..., 0, :] + np.sinc(arc / np.pi) * along)


def carried(origin: Floats, to: Floats) -> Floats:
    """Return the rotation that restates a step and a rate at one direction, for another.

    Near the zenith, "across" and "upward" turn quickly from place to place.
    """
    overlap = axes(to)[:, 1:] @ axes(origin)[:, 1:].mT
    turn = np.arctan2(overlap[:, 1, 0] - overlap[:, 0, 1], overlap[:, 0, 0] + overlap[:, 1, 1])
    cos, sin = np.cos(turn)[:, None, None], np.sin(turn)[:, None, None]
    return cos * np.eye(4) + sin * np.kron(np.eye(2), [[0, -1], [1, 0]])


def cells(angles: Floats, size: float) -> np.ndarray:
    """Number the cell of about this size that holds each direction."""
    if angles.shape[-1] == 1:
        return (angles[:, 0] % (2 * np.pi) / size).astype(int)
    across = int(2 / size) + 1
    return ((frame(*angles.T)[0] + 1) / size).astype(int) @ across ** np.arange(3)
