"""Join files that each hold some of the channels, sample beside simultaneous sample."""

import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from bayesdoa._data.source import Block, Segment, Source
from bayesdoa._io.options import Options
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice


def stack(sources: Sequence[Source]) -> Source:
    """Return the channels of all the sources, wherever every one of them has a sample."""
    first = sources[0]
    if len(sources) == 1:
        return first
    for other in sources:
        if _kind(other) != _kind(first):
            raise InputError(
                f"{first.name} and {other.name} differ in sample rate, spacing or type. Give "
                "the channels of one capture."
            )
    name = f"{first.name} and {len(sources) - 1} more"
    warnings = list(dict.fromkeys(text for source in sources for text in source.warnings))
    ragged_end = next((source.ragged_end for source in sources if source.ragged_end), None)
    shortest = min(sources, key=lambda source: source.length)
    longest = max(source.length for source in sources)
    in_step = len({_jumps(source, shortest.length) for source in sources}) == 1

    segments: list[Segment] = []
    origins: list[list[int]] = []  # for each segment, where it starts in each source
    length = 0
    for parts in _overlaps(sources, in_step):
        start, length = length, length + parts[0].stop - parts[0].start
        segments.append(_merged(sources, parts)._replace(start=start, stop=length))
        origins.append([part.start for part in parts])

    lengths = f"{shortest.name} has {shortest.length} samples, and another channel has {longest}."
    if not in_step and not length:
        raise InputError(
            f"By their sample indices or times, the channels of {name} have no sample in common. "
            "Give those of one capture, on one clock."
        )
    if not in_step:
        warnings.append(
            Notice(
                "gap",
                f"The channels of {name} start apart or have gaps, by their sample indices or "
                f"times. They were aligned by those, which leaves {length} of {longest} samples.",
            )
        )
    # File sinks that are stopped together end a buffer or so apart.
    elif length < 0.99 * longest:
        ragged_end = f"{lengths} It is truncated, or from another capture."
    elif length < longest:
        warnings.append(
            Notice(
                "assumed-start",
                f"{lengths} All were cut to the shortest, and taken to start together.",
            )
        )

    def read(start: int, stop: int) -> Block:
        n = bisect_right(segments, start, key=lambda segment: segment.stop)
        starts = (origin + start - segments[n].start for origin in origins[n])
        pairs = zip(sources, starts, strict=True)
        return np.concatenate([source.read(at, at + stop - start) for source, at in pairs])

    return replace(
        first,
        name=name,
        channels=sum(source.channels for source in sources),
        length=length,
        read=read,
        segments=segments,
        ragged_end=ragged_end,
        warnings=warnings,
    )


def _kind(source: Source) -> tuple[object, ...]:
    return source.sample_rate, source.spacing, source.is_real


def _shift(segment: Segment) -> int:
    return 0 if segment.tick is None else segment.tick - segment.start


def _jumps(source: Source, stop: int) -> tuple[tuple[int, int], ...]:
    """Return the samples at which the receiver's count parts from the file's, and by how much."""
    shifts = [(0, 0), *((s.start, _shift(s)) for s in source.segments if s.start < stop)]
    return tuple(now for before, now in pairwise(shifts) if now[1] != before[1])


def _overlaps(sources: Sequence[Source], in_step: bool) -> Iterator[list[Segment]]:
    """Yield, for each stretch that lies within one segment of every source, those parts."""

    def span(segment: Segment) -> tuple[int, int]:
        shift = 0 if in_step else _shift(segment)
        return segment.start + shift, segment.stop + shift

    queues = [list(source.segments or [Segment(0, source.length)])[::-1] for source in sources]
    for source, queue in zip(sources, queues, strict=True):
        if any(span(later)[0] < span(earlier)[1] for later, earlier in pairwise(queue)):
            raise InputError(
                f"The sample index of {source.name} runs backwards, and not as those of the other "
                "channels do, so they cannot be aligned. Correct its metadata."
            )
    while all(queues):
        heads = [queue[-1] for queue in queues]
        starts, stops = zip(*map(span, heads), strict=True)
        if (count := min(stops) - max(starts)) > 0:
            firsts = (head.start + max(starts) - at for head, at in zip(heads, starts, strict=True))
            yield [
                head.part(at, at + count, sources[0].sample_rate)
                for head, at in zip(heads, firsts, strict=True)
            ]
        queues[stops.index(min(stops))].pop()


def _merged(sources: Sequence[Source], parts: list[Segment]) -> Segment:
    """Return what simultaneous segments say about all the channels together."""
    tunings = [part.frequency for part in parts if part.frequency]
    if tunings and not np.allclose(tunings, tunings[0], rtol=1e-6):
        # Channels are seldom retuned on the same sample, so a short stretch of this is ordinary.
        return parts[0]._replace(skip="a stretch in which the channels are tuned differently")
    positions = [part.positions for part in parts if part.positions is not None]
    corrections = [
        np.ones(source.channels) if part.correction is None else part.correction
        for source, part in zip(sources, parts, strict=True)
    ]
    corrected = any(part.correction is not None for part in parts)
    return parts[0]._replace(
        time=next((part.time for part in parts if part.time is not None), None),
        frequency=tunings[0] if tunings else None,
        positions=np.concatenate(positions) if len(positions) == len(parts) else None,
        attitude=next((part.attitude for part in parts if part.attitude), None),
        correction=np.concatenate(corrections) if corrected else None,
        skip=next((part.skip for part in parts if part.skip), None),
    )


def order_warnings(paths: Sequence[Path], options: Options) -> list[Notice]:
    """Warn if a wildcard seems to have put the channels' files out of order."""
    if options.channels or not list(paths) == sorted(paths) != sorted(paths, key=natural_order):
        return []
    return [
        Notice(
            "channel-order",
            "The files are in alphabetical order, as a wildcard gives them, so 10 comes before 2. "
            "List them in their order along the line.",
        )
    ]


def natural_order(path: Path) -> list[str | int]:
    """Return a sort key by which ch2 comes before ch10."""
    parts = re.split(r"([0-9]+)", str(path))
    return [int(part) if n % 2 else part for n, part in enumerate(parts)]
