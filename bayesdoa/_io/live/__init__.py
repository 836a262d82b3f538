"""Frames as they arrive: raw samples or KrakenSDR frames on a pipe, or Heimdall's stream."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from bayesdoa._data.frames import Piece, Unusable, checked_lengths, cut_frames
from bayesdoa._data.source import Block, Segment, Source
from bayesdoa._io import LAYOUT, recording_of
from bayesdoa._io.live.heimdall import download
from bayesdoa._io.live.pipe import Pipe, kraken_frames
from bayesdoa._io.options import Options
from bayesdoa._io.radio.kraken_header import HEADER_BYTES, decode_payload, parse, segment_of
from bayesdoa._io.radio.raw import check_bytes, decoder
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice

Report = Callable[[str], None]


def live_frames(
    name: str, options: Options, length: int | None, hop: int | None, report: Report
) -> Iterator[Piece]:
    """Yield the frames of "-" or of "tcp://HOST:PORT". Losses go to ``report`` as they happen."""
    takes = {"raw"} if name == "-" else set()
    options.refuse([*sorted(LAYOUT - takes), "start", "stop", "frequency_axis"], "a stream")
    if name != "-":
        return _kraken(name, download(name, report), options, length, hop, report)
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("- reads samples from a pipe, and there is none. Pipe them in with |.")
    pipe = Pipe(sys.stdin.fileno())
    if options.raw is None:
        return _kraken(
            "The pipe", pipe.keeping_up(kraken_frames(pipe)), options, length, hop, report
        )
    if options.sensors is None or length is None:
        raise InputError("Raw samples have no channels or frames. Give --sensors and --frame.")
    return _raw(pipe, options, *checked_lengths(length, hop), report)


def _raw(pipe: Pipe, options: Options, length: int, hop: int, report: Report) -> Iterator[Piece]:
    assert options.raw is not None and options.sensors is not None
    dtype, width, decode = decoder(options.raw, options.sensors)
    stride, rate = width * dtype.itemsize, options.sample_rate

    def frames() -> Iterator[tuple[bytes | str, float]]:
        held, wanted = b"", length * stride
        while len(fresh := pipe.read(wanted)) == wanted:
            held, wanted = (held + fresh)[-length * stride :], hop * stride
            yield held, hop / rate if rate else 0.0
        if fresh:
            report(
                f"The last {len(fresh) // stride} sample(s) do not fill a frame, and are not used."
            )

    start = 0
    for frame, dropped in pipe.keeping_up(frames()):
        assert isinstance(frame, bytes)
        if not start and width != options.sensors:
            check_bytes("The pipe", frame, dtype, "Name the right type with --raw.")
        start, samples = start + dropped * hop, decode(np.frombuffer(frame, dtype))
        source = _source("The pipe", samples, Segment(0, length), None)
        recording = recording_of(replace(source, is_real=width == options.sensors), options)
        time = start / rate if rate else None
        yield Piece(recording, start, time, recording.array, _losses(dropped, report))
        start += hop


def _kraken(
    name: str,
    frames: Iterator[tuple[bytes | str, int]],
    options: Options,
    length: int | None,
    hop: int | None,
    report: Report,
) -> Iterator[Piece]:
    start, origin, size = 0, None, 0
    for frame, dropped in frames:
        start, notes = start + dropped * size, _losses(dropped, report)
        if isinstance(frame, str):
            yield Unusable(frame, start, notes=notes)
            start += size
            continue
        header = parse(frame[:HEADER_BYTES])[0]
        origin = header["milliseconds"] if origin is None else origin
        segment, size = segment_of(header, origin), header["length"] or size
        if segment.skip:
            yield Unusable(f"Not used: {segment.skip}.", start, segment.time, notes=notes)
        else:
            samples = decode_payload(header, memoryview(frame)[HEADER_BYTES:])
            recording = recording_of(
                _source(name, samples, segment, header["sample_rate"]), options
            )
            framing = cut_frames(recording, length, hop)
            notes = tuple(chain(notes, framing.warnings * (not start)))
            for piece in framing.frames:
                at = start + (piece.start or 0)
                yield replace(piece, start=at, array=recording.array, notes=notes)
                notes = ()
        start += header["length"]


def _source(name: str, samples: Block, segment: Segment, rate: float | None) -> Source:
    def read(start: int, stop: int) -> Block:
        return samples[:, start:stop]

    channels, length = samples.shape
    return Source(name, channels, length, read, [segment], framed=True, sample_rate=rate or None)


def _losses(dropped: int, report: Report) -> tuple[Notice, ...]:
    if not dropped:
        return ()
    report(
        text := Notice(
            "dropped-frames",
            f"{dropped} frame(s) were dropped here, because they were not read in time.",
        )
    )
    return (text,)
