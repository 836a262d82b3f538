"""An array as JSON, for the files that hold one; and whether two arrays are the same."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.line import ULA
from bayesdoa._arrays.measured import Measured
from bayesdoa._arrays.metres import InMetres
from bayesdoa._arrays.positions import distances
from bayesdoa._arrays.ring import UCA


def array_to_json(array: Array) -> dict[str, Any]:
    """Return all that makes an array."""
    if isinstance(array, ULA | UCA):
        kind = "line" if isinstance(array, ULA) else "ring"
        return {"kind": kind, "sensors": array.sensors, "spacing_wavelengths": array.spacing}
    if isinstance(array, Measured):
        table = {"response": to_pairs(array.response), "angles_deg": array.angles.tolist()}
        return {"kind": "measured"} | table
    if isinstance(array, InMetres):
        wave = {"frequency_hz": array.frequency, "speed_m_s": array.speed}
        return {"kind": "metres", "positions_m": array.metres.tolist()} | wave
    return {"kind": "positions", "positions_wavelengths": array.positions.tolist()}


def array_from_json(content: dict[str, Any]) -> Array:
    """Undo `array_to_json`. With no kind it is a line, as in version 1 of every format."""
    match content.get("kind", "line"):
        case "line" | "ring" as kind:
            uniform = ULA if kind == "line" else UCA
            return uniform(content["sensors"], content["spacing_wavelengths"])
        case "measured":
            return Measured(from_pairs(content["response"]), content["angles_deg"])
        case "metres":
            return InMetres(content["positions_m"], content["frequency_hz"], content["speed_m_s"])
        case "positions":
            return Array(content["positions_wavelengths"])
    raise ValueError(f"there is no kind of array {content['kind']!r}")


def geometry_keys(array: Array) -> dict[str, Any]:
    """Return what the JSON output says of an array. What does not apply to it is None."""
    return {
        "sensors": array.sensors,
        "spacing_wavelengths": array.spacing if isinstance(array, ULA | UCA) else None,
        "positions_wavelengths": None if isinstance(array, Measured) else array.positions.tolist(),
        "width_m": distances(array.metres).max() if isinstance(array, InMetres) else None,
    }


def width_in_words(array: Array) -> list[str]:
    """Say how wide an array from a table was taken to be, since its unit is easily mistaken."""
    if isinstance(array, InMetres):
        return [f"array {distances(array.metres).max():.3g} m across"]
    if isinstance(array, ULA | UCA | Measured):
        return []
    return [f"array {distances(array.positions).max():.3g} wavelengths across"]


def same_array(first: Array, second: Array, tolerance: float = 1e-3) -> bool:
    """Tell whether two arrays agree to this share of their size, wherever their origins are."""
    if isinstance(first, Measured) or isinstance(second, Measured):
        return _unit(first) == _unit(second)
    if first.sensors != second.sensors:
        return False
    if (
        isinstance(first, InMetres)
        and isinstance(second, InMetres)
        and not (first.frequency and second.frequency)
    ):
        tables = first.metres, second.metres
    else:
        tables = first.positions, second.positions
    one, other = (table - table[0] for table in tables)
    return bool(np.abs(one - other).max() <= tolerance * np.abs(one).max())


def _unit(array: Array) -> Any:
    if not isinstance(array, Measured):
        return None
    return np.round(array.response / np.abs(array.response).max(), 6).tolist(), list(array.angles)


def to_pairs(values: Any) -> Any:
    """Return complex values as nested lists that end in [real, imaginary]."""
    return None if values is None else np.stack([values.real, values.imag], axis=-1).tolist()


def from_pairs(pairs: Any) -> Any:
    """Undo `to_pairs`."""
    return None if pairs is None else np.asarray(pairs, dtype=float) @ np.array([1, 1j])
