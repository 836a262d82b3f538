"""A station's evidence as its whole curve over direction, from the data's covariance R.

With s = aᴴ R a / (aᴴa tr R), the share of the power that a direction holds, the curve is
(1 − s)⁻ᵝ. Where echoes have pulled the peak aside, it still has weight at the true direction.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats, is_whole_turn, namespace
from bayesdoa._arrays.base import Array, shape_of, steering_at
from bayesdoa._arrays.peaks import energy
from bayesdoa._results.beam import beam_power
from bayesdoa._results.fit import Fit

SHARPNESSES = (2.0, 4.0, 8.0, 16.0)  # the values that β may take
_FLOOR = 0.02  # of the power. It keeps a peak wider than the table's step.
_STEPS_A_BEAM, _MOST_COLUMNS = 10, 240
_DEEPEST = 15.0  # nats, that a faint source's likelihood may span


class Curve:
    """Tables of log likelihood over that of a wild bearing, with a row for each elevation."""

    def __init__(self, fit: Fit) -> None:
        assert fit._beam is not None
        beam, self._line = fit._beam, shape_of(fit._searched).line
        self._has_sky = fit.elevations is not None
        self._level = math.cos(math.radians(shape_of(fit._searched).elevation))
        waves, self._areas = _table(beam.corrected(fit._searched), self._has_sky)
        waves = waves if beam.response is None else beam.response @ waves
        held = beam_power(beam.covariance, waves) / (energy(waves) * len(waves) + 1e-300)
        self._shares = held.reshape(self._areas.shape).clip(0, 1)
        self._sensors = len(waves)
        self._snapshots = (fit.effective_snapshots or fit.snapshots) / (fit.misfit or 1)

    def tempered(self) -> Floats:
        """Return the curve at each sharpness."""
        logs = -np.log(1 + _FLOOR - self._shares)
        return self._normalised(np.array(SHARPNESSES)[:, None, None] * logs)

    def of_faint_source(self) -> Floats:
        """Return the likelihood of one source in white noise, at its likeliest power."""
        shares = self._shares.clip(1 / self._sensors, 1 - _FLOOR)
        logs = -self._snapshots * (np.log(shares) + (self._sensors - 1) * np.log1p(-shares))
        return self._normalised(logs[None] * _DEEPEST / max(np.ptp(logs), _DEEPEST))

    def at(self, tables: Floats, view: Any) -> Any:
        """Interpolate some of its tables. ``view`` is 3 × places."""
        xp, (x, y, z), (rows, columns) = namespace(view), view, self._shares.shape
        flat = xp.asarray(tables.reshape(len(tables), -1))
        if self._line is None or self._has_sky:
            azimuth = xp.arctan2(y, x)
        else:
            front = math.radians(self._line.broadside)
            along = (y * math.cos(front) - x * math.sin(front)) / self._level
            sine = along / xp.sqrt(x**2 + y**2 + z**2 + 1e-30)
            azimuth = front + xp.arcsin(sine.clip(-1 + 1e-9, 1 - 1e-9))
        left, right_share = _between((azimuth / (2 * np.pi) + 0.5) % 1, columns)

        def along_row(at: Any) -> Any:
            return flat[:, at] * (1 - right_share) + flat[:, at + 1] * right_share

        if not self._has_sky:
            return along_row(left)
        row, upper_share = _between(xp.arctan2(z, xp.hypot(x, y)) / np.pi + 0.5, rows)
        at = row * columns + left
        return along_row(at) * (1 - upper_share) + along_row(at + columns) * upper_share

    def _normalised(self, logs: Floats) -> Floats:
        logs = np.maximum(logs - logs.max(axis=(1, 2), keepdims=True), -100)
        logs -= np.log((np.exp(logs) * self._areas).sum(axis=(1, 2), keepdims=True))
        return np.where(self._areas > 0, logs, 0.0)


def _between(share: Any, points: int) -> tuple[Any, Any]:
    """Return the point of an even grid that lies below a share of it, and the rest of the way."""
    xp, at = namespace(share), share * (points - 1)
    below = xp.minimum(at.astype(int), points - 2)
    return below, at - below


@lru_cache(maxsize=8)
def _table(array: Array, has_sky: bool) -> tuple[Any, Floats]:
    """Return the responses all round, and the share of the directions that each stands for."""
    shape = shape_of(array)
    steps = math.ceil(2 * math.pi / min(shape.beamwidth, 0.5) * _STEPS_A_BEAM)
    steps = min(steps, _MOST_COLUMNS) if has_sky else 2 * steps
    around = np.linspace(-np.pi, np.pi, steps + 1)
    up = np.linspace(-np.pi / 2, np.pi / 2, steps // 2 + 1) if has_sky else np.zeros(1)
    azimuths, elevations = np.meshgrid(around, up)
    areas = np.cos(elevations) + 1e-9
    if shape.line is None and not is_whole_turn(view := shape.field_of_view):  # a table's ends
        areas *= (np.rad2deg(azimuths) - view[0]) % 360 <= view[1] - view[0]
    angles = np.column_stack([azimuths.ravel(), elevations.ravel()]) if has_sky else around
    return steering_at(array, angles)[0], areas / areas.sum()
