"""Units of length and of angle, as people write them."""

from __future__ import annotations

import math
import re
from typing import Literal, NamedTuple


class Unit(NamedTuple):
    """``size`` is in metres, in wavelengths or in degrees."""

    kind: Literal["length", "wavelengths", "angle"]
    size: float


def _metric(prefix: str, symbols: str, size: float) -> dict[str, Unit]:
    spelled = [f"{prefix}{stem}{s}" for stem in ("metre", "meter") for s in ("", "s")]
    return dict.fromkeys([*symbols.split(), *spelled], Unit("length", size))


UNITS = {
    **_metric("", "m", 1.0),
    **_metric("kilo", "km", 1e3),
    **_metric("deci", "dm", 0.1),
    **_metric("centi", "cm", 1e-2),
    **_metric("milli", "mm", 1e-3),
    **_metric("micro", "um µm μm micron microns", 1e-6),
    **dict.fromkeys(("in", "inch", "inches", "″"), Unit("length", 0.0254)),
    **dict.fromkeys(("ft", "foot", "feet"), Unit("length", 0.3048)),
    **dict.fromkeys(("yd", "yard", "yards"), Unit("length", 0.9144)),
    **dict.fromkeys(
        ("λ", "lambda", "lambdas", "wl", "wavelength", "wavelengths"), Unit("wavelengths", 1.0)
    ),
    **dict.fromkeys(("°", "º", "deg", "degs", "degree", "degrees"), Unit("angle", 1.0)),
    **dict.fromkeys(("rad", "rads", "radian", "radians"), Unit("angle", math.degrees(1))),
}
SYMBOL = "|".join(sorted(map(re.escape, UNITS), key=len, reverse=True))
# A unit that follows a number, as in "32 mm".
SUFFIX = re.compile(rf"(?<=[\d.])[ \xa0\u202f]?({SYMBOL})\.?(?![^\s,;|\"')])", re.IGNORECASE)
# Amid other words, "in" is the inch only where it cannot be the preposition.
_INCH = re.compile(r"(?i)(?:[(\[/_:=]\s*|\bin\s+|\bunits?\s+|^\W*\w\s+|^)in\.?\s*(?:[)\],;]|$)")
_WORD = re.compile(r"[^\W\d_]+|[°″]")


def units_in(text: str) -> set[Unit]:
    """Return the units that a name or a remark declares. One in "a ring of 32 mm" is not."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", SUFFIX.sub("", text)).lower()
    named = {word for word in _WORD.findall(text) if word in UNITS and word != "in"}
    return {UNITS[word] for word in named | ({"in"} if _INCH.search(text) else set())}
