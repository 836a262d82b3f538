"""A `Calibration` as a JSON file."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from bayesdoa._arrays.base import convention
from bayesdoa._arrays.corrections import Remainder, Uncertainty
from bayesdoa._arrays.stored import (
    array_from_json,
    array_to_json,
    from_pairs,
    geometry_keys,
    to_pairs,
)
from bayesdoa._results.calibration import Calibration, Surveyed
from bayesdoa._util.errors import InputError
from bayesdoa._util.files import PathLike, atomic
from bayesdoa._util.notices import warnings_from_json, warnings_to_json
from bayesdoa._util.text import strict_json

FORMAT = "bayesdoa-calibration"
FORMAT_VERSION = 3


def save_calibration(calibration: Calibration, path: PathLike) -> None:
    """Write the file of `Calibration.save`, with a line for each key."""
    array = calibration.array
    tables = {
        name: getattr(calibration, f"_{name}") for name in ("surveyed", "remainder", "uncertainty")
    }
    content = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "angle_convention": convention(array),
        "sensors": array.sensors,
        "spacing_wavelengths": geometry_keys(array)["spacing_wavelengths"],
        "array": array_to_json(array),
        "gains": to_pairs(calibration.gains),
        "coupling": to_pairs(calibration.coupling),
        "coupling_is_approximate": calibration._approximate,
        "noise": calibration.noise,
        **({} if calibration.delays is None else {"delays_s": calibration.delays}),
        "direction_error_deg": calibration.direction_error,
        "angle_deg": calibration.angle,
        "flipped": calibration.flipped,
        **warnings_to_json(calibration.warnings),
        "expected_error_deg": calibration.expected_error,
        "uncalibrated_error_deg": calibration.uncalibrated_error,
    } | {name: table and table._asdict() for name, table in tables.items()}
    lines = (
        f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in strict_json(content).items()
    )
    with atomic(path) as scratch:
        scratch.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def load_calibration(path: PathLike) -> Calibration:
    """Read a file of version 1, 2 or 3."""
    try:
        content = json.loads(Path(path).read_bytes())
        if content["format"] != FORMAT:
            raise ValueError(f"its format is {content['format']!r}")
        if content["format_version"] not in (1, 2, FORMAT_VERSION):
            raise InputError(
                f"{path} has format version {content['format_version']}, and this release reads "
                f"up to version {FORMAT_VERSION}. Upgrade bayesdoa."
            )
        array = array_from_json(content.get("array", content))
        return Calibration(
            array,
            from_pairs(content["gains"]),
            from_pairs(content["coupling"]),
            content["noise"],
            delays=content.get("delays_s"),
            angle=None if content["angle_deg"] is None else float(content["angle_deg"]),
            direction_error=content["direction_error_deg"],
            flipped=content["flipped"],
            warnings=warnings_from_json(content),
            **({} if content["format_version"] == 1 else _since_version_2(content, array.sensors)),
        )
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read the calibration {path}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, IndexError, RecursionError) as error:
        raise InputError(
            f"{path} is not a whole calibration file ({type(error).__name__}: {error}). "
            "Make one with `bayesdoa calibrate`."
        ) from None


def _since_version_2(content: dict[str, Any], sensors: int) -> dict[str, Any]:
    def numbers(values: Any, *shape: int) -> Any:
        if not np.isfinite(table := np.array(values, float).reshape(shape)).all():
            raise ValueError("a table has a value that is not finite")
        return table

    fields: dict[str, Any] = {"_approximate": bool(content["coupling_is_approximate"])}
    if (held := content["remainder"]) is not None:
        count = len(held["widths"])
        shapes = {"centres": (count, 3), "widths": (count,), "weights": (sensors, 3 + count, 2)}
        fields["_remainder"] = Remainder(*(numbers(held[name], *shapes[name]) for name in shapes))
    if (held := content["uncertainty"]) is not None:
        anchors = numbers(held["anchors"], -1, 3)
        roots = numbers(held["roots"], len(anchors), sensors, -1, 2)
        fields["_uncertainty"] = Uncertainty(anchors, float(numbers(held["width"])), roots)
    if (held := content["surveyed"]) is not None:
        count = len(held["names"])
        fields["_surveyed"] = Surveyed(
            [str(name) for name in held["names"]],
            numbers(held["directions"], count, 2),
            numbers(held["known"], count) > 0,
            np.array(held["errors"], float).reshape(count),
            np.array(held["uncalibrated"], float).reshape(count),
            np.array(held["phases"], float).reshape(count, sensors),
        )
    return fields
