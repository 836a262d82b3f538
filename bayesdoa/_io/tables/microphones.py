"""The microphones' positions, in metres, from the files of Acoular and of ODAS."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._io.binary import parsing
from bayesdoa._util.errors import InputError

_COMMENT = re.compile(r"/\*.*?\*/|(?:#|//)[^\n]*", re.DOTALL)


def reader_for(text: str) -> Callable[[Path, str], Floats] | None:
    """Return the reader for a file's text, if it is of either program."""
    if text.lstrip().startswith("<"):
        return _acoular
    return _odas if re.search(r"(?m)^[^#\n]*\bmics\s*[=:]\s*\(", text) else None


def _acoular(path: Path, text: str) -> Floats:
    """Each <pos> is a microphone, in the order of the channels."""
    if "<!DOCTYPE" in text:  # Its entities could expand without limit, and Acoular writes none.
        raise InputError(f"{path} has a DOCTYPE, which a geometry has no use for. Remove it.")
    with parsing(path, "the XML of an Acoular geometry"):
        points = list(ElementTree.fromstring(re.sub(r"<\?xml.*?\?>", "", text)).iter("pos"))
        if not points:
            raise ValueError("it has no <pos> elements")
        return np.array([[float(point.attrib[axis]) for axis in "xyz"] for point in points])


def _odas(path: Path, text: str) -> Floats:
    """Each microphone has a mean place, mu. ``map`` gives the channel that each is on."""
    text = _COMMENT.sub("", text)

    def lists(name: str) -> list[list[float]]:
        found = re.findall(rf"\b{name}\s*[=:]\s*[(\[]([^)\]]*)[)\]]", text)
        return [[float(item) for item in each.split(",") if item.strip()] for each in found]

    with parsing(path, "a configuration of ODAS"):
        places = lists("mu")
        if not places or any(len(place) != 3 for place in places):
            raise ValueError("each microphone must have mu = (x, y, z)")
        (channels,) = lists("map") or [list(range(len(places)))]
        if len(set(channels)) != len(places):
            raise ValueError(f"it maps {len(channels)} channels to {len(places)} microphones")
    return np.array(places)[np.argsort(channels)]
