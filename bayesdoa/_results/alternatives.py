"""An answer other than the reported one."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._util.text import strict_json


@dataclass(frozen=True, eq=False)
class Alternative:
    """Another answer that the data allows: another count, other directions or other parts.

    Attributes:
        directions: Azimuths in degrees, ascending. It is empty if the answer is "no source".
        probability: The posterior probability of this answer.
        explanations: What it assumes beyond the plain model, in words, by topic.
        elevations: In degrees, where they are estimated.
    """

    directions: Floats
    probability: float
    explanations: dict[str, str] = field(default_factory=dict)
    elevations: Floats | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Alternative) and to_json(self) == to_json(other)


def to_json(alternative: Alternative) -> dict[str, Any]:
    """Return an alternative as strict JSON types."""
    return strict_json(
        {
            "directions_deg": alternative.directions,
            "elevations_deg": alternative.elevations,
            "probability": alternative.probability,
            "explanations": alternative.explanations,
        }
    )


def from_json(content: dict[str, Any]) -> Alternative:
    """Undo `to_json`."""
    elevations = content["elevations_deg"]
    return Alternative(
        np.array(content["directions_deg"], float),
        float(content["probability"]),
        dict(content["explanations"]),
        None if elevations is None else np.array(elevations, float),
    )
