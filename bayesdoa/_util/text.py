"""Results as text: aligned columns, strict JSON, and users' text that stays text."""

import re
import unicodedata
from typing import Any


def aligned(columns: dict[str, list[str]]) -> list[str]:
    """Lay out titled columns as right-aligned lines of text."""
    cells = [[title, *values] for title, values in columns.items()]
    padded = [[cell.rjust(max(map(len, column)) + 2) for cell in column] for column in cells]
    return [" ".join(row) for row in zip(*padded, strict=True)]


def percent(share: float) -> str:
    """Write a share as a percentage: whole from 10% up, and to two digits below that."""
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def printable(text: str) -> str:
    """Spell out what a terminal would obey or hide, such as ESC or a line break, as ``\\x1b``."""
    return "".join(
        char if char.isprintable() or unicodedata.category(char) == "Zs" else ascii(char)[1:-1]
        for char in text
    )


def csv_text(text: str) -> str:
    """Make text printable, and put an apostrophe before what a spreadsheet would run.

    Quoting is left to the CSV writer. Do not pass numbers: a minus sign also starts a formula.
    """
    # Where the list separator is a semicolon, a spreadsheet starts a new cell after each one.
    return re.sub(r"""(^|;)(?=[\s"]*[-+=@])""", r"\1'", printable(text))


def strict_json(value: Any) -> Any:
    """Convert to plain Python types, with None for a number that JSON cannot hold."""
    import numpy as np  # here, so that the command's --help does not wait for it

    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
