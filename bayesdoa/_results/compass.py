"""From an array's azimuths to compass bearings."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayesdoa._arrays.angles import Floats
from bayesdoa._util.errors import InputError, finite_number
from bayesdoa._util.text import strict_json

if TYPE_CHECKING:
    from bayesdoa._results.fit import Fit


class Compass(NamedTuple):
    """Bearings run clockwise from north, from 0° to 360°."""

    heading: float  # the bearing of azimuth 0
    clockwise: bool  # whether the azimuth grows that way, seen from above

    @staticmethod
    def of(heading: float | None, clockwise: bool) -> Compass | None:
        """Check a user's options. Without a heading there is no compass."""
        if not isinstance(clockwise, bool | np.bool_):
            raise InputError(f"clockwise must be True or False, not {clockwise!r}.")
        if heading is not None:
            return Compass(finite_number("The heading", heading) % 360, bool(clockwise))
        if not clockwise:
            raise InputError("Which way the azimuth grows matters only with a heading. Give one.")
        return None

    @property
    def sign(self) -> int:
        return 1 if self.clockwise else -1

    @property
    def axes(self) -> Floats:
        """The array's x, y and z as columns, in east, north and up."""
        sin, cos = np.sin(np.deg2rad(self.heading)), np.cos(np.deg2rad(self.heading))
        return np.array([[sin, self.sign * cos, 0], [cos, -self.sign * sin, 0], [0, 0, 1]])

    def bearings(self, azimuths: ArrayLike) -> Floats:
        return (self.heading + self.sign * np.asarray(azimuths, float)) % 360 % 360  # −0 gives 360.

    def azimuths(self, bearings: ArrayLike) -> Floats:
        return self.sign * (np.asarray(bearings, float) - self.heading)

    def intervals(self, fit: Fit) -> Floats | None:
        """Return each source's 95% interval. It holds the bearing, so it may pass 0° or 360°."""
        if (ends := fit.interval()) is None:
            return None
        reach = np.sort(self.sign * (ends - fit.directions[:, None]), axis=1)
        return self.bearings(fit.directions)[:, None] + reach

    def keys(self, fit: Fit | None) -> dict[str, Any]:
        """Return what a heading adds to the JSON output."""
        return strict_json(
            {
                "heading_deg": self.heading,
                "clockwise": self.clockwise,
                "bearings_deg": fit and self.bearings(fit.directions),
                "bearing_intervals_deg": fit and self.intervals(fit),
            }
        )

    def cells(self, fit: Fit, source: int) -> dict[str, float | None]:
        """Return what it adds to a source's row."""
        ends = self.intervals(fit)
        values = [None, None] if ends is None else ends[source].tolist()
        bearing = float(self.bearings(fit.directions)[source])
        return dict(zip(BEARING_COLUMNS, [bearing, *values], strict=True))

    def in_words(self) -> str:
        sign, way = ("+", "clockwise") if self.clockwise else ("−", "anticlockwise")
        return f"bearing = {self.heading:g}° {sign} direction, which grows {way} seen from above"


BEARING_COLUMNS = ("bearing_deg", "bearing_low95_deg", "bearing_high95_deg")
