"""What is known about an array before a recording: gains, noise levels and coupling."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.corrections import Corrected, Remainder, Uncertainty
from bayesdoa._arrays.lags import lags_of
from bayesdoa._arrays.metres import tuned
from bayesdoa._util.errors import InputError
from bayesdoa._util.files import PathLike
from bayesdoa._util.notices import Notice, as_notices

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Surveyed(NamedTuple):
    """A row for each source that a calibration was learnt from. All is in degrees."""

    names: list[str]
    directions: NDArray[np.float64]  # azimuth and elevation
    known: NDArray[np.bool_]
    errors: NDArray[np.float64]  # when it is left out, if it is known; or else its posterior sd
    uncalibrated: NDArray[np.float64]  # the size of its error with no calibration
    phases: NDArray[np.float64]  # of each channel, less those of a plane wave through the gains

    def span(self, chosen: Any = slice(None)) -> tuple[float, float] | None:
        """Return the sector that these cover, unless they go all round or differ in elevation."""
        around = np.sort(self.directions[chosen, 0] % 360)
        gaps = np.diff(around, append=around[0] + 360)
        if gaps.max() <= 120 or np.ptp(self.directions[:, 1]):
            return None
        return around[(gaps.argmax() + 1) % len(around)], around[gaps.argmax()]


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """An array that answers diag(gains) · coupling · a(θ), in noise of these relative variances.

    A part that is None was not measured: unit gains, equal noise, or coupling that each
    estimate has to find for itself. One that `calibrate` learns also holds its own uncertainty
    and, from several known directions, a smooth correction to a(θ).
    """

    array: Array
    gains: NDArray[np.complex128] | None = None
    coupling: NDArray[np.complex128] | None = None
    noise: NDArray[np.float64] | None = None
    _: KW_ONLY
    delays: NDArray[np.float64] | None = (
        None  # seconds. At f, a gain is turned by exp(−j 2π f delay).
    )
    angle: float | None = None  # degrees; the gains include any coupling as seen from there
    # Two rows: angles, and the standard deviation that this calibration adds there, in degrees.
    direction_error: NDArray[np.float64] | None = None
    flipped: bool | None = None  # whether the recordings were read with `flip`
    warnings: list[Notice] = field(default_factory=list)
    _approximate: bool = False  # The coupling is a prior's mean, so fits allow for a little more.
    _remainder: Remainder | None = None
    _uncertainty: Uncertainty | None = None
    _surveyed: Surveyed | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", as_notices(self.warnings))
        n = self.array.sensors
        table = (2, np.size(self.direction_error) // 2)  # type: ignore[arg-type]
        shapes = {"gains": (n,), "coupling": (n, n), "noise": (n,), "direction_error": table}
        shapes["delays"] = (n,)
        for name, shape in shapes.items():
            if (given := getattr(self, name)) is None:
                continue
            values = np.array(given, dtype=complex if name in ("gains", "coupling") else float)
            if values.shape != shape or not np.isfinite(values).all():
                raise InputError(
                    f"The calibration's {name} must be finite and of shape {shape}, for {n} "
                    f"sensors; its shape is {values.shape}."
                )
            object.__setattr__(self, name, values)
        if self.noise is not None and (self.noise <= 0).any():
            raise InputError("The calibration's noise variances must all be above zero.")
        if np.linalg.cond(self._response()) > 1e8:
            raise InputError(
                "The calibration is singular: a gain is zero, or the coupling has no inverse. "
                "Leave dead channels out, and calibrate again."
            )

    @property
    def expected_error(self) -> float | None:
        """The RMS error to expect of a direction, in degrees, if it was learnt from several.

        Each known direction is left out in turn, but for the two that end a sector, which could
        only be extrapolated. With under three known, it is the posterior's spread.
        """
        return self._rms("errors")

    @property
    def uncalibrated_error(self) -> float | None:
        """The RMS error of the same recordings with no calibration."""
        return self._rms("uncalibrated")

    @staticmethod
    def from_touchstone(
        path: PathLike,
        array: Array,
        frequency: float | None = None,
        *,
        load: complex | None = None,
        conjugate: bool = False,
    ) -> Calibration:
        """Return the coupling I − S that the antennas' S-parameters imply. It needs scikit-rf.

        Args:
            path: A Touchstone file, with a port for each channel, in the same order.
            array: The geometry.
            frequency: In Hz. An array in metres has its own.
            load: The receiver's input impedance in ohms. The default is the file's reference.
            conjugate: The receiver's I/Q samples turn the other way from an analyser's phasors,
                exp(+jωt), and are not read with ``flip``.
        """
        from bayesdoa._results.touchstone import read_scattering

        if frequency is None and (frequency := getattr(array, "frequency", None)) is None:
            raise InputError("S-parameters change with frequency. Give it, in Hz.")
        array = tuned(array, frequency)
        coupling = np.eye(array.sensors) - read_scattering(path, array.sensors, frequency, load)
        coupling = coupling / coupling.diagonal().mean()
        return Calibration(
            array, None, coupling.conj() if conjugate else coupling, _approximate=True
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each channel's phase against azimuth, with its 95% band, and return those axes.

        Without ``ax``, a second panel shows the error at each direction that it was learnt from.
        A calibration that has delays shows those instead.
        """
        from bayesdoa._results.calibration_plot import plot_calibration

        return plot_calibration(self, ax)

    def save(self, path: PathLike) -> None:
        """Write the calibration as JSON, with complex numbers as [real, imaginary]."""
        from bayesdoa._results.calibration_file import save_calibration

        save_calibration(self, path)

    @staticmethod
    def load(path: PathLike) -> Calibration:
        """Read a file that `save` or ``bayesdoa calibrate`` wrote."""
        from bayesdoa._results.calibration_file import load_calibration

        return load_calibration(path)

    def __repr__(self) -> str:
        return "\n".join([self._table(), *(f"warning: {text}" for text in self.warnings)])

    def _table(self) -> str:
        lines = [f"Calibration of {self.array}"]
        if self.gains is not None:
            lines.append("gain (dB): " + _row(20 * np.log10(np.abs(self.gains))))
            lines.append("phase (°): " + _row(np.angle(self.gains, deg=True)))
        if self.delays is not None:
            lines.append("delay (s): " + " ".join(f"{each:z.3g}" for each in self.delays))
        if self.noise is not None:
            lines.append("noise (dB):" + _row(10 * np.log10(self.noise)))
        if self.coupling is not None:
            relative = np.abs(self.coupling / self.coupling.diagonal())
            ratio = relative[lags_of(self.array).index == 1].mean()
            level = f"{20 * np.log10(ratio):.1f} dB" if ratio > 1e-5 else "none"
            lines.append(f"coupling between neighbours: {level}")
        if (rows := self._surveyed) is not None:
            lines.append(
                f"learnt from {rows.known.sum()} known and {(~rows.known).sum()} unknown directions"
            )
            how = "leaving each known one out" if rows.known.sum() >= 3 else "from the posterior"
            without = self.uncalibrated_error
            lines.append(
                f"error to expect: {self.expected_error:.2g}° RMS ({how})"
                + ("" if without is None else f"; without calibration: {without:.3g}°")
            )
        return "\n".join(lines)

    def _rms(self, column: str) -> float | None:
        if (rows := self._surveyed) is None:
            return None
        chosen = rows.known if rows.known.sum() >= 3 or rows.known.all() else ~rows.known
        if rows.known.sum() >= 5 and (span := rows.span(rows.known)) is not None:
            chosen = chosen & ~np.isin(rows.directions[:, 0] % 360, np.mod(span, 360))
        values = getattr(rows, column)[chosen]
        values = values[np.isfinite(values)]
        return float(np.sqrt(np.mean(values**2))) if values.size else None

    def _corrected(self, array: Array) -> Array:
        """Return an array, as a method takes it, with the remainder in its steering vectors."""
        return array if self._remainder is None else Corrected(array, self._remainder)

    def _turns(self, frequencies: Any) -> NDArray[np.complex128]:
        """Return the phases of the gains and the delays, as frequencies × sensors."""
        delays = np.zeros(self.array.sensors) if self.delays is None else self.delays
        phases = 0.0 if self.gains is None else np.angle(self.gains)
        return np.exp(1j * (phases - 2 * np.pi * np.outer(frequencies, delays)))

    def _narrowed(self, array: Array) -> Calibration:
        """Return the calibration at an array's frequency, with any delays in its gains."""
        if self.delays is None:
            return self
        if (frequency := getattr(array, "frequency", None)) is None:
            raise InputError(
                "The calibration has delays, so it needs the data's frequency. Give the positions "
                "in metres, with that frequency."
            )
        sizes = 1.0 if self.gains is None else np.abs(self.gains)
        return replace(self, gains=sizes * self._turns([frequency])[0], delays=None)

    def _response(self) -> NDArray[np.complex128]:
        matrix = (
            np.eye(self.array.sensors, dtype=complex) if self.coupling is None else self.coupling
        )
        return matrix if self.gains is None else self.gains[:, None] * matrix


def phase_departures(vectors: Any, ideal: Any) -> NDArray[np.float64]:
    """Return each element's phase in degrees against the ideal, less what each column shares."""
    turns = np.exp(1j * np.angle(vectors * ideal.conj()))
    return np.angle(turns * turns.sum(axis=0).conj(), deg=True)


def _row(values: NDArray[np.float64]) -> str:
    return " ".join(f"{value:z7.2f}" for value in values)
