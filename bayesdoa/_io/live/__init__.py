"""Frames as they arrive: raw samples, WAV or KrakenSDR frames on a pipe, or Heimdall's stream."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from bayesdoa._data.frames import Piece, Unusable, checked_lengths, cut_frames
from bayesdoa._data.source import Block, Segment, Source
from bayesdoa._io import LAYOUT, recording_of
from bayesdoa._io.audio.wav import MARKS
from bayesdoa._io.detect import DESCRIPTIONS, marked_as
from bayesdoa._io.live.heimdall import download
from bayesdoa._io.live.pipe import Pipe, kraken_frames
from bayesdoa._io.live.sound import WavStream
from bayesdoa._io.options import Options, flag
from bayesdoa._io.radio.kraken_header import HEADER_BYTES, decode_payload, parse, segment_of
from bayesdoa._io.radio.raw import check_bytes, decoder
from bayesdoa._io.timeline import filled, is_retuned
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
    if (head := pipe.peek(16)).startswith(MARKS):
        if length is None:
            raise InputError("Sound has no frames of its own. Give their length with --frame.")
        return _sound(pipe, options, *checked_lengths(length, hop), report)
    if options.raw is None:
        return _kraken(
            "The pipe", pipe.keeping_up(kraken_frames(pipe)), options, length, hop, report
        )
    if kind := marked_as(head):
        raise InputError(
            f"The pipe starts with the header of {DESCRIPTIONS[kind]}, not with raw samples. Pipe "
            "WAV, KrakenSDR frames or plain samples, and give --raw only for the last."
        )
    if options.sensors is None or length is None:
        raise InputError("Raw samples have no channels or frames. Give --sensors and --frame.")
    return _raw(pipe, options, *checked_lengths(length, hop), report)


class _Samples(NamedTuple):
    """A stream of interleaved channels."""

    read: Callable[[int], bytes]
    stride: int  # bytes in a sample of all the channels
    rate: float | None
    as_source: Callable[[bytes], Source]


def _sound(pipe: Pipe, options: Options, length: int, hop: int, report: Report) -> Iterator[Piece]:
    stream = WavStream(pipe, options)
    wav = stream.header

    def as_source(frame: bytes) -> Source:
        source = _source("The pipe", wav.decode(frame).T + 0j, Segment(0, length), wav.rate)
        return replace(source, is_real=True)

    samples = _Samples(stream.read, wav.stride, wav.rate, as_source)
    return _even_frames(pipe, samples, options, length, hop, report)


def _raw(pipe: Pipe, options: Options, length: int, hop: int, report: Report) -> Iterator[Piece]:
    assert options.raw is not None and options.sensors is not None
    dtype, width, decode = decoder(options.raw, options.sensors)
    stride, is_real = width * dtype.itemsize, width == options.sensors
    if not is_real:
        check_bytes(
            "The pipe", pipe.peek(length * stride), dtype, "Name the right type with --raw."
        )

    def as_source(frame: bytes) -> Source:
        source = _source("The pipe", decode(np.frombuffer(frame, dtype)), Segment(0, length), None)
        return replace(source, is_real=is_real)

    samples = _Samples(pipe.read, stride, options.sample_rate, as_source)
    return _even_frames(pipe, samples, options, length, hop, report)


def _even_frames(
    pipe: Pipe, samples: _Samples, options: Options, length: int, hop: int, report: Report
) -> Iterator[Piece]:
    read, stride, rate, as_source = samples

    def frames() -> Iterator[tuple[bytes | str, float]]:
        held, wanted = b"", length * stride
        while len(fresh := read(wanted)) == wanted:
            held, wanted = (held + fresh)[-length * stride :], hop * stride
            yield held, hop / rate if rate else 0.0
        if fresh:
            report(
                f"The last {len(fresh) // stride} sample(s) do not fill a frame, and are not used."
            )

    start = 0
    for frame, dropped in pipe.keeping_up(frames()):
        assert isinstance(frame, bytes)
        start += dropped * hop
        recording = recording_of(as_source(frame), options)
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
    start, origin, size, tuned = 0, None, 0, Segment(0, 0)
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
            notes, tuned = notes + _retune(name, tuned, segment, options), filled(segment, tuned)
            samples = decode_payload(header, memoryview(frame)[HEADER_BYTES:])
            source = _source(name, samples, segment, header["sample_rate"])
            recording = recording_of(replace(source, epoch=origin / 1000), options)
            framing = cut_frames(recording, length, hop)
            notes = tuple(chain(notes, framing.warnings * (not start)))
            for piece in framing.frames:
                at = start + (piece.start or 0)
                yield replace(piece, start=at, array=recording.array, notes=notes)
                notes = ()
        start += header["length"]


def _retune(name: str, before: Segment, after: Segment, options: Options) -> tuple[Notice, ...]:
    """Say if the frequency has changed. A geometry in wavelengths is then no longer true."""
    if not is_retuned(before, after):
        return ()
    change = f"{name} is retuned from {before.frequency:g} to {after.frequency:g} Hz"
    for given in ("spacing", "positions", "response"):
        if getattr(options, given) is not None:
            raise InputError(
                f"{change}, so no one {flag(given)} in wavelengths fits it. Give it in metres, as "
                "with --spacing-metres, to track it all."
            )
    return (Notice("retuned", f"{change} here. Each frame's angles are for its own frequency."),)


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
