"""Tabulate what a calibration leaves unknown, in the two forms that later fits use."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import WHOLE_TURN, Floats, Sector, azimuths, directions_frame
from bayesdoa._arrays.base import Array, shape_of
from bayesdoa._arrays.corrections import Uncertainty
from bayesdoa._arrays.sectors import limits
from bayesdoa._calibrate.posterior import ROUGH
from bayesdoa._calibrate.response import Response

_MOST_UNKNOWNS = 32  # for each source
_STEP, _SKY_STEP = 4.0, 15.0  # degrees between anchors


def anchors(array: Array, sector: Sector, sky: Sector | None) -> Floats:
    """Return evenly spread angles, over all that the array can see."""
    low, high = ends if math.isfinite((ends := limits(array, sector))[0]) else WHOLE_TURN

    def evenly(low: float, high: float, step: float) -> Floats:
        count = math.ceil((high - low) / step)
        return np.deg2rad(low + (high - low) * (np.arange(count) + 0.5) / count)

    if sky is None:
        return evenly(low, high, _STEP)
    rings = ((evenly(low, high, _SKY_STEP / math.cos(up)), up) for up in evenly(*sky, _SKY_STEP))
    return np.array([(around, up) for ring, up in rings for around in ring])


def tabulate(
    response: Response, point: Floats, root: Floats, scales: dict[str, float], angles: Floats
) -> dict[str, Any]:
    """Return the fields of a `Calibration` for a posterior with this mean, root and roughness."""
    at, n = response.linearised(point, angles), response.array.sensors
    each, angle = (math.sqrt(scales.get(name, 0.0)) for name in ROUGH)
    by_element = at.vectors[:, :, None] * np.eye(n)
    parts = (
        at.by_unknown @ root,
        each * by_element,
        1j * each * by_element,
        angle * at.by_angle * at.stretch[:, None],
    )
    changes = np.concatenate(parts, axis=-1)

    # As relative errors before the coupling. A factor that all elements share is no error.
    errors = np.linalg.solve(response.searched(point)[1], changes)
    errors *= (at.waves.conj() / (np.abs(at.waves) ** 2 + 1e-6))[..., None]
    errors -= errors.mean(axis=1, keepdims=True)
    stacked = np.concatenate([errors.real, errors.imag], axis=1)
    values, axes = np.linalg.eigh(covariances := stacked @ stacked.mT)
    # Symmetric roots vary smoothly from one anchor to the next, so they can be interpolated.
    roots = (axes * np.sqrt(values.clip(0))[:, None]) @ axes.mT
    roots = (
        roots @ np.linalg.eigh(covariances.mean(axis=0))[1][:, -min(2 * n - 2, _MOST_UNKNOWNS) :]
    )
    towards = directions_frame(angles, np.deg2rad(shape_of(response.array).elevation))[0]
    width = np.deg2rad(_STEP if angles.ndim == 1 else _SKY_STEP) / 2
    table = Uncertainty(towards, float(width), np.stack([roots[:, :n], roots[:, n:]], axis=-1))

    unit = at.vectors / np.linalg.norm(at.vectors, axis=1, keepdims=True)
    slope = at.by_angle[..., 0]
    slope = slope - unit * (unit.conj() * slope).sum(axis=1, keepdims=True)
    shifts = (slope.conj()[:, None] @ changes)[:, 0].real / (np.abs(slope) ** 2).sum(axis=1)[
        :, None
    ]
    row = (
        slice(None)
        if angles.ndim == 1
        else angles[:, 1] == angles[np.abs(angles[:, 1]).argmin(), 1]
    )
    curve = np.rad2deg([azimuths(angles)[row], np.linalg.norm(shifts, axis=1)[row]])
    return {"_uncertainty": table, "direction_error": curve}
