"""Warnings for the user: text to read, with a kind for programs to test."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal

# These names are released: add to them, but do not rename. docs/warnings.md explains each.
Kind = Literal[
    # The fit
    "poor-fit",
    "not-converged",
    "unsupported-source",
    "doubtful-source",
    "more-signals",
    "rival-solution",
    "unresolved-pair",
    "few-snapshots",
    "model-not-run",
    "bare-prior",
    "models-disagree",
    "divergences",
    "poor-guide",
    "poor-gaussian",
    "count-from-eigenvalues",
    "few-eigenvalues",
    "few-peaks",
    "faint-signal",
    # The geometry
    "at-edge",
    "alias",
    "other-side",
    "mirror-image",
    "above-plane",
    "unusual-size",
    "wave-speed",
    # The samples
    "real-data",
    "clipping",
    "dead-channel",
    "unequal-channels",
    "duplicate-channel",
    "out-of-step",
    "narrow-line",
    "dominant-constant",
    "phase-jumps",
    # Files and streams
    "assumed-layout",
    "assumed-unit",
    "assumed-frequency",
    "assumed-start",
    "channel-order",
    "skipped-channels",
    "turned-line",
    "ignored-cells",
    "calibration-signal",
    "truncated-file",
    "wrong-length",
    "unused-data",
    "gap",
    "dropped-frames",
    "retuned",
    # Calibration
    "weak-calibration",
    "outlier-recording",
    "doubtful-label",
    "outside-calibration",
    "partial-calibration",
    "flip-mismatch",
    # A scan
    "no-direction",
    "too-crowded",
    "iq-image",
    "moving-source",
    # A position fix
    "station-disagrees",
    "bearings-scatter",
    "unfixed-range",
    "several-places",
    # Text that came with no kind: from an old file, or from the user
    "other",
]


class Notice(str):
    """A warning. It is its text, which may be reworded in any release; ``kind`` stays the same."""

    kind: Kind

    def __new__(cls, kind: Kind, text: str) -> Notice:
        notice = super().__new__(cls, text)
        notice.kind = kind
        return notice

    def __reduce__(self) -> tuple[type[Notice], tuple[Kind, str]]:
        return Notice, (self.kind, str(self))

    def about(self, subject: str) -> Notice:
        """Return the same warning, after the name of what it concerns."""
        return Notice(self.kind, f"{subject}: {self}")


def as_notices(warnings: Iterable[str]) -> list[Notice]:
    """Give plain text the kind "other"."""
    return [each if isinstance(each, Notice) else Notice("other", each) for each in warnings]


def warnings_to_json(warnings: list[Notice]) -> dict[str, list[str]]:
    """Return the keys that hold warnings, in output and in files."""
    return {
        "warnings": [str(each) for each in warnings],
        "warning_kinds": [each.kind for each in warnings],
    }


def warnings_from_json(content: Mapping[str, Any]) -> list[Notice]:
    """Undo `warnings_to_json`. Older files have no kinds."""
    if "warning_kinds" not in content:
        return as_notices(content["warnings"])
    pairs = zip(content["warning_kinds"], content["warnings"], strict=True)
    return [Notice(kind, text) for kind, text in pairs]
