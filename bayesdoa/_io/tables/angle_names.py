"""Which of a table's columns holds an azimuth, and which an elevation."""

from __future__ import annotations

from collections.abc import Callable

from bayesdoa._io.tables.headed import Headed, name_words
from bayesdoa._io.tables.units import UNITS

AZIMUTH = {
    "angle",
    "angles",
    "azimuth",
    "azimuths",
    "az",
    "azim",
    "bearing",
    "direction",
    "doa",
    "aoa",
}
ELEVATION = {"elevation", "el", "elev"}
# With one of these, a column is about an angle, and is not the angle itself.
ERROR = {"error", "err", "sd", "std", "stdev", "sigma", "uncertainty", "tolerance", "accuracy"}
_ABOUT = ERROR | {"var", "variance", "rms", "rmse", "deviation", "dev", "residual", "bias", "delta"}
_ABOUT |= {"diff", "offset", "step", "rate", "spread", "width", "min", "max", "index", "phase"}
_ABOUT |= {"estimate", "estimated", "est", "tilt", "roll", "pitch", "polarisation", "polarization"}
_PLAIN = {"true", "source", "in", "angle"} | UNITS.keys()


def is_azimuth(name: str) -> bool:
    """Tell whether a name could be that of the azimuth."""
    own = {*name_words(name)}
    return bool(own & AZIMUTH) and not own & (_ABOUT | ELEVATION)


def azimuth_column(table: Headed, suits: Callable[[str], bool] = is_azimuth) -> int | None:
    """Return the one column of azimuths. A plain name outranks one that says more."""

    def is_plain(name: str) -> bool:
        return suits(name) and {*name_words(name)} <= AZIMUTH | _PLAIN

    return table.find("the angle", is_plain if any(map(is_plain, table.names)) else suits)


def elevation_column(table: Headed) -> int | None:
    """Return the one column of elevations. One that is in metres is a height."""
    heights = [
        name
        for column, name in enumerate(table.names)
        if any(unit.kind != "angle" for unit in table.stated_units(column))
    ]

    def suits(name: str) -> bool:
        own = {*name_words(name)}
        is_other = own & (_ABOUT | {"asl", "msl"}) or any(map(str.isdecimal, own))  # as "el0" is
        return bool(own & ELEVATION) and not is_other and name not in heights

    return table.find("the elevation", suits)
