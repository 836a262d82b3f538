"""An array that is known by a table of its responses."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesdoa._arrays.angles import WHOLE_TURN, Floats, in_turn, namespace
from bayesdoa._arrays.base import Array, Shape, checked_angles
from bayesdoa._arrays.lags import Lags
from bayesdoa._arrays.manifolds import Spline
from bayesdoa._arrays.peaks import energy
from bayesdoa._util.errors import MAX_CELLS, MAX_SENSORS, InputError

_LEAST_ANGLES = 4


class Measured(Array):
    """What `Array.measured` returns.

    Each column of a measured table may have a phase of its own, which says nothing of direction.
    The spline runs through the columns with those phases evened out, and scaled to unit power.
    """

    _convention = "degrees, as in the array's table of responses"

    def __init__(self, response: ArrayLike, angles: ArrayLike) -> None:
        self.response, self.angles = _checked(response, angles)
        self.sensors = len(self.response)

    @property
    def positions(self) -> Floats:
        raise InputError("A measured array has no positions. Use its steering vectors.")

    def steering(self, directions: ArrayLike, elevations: ArrayLike | None = None) -> Any:
        """Return the table, interpolated, as sensors × directions."""
        if elevations is not None:
            raise InputError("A measured array's table has azimuths alone. Leave elevations out.")
        angles, (low, high) = checked_angles(directions, None), self._shape.field_of_view
        if (xp := namespace(angles)) is np:
            at = in_turn(np.rad2deg(angles), (low, high))
            if np.any((at < low - 1e-9) | (at > high + 1e-9)):
                raise InputError(f"The table covers {low:g}° to {high:g}°. Keep within that.")
        knots, phases, size = self._factors
        angles = angles - 2 * np.pi * xp.round((angles - (knots[0] + knots[-1]) / 2) / (2 * np.pi))
        factor = size * xp.exp(1j * xp.interp(angles, knots, phases))
        return self._shape.manifold.at(angles)[0] * factor

    def __repr__(self) -> str:
        ends = f"{self.angles[0]:g}° to {self.angles[-1]:g}°"
        return f"Array({self.sensors} sensors, measured at {len(self.angles)} angles from {ends})"

    @cached_property
    def _key(self) -> Any:
        return self.response.tobytes(), self.angles.tobytes()

    @property
    def _closes(self) -> bool:
        """Whether the table goes all round: the gap that closes it is like its other gaps."""
        return bool(self.angles[0] + 360 - self.angles[-1] <= 1.5 * np.diff(self.angles).max())

    @property
    def _columns(self) -> tuple[Floats, Any]:
        """The angles in radians and the responses, with the first again if the table closes."""
        more = int(self._closes)
        knots = np.deg2rad(np.append(self.angles, self.angles[:more] + 360))
        return knots, np.hstack([self.response, self.response[:, :more]])

    @property
    def _factors(self) -> tuple[Floats, Floats, float]:
        """The knots, and the phase at each and the size that the spline leaves out."""
        knots, columns = self._columns
        phases = np.append(0, np.angle((columns[:, :-1].conj() * columns[:, 1:]).sum(0)).cumsum())
        if self._closes:  # A whole turn must bring the spline back to where it began.
            phases -= np.angle(np.exp(1j * phases[-1])) * (knots - knots[0]) / (2 * np.pi)
        return knots, phases, math.sqrt(np.mean(np.abs(columns) ** 2))

    @cached_property
    def _shape(self) -> Shape:
        from scipy.interpolate import CubicSpline

        knots, phases, size = self._factors
        even = self._columns[1] * np.exp(-1j * phases) / size
        if self._closes:
            even[:, -1] = even[:, 0]
        spline = CubicSpline(knots, even.T, bc_type="periodic" if self._closes else "not-a-knot")
        # On a line of length L, the response turns at 2π L/√12 for each radian at broadside.
        unit = even / np.sqrt(energy(even))
        turn = np.arccos(np.abs((unit[:, :-1].conj() * unit[:, 1:]).sum(axis=0)).clip(max=1))
        if not (rate := np.quantile(turn / np.diff(knots), 0.9)) > 1e-6:
            raise InputError("The table's response is the same at every angle. Check its layout.")
        beamwidth = float(2 * np.pi / math.sqrt(12) / rate)
        pieces = np.stack([spline.c.real, spline.c.imag], axis=-1)
        view = WHOLE_TURN if self._closes else (float(self.angles[0]), float(self.angles[-1]))
        return Shape(Spline(knots, pieces, beamwidth), beamwidth, None, view)

    @cached_property
    def _lags(self) -> Lags:
        # The table holds all the coupling, so this one lag never gets a term.
        return Lags(1 - np.eye(self.sensors, dtype=np.intp), np.ones(1), bytes(self.sensors))


def _checked(response: ArrayLike, angles: ArrayLike) -> tuple[Any, Floats]:
    """Return the table in ascending angles that start after its widest gap."""
    try:
        values, at = np.array(response, complex), np.array(angles, float)
    except (TypeError, ValueError):
        raise InputError("A measured array takes a table of numbers, and its angles.") from None
    if at.ndim != 1 or values.ndim != 2 or values.shape[1] != len(at):
        fix = "Transpose it." if values.shape[:1] == at.shape else "Give one column for each angle."
        raise InputError(
            f"The response has shape {values.shape} and the angles {at.shape}, but it must be "
            f"sensors × angles. {fix}"
        )
    if not (2 <= len(values) <= MAX_SENSORS and _LEAST_ANGLES <= len(at) <= MAX_CELLS):
        raise InputError(
            f"The table has {len(values)} sensors and {len(at)} angles. It needs from 2 to "
            f"{MAX_SENSORS} sensors, and from {_LEAST_ANGLES} to {MAX_CELLS} angles."
        )
    if not (np.isfinite(values).all() and np.isfinite(at).all() and energy(values).all()):
        raise InputError("The table has a value that is not finite, or an empty column. Drop it.")
    order = np.argsort(at)
    if abs(np.ptp(at) - 360) < 1e-9:  # The first direction is measured again at the end.
        order = order[:-1]
    values, at = values[:, order], at[order]
    gaps = np.diff(at, append=at[0] + 360)
    if gaps.min() < 1e-9:
        raise InputError("The table has a direction twice, or spans over 360°. List each once.")
    # As from 300° through 0° to 60°, a wide gap is the part that was not measured.
    if gaps.max() > max(1.5 * np.sort(gaps)[-2], 30) and (first := gaps.argmax() + 1) < len(at):
        values, at = np.roll(values, -first, axis=1), np.append(at[first:] - 360, at[:first])
        at += 360 * (at[0] < -180)
    values.flags.writeable = at.flags.writeable = False
    return values, at
