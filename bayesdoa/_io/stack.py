"""Join files that each hold some of the channels."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesdoa._errors import InputError
from bayesdoa._io.options import Options
from bayesdoa._source import Source


def stack(sources: Sequence[Source]) -> Source:
    """Return the channels of all the sources, for as long as every one of them lasts."""
    first = sources[0]
    if len(sources) == 1:
        return first
    for other in sources:
        if (other.sample_rate, other.spacing) != (first.sample_rate, first.spacing):
            raise InputError(
                f"{first.name} and {other.name} differ in sample rate or spacing. Give the "
                "channels of one capture."
            )
    shortest = min(sources, key=lambda source: source.length)
    longest = max(source.length for source in sources)
    warnings = [text for source in sources for text in source.warnings]
    ragged_end = next((source.ragged_end for source in sources if source.ragged_end), None)
    lengths = f"{shortest.name} has {shortest.length} samples, and another channel has {longest}."
    # File sinks that are stopped together end a buffer or so apart.
    if shortest.length < 0.99 * longest:
        ragged_end = f"{lengths} It is truncated, or from another capture."
    elif shortest.length < longest:
        warnings.append(f"{lengths} All were cut to the shortest, and taken to start together.")
    return replace(
        first,
        name=f"{first.name} and {len(sources) - 1} more",
        channels=sum(source.channels for source in sources),
        length=shortest.length,
        read=lambda start, stop: np.concatenate([source.read(start, stop) for source in sources]),
        ragged_end=ragged_end,
        warnings=warnings,
    )


def order_warnings(paths: Sequence[Path], options: Options) -> list[str]:
    """Warn if a wildcard seems to have put the channels' files out of order."""
    if options.channels or not list(paths) == sorted(paths) != sorted(paths, key=natural_order):
        return []
    return [
        "The files are in alphabetical order, as a wildcard gives them, so 10 comes before 2. "
        "List them in their order along the line."
    ]


def natural_order(path: Path) -> list[str | int]:
    """Return a sort key by which ch2 comes before ch10."""
    parts = re.split(r"([0-9]+)", str(path))
    return [int(part) if n % 2 else part for n, part in enumerate(parts)]
