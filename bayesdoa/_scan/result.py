"""What `scan` returns: the signals, as a list, a table, JSON or a spectrogram."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._results.compass import Compass
from bayesdoa._results.fit import JSON_VERSION, Fit
from bayesdoa._util.notices import Notice, warnings_to_json
from bayesdoa._util.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True)
class Signal:
    """One signal in a capture.

    Attributes:
        band: In Hz from the centre, as `estimate` takes it.
        start: In seconds from the start of the capture.
        duration: In seconds.
        snr_db: At one sensor, within that band and time.
        fit: Of that band and time. It also holds any other signal that overlaps this one.
        source: Which of the fit's sources this is.
    """

    band: tuple[float, float]
    start: float
    duration: float
    snr_db: float
    fit: Fit
    source: int

    @property
    def direction(self) -> float:
        """The azimuth, in degrees."""
        return float(self.fit.directions[self.source])

    @property
    def interval(self) -> tuple[float, float] | None:
        """The 95% interval of the azimuth, if the method gives one."""
        ends = self.fit.interval()
        return None if ends is None else (float(ends[self.source, 0]), float(ends[self.source, 1]))

    def _row(self, compass: Compass | None = None) -> dict[str, Any]:
        (low, high), up = self.interval or (None, None), self.fit.elevations
        values: list[Any] = [
            *self.band,
            self.start,
            self.duration,
            self.snr_db,
            self.direction,
            low,
            high,
        ]
        values += [None if up is None else float(up[self.source]), self.fit.warnings]
        bearing = compass.cells(self.fit, self.source) if compass else {}
        return dict(zip(COLUMNS, values, strict=True)) | bearing


COLUMNS = (
    *("low_hz", "high_hz", "start_s", "duration_s", "snr_db"),
    *("direction_deg", "low95_deg", "high95_deg", "elevation_deg", "warnings"),
)


@dataclass(frozen=True, repr=False, eq=False)
class Signals(Sequence[Signal]):
    """The signals of a capture, in order of frequency, and ``warnings`` about the whole scan."""

    _signals: list[Signal]
    warnings: list[Notice]
    _spectrogram: tuple[Floats, Floats, Floats]  # edges in Hz, edges in seconds, and power
    _compass: Compass | None = None

    def __len__(self) -> int:
        return len(self._signals)

    def __getitem__(self, index: Any) -> Any:
        return self._signals[index]

    def __repr__(self) -> str:
        return "\n".join([self._table(), *(f"warning: {printable(t)}" for t in self._warnings())])

    def to_dict(self) -> dict[str, Any]:
        """Return what ``bayesdoa scan --json`` prints."""
        rows = [
            each._row(self._compass)
            | warnings_to_json(each.fit.warnings)
            | {"source": each.source, "fit": each.fit.to_dict()}
            for each in self
        ]
        whole = {"format_version": JSON_VERSION, "signals": rows, **warnings_to_json(self.warnings)}
        if (compass := self._compass) is not None:
            whole |= {"heading_deg": compass.heading, "clockwise": compass.clockwise}
        return whole

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the spectrogram, with each signal boxed and its bearing beside it."""
        from matplotlib.patches import Rectangle

        from bayesdoa._results.plots import axes_or_new

        ax, (hertz, seconds, power) = axes_or_new(ax), self._spectrogram
        level = 10 * np.log10(power.T / np.quantile(power, 0.25) + 1e-3)
        mesh = ax.pcolormesh(hertz / 1e3, seconds, level, cmap="magma", vmin=-3, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label="power over the floor (dB)")
        for index, each in enumerate(self):
            low, high = np.divide(each.band, 1e3) + np.array([-1, 1]) * np.ptp(hertz) / 3e5
            ax.add_patch(
                Rectangle((low, each.start), high - low, each.duration, fill=False, ec="w")
            )
            ax.annotate(
                f"{self._shown(each)[0]:.1f}°",
                ((low + high) / 2, each.start + each.duration * (0.3, 0.7, 0.5)[index % 3]),
                ha="center",
                va="center",
                bbox={"boxstyle": "round,pad=0.2", "fc": "w", "ec": "none"},
            )
        ax.set(xlabel="frequency from the centre (kHz)", ylabel="time (s)")
        if self._compass is not None:
            ax.set_title("compass bearings", loc="left")
        return ax

    def _table(self) -> str:
        lines = [f"{len(self)} signal{'s' * (len(self) != 1)}"]
        if self:
            lines.append(
                f"   {'from (Hz)':>11}{'to (Hz)':>11}{'start (s)':>11}{'lasts (s)':>11}"
                f"{'SNR (dB)':>10}{'bearing' if self._compass else 'direction':>11}  95% interval"
            )
        for index, each in enumerate(self):
            angle, low, high = self._shown(each)
            ends = "" if low is None else f"{low:.2f}° to {high:.2f}°"
            up = each._row()["elevation_deg"]
            lines.append(
                f"{index:<3}{each.band[0]:11.7g}{each.band[1]:11.7g}{each.start:11.4g}"
                f"{each.duration:11.4g}{each.snr_db:10.1f}{angle:10.2f}°  {ends}"
                + ("" if up is None else f", at elevation {up:.2f}°")
            )
        return "\n".join(lines + ([self._compass.in_words()] if self._compass else []))

    def _shown(self, signal: Signal) -> list[Any]:
        """Return a signal's direction, or else its bearing, and the ends of that one's interval."""
        if self._compass is not None:
            return list(self._compass.cells(signal.fit, signal.source).values())
        return [signal.direction, *(signal.interval or (None, None))]

    def _warnings(self) -> list[Notice]:
        own = [w.about(f"signal {n}") for n, each in enumerate(self) for w in each.fit.warnings]
        return [*self.warnings, *own]
