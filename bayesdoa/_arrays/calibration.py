"""What is known about an array before a recording: gains, noise levels and coupling."""

from __future__ import annotations

import json
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.base import Array, convention
from bayesdoa._arrays.lags import lags_of
from bayesdoa._arrays.stored import (
    array_from_json,
    array_to_json,
    from_pairs,
    geometry_keys,
    to_pairs,
)
from bayesdoa._util.errors import InputError
from bayesdoa._util.files import PathLike, atomic
from bayesdoa._util.text import strict_json

FORMAT = "bayesdoa-calibration"
FORMAT_VERSION = 2


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """An array that answers diag(gains) · coupling · a(θ), in noise of these relative variances.

    A part that is None was not measured: unit gains, equal noise, or coupling that each
    estimate has to find for itself.
    """

    array: Array
    gains: NDArray[np.complex128] | None = None
    coupling: NDArray[np.complex128] | None = None
    noise: NDArray[np.float64] | None = None
    _: KW_ONLY
    angle: float | None = None  # degrees; the gains include any coupling as seen from there
    # Two rows: angles, and the standard deviation that this calibration adds there, in degrees.
    direction_error: NDArray[np.float64] | None = None
    flipped: bool | None = None  # whether the recordings were read with `flip`
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        n = self.array.sensors
        table = (2, np.size(self.direction_error) // 2)  # type: ignore[arg-type]
        shapes = {"gains": (n,), "coupling": (n, n), "noise": (n,), "direction_error": table}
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

    def save(self, path: PathLike) -> None:
        """Write the calibration as JSON, with complex numbers as [real, imaginary]."""
        content = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "angle_convention": convention(self.array),
            "sensors": self.array.sensors,
            "spacing_wavelengths": geometry_keys(self.array)["spacing_wavelengths"],
            "array": array_to_json(self.array),
            "gains": to_pairs(self.gains),
            "coupling": to_pairs(self.coupling),
            "noise": strict_json(self.noise),
            "direction_error_deg": strict_json(self.direction_error),
            "angle_deg": self.angle,
            "flipped": self.flipped,
            "warnings": self.warnings,
        }
        lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        with atomic(path) as scratch:
            scratch.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")

    @staticmethod
    def load(path: PathLike) -> Calibration:
        """Read a file that `save` or ``bayesdoa calibrate`` wrote."""
        try:
            content = json.loads(Path(path).read_bytes())
            if content["format"] != FORMAT:
                raise ValueError(f"its format is {content['format']!r}")
            if content["format_version"] not in (1, FORMAT_VERSION):
                raise InputError(
                    f"{path} has format version {content['format_version']}, and this release "
                    f"reads up to version {FORMAT_VERSION}. Upgrade bayesdoa."
                )
            return Calibration(
                array_from_json(content.get("array", content)),
                from_pairs(content["gains"]),
                from_pairs(content["coupling"]),
                content["noise"],
                angle=None if content["angle_deg"] is None else float(content["angle_deg"]),
                direction_error=content["direction_error_deg"],
                flipped=content["flipped"],
                warnings=list(content["warnings"]),
            )
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"Cannot read the calibration {path}: {error.strerror}.") from None
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise InputError(
                f"{path} is not a whole calibration file ({type(error).__name__}: {error}). "
                "Make one with `bayesdoa calibrate`."
            ) from None

    def __repr__(self) -> str:
        return "\n".join([self._table(), *(f"warning: {text}" for text in self.warnings)])

    def _table(self) -> str:
        lines = [f"Calibration of {self.array}"]
        if self.gains is not None:
            lines.append("gain (dB): " + _row(20 * np.log10(np.abs(self.gains))))
            lines.append("phase (°): " + _row(np.angle(self.gains, deg=True)))
        if self.noise is not None:
            lines.append("noise (dB):" + _row(10 * np.log10(self.noise)))
        if self.coupling is not None:
            relative = np.abs(self.coupling / self.coupling.diagonal())
            ratio = relative[lags_of(self.array).index == 1].mean()
            level = f"{20 * np.log10(ratio):.1f} dB" if ratio > 0 else "none"
            lines.append(f"coupling between neighbours: {level}")
        return "\n".join(lines)

    def _response(self) -> NDArray[np.complex128]:
        matrix = (
            np.eye(self.array.sensors, dtype=complex) if self.coupling is None else self.coupling
        )
        return matrix if self.gains is None else self.gains[:, None] * matrix


def _row(values: NDArray[np.float64]) -> str:
    return " ".join(f"{value:7.2f}" for value in values)
