"""Sound files. Plain WAV is read here, as its header may be wrong. libsndfile reads the rest."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from bayesdoa._data.source import Source
from bayesdoa._io.arrays.stored import Table
from bayesdoa._io.arrays.table import from_table
from bayesdoa._io.audio.wav import CHUNK_START, MARKS, Wav, read_header
from bayesdoa._io.binary import read_runs
from bayesdoa._io.options import Options
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice


def read_audio(path: Path, options: Options, one_channel: bool) -> Source:
    """Open a sound file. With ``--iq``, its channels are I and Q, as radio programs write them."""
    wav, size, warnings = None, 0, list[Notice]()
    with path.open("rb") as file:
        if file.read(4) in MARKS:
            file.seek(0)
            wav = read_header(str(path), file.read)
            size, warnings = _bytes_of_samples(path, file, wav)
    table, rate = _plain(path, wav, size) if wav is not None and wav.is_plain else _coded(path)
    options = replace(options, sample_rate=float(rate), sensor_axis=None if one_channel else 1)
    source = from_table(str(path), table, options, one_channel)
    return replace(source, sample_rate=options.sample_rate, warnings=[*source.warnings, *warnings])


def _bytes_of_samples(path: Path, file: BinaryIO, wav: Wav) -> tuple[int, list[Notice]]:
    """Believe the header's length if only other chunks follow. Otherwise go to the file's end."""
    end = path.stat().st_size
    held = end - wav.offset
    if wav.claimed <= held and _only_chunks(file, wav, wav.offset + wav.padded(wav.claimed), end):
        return wav.claimed, []
    if not wav.states_length:
        return held, []
    counts = f"{held // wav.stride} samples, and its header claims {wav.claimed // wav.stride}"
    if wav.claimed > held:
        text = f"{path} is truncated: it has {counts}. What is there was used."
        return held, [Notice("truncated-file", text)]
    used = "All were used." if wav.is_plain else "Only those were used."
    text = f"{path} has {counts}, as when a recorder is stopped before it can finish. {used}"
    return held, [Notice("wrong-length", text)]


def _only_chunks(file: BinaryIO, wav: Wav, at: int, end: int) -> bool:
    while end - at >= max(wav.stride, 8):
        file.seek(at)
        start = file.read(CHUNK_START)
        if start.startswith((b"ID3", b"TAG")):  # Tagging programs append these, with no chunk.
            return True
        size = wav.chunk_size(start)
        if size is None or (at + size > end + 8 and not start.startswith(b"LIST")):
            return False
        at += size
    return True


def _plain(path: Path, wav: Wav, size: int) -> tuple[Table, int]:
    located, length = path.absolute(), size // wav.stride

    def fetch(index: tuple[slice, ...]) -> NDArray[Any]:
        start, stop, _ = index[0].indices(length)
        at, count = wav.offset + start * wav.stride, (stop - start) * wav.stride
        return wav.decode(read_runs(located, np.dtype("u1"), [at], count))[:, index[1]]

    return Table((length, wav.channels), np.dtype(float), fetch), wav.rate


def _coded(path: Path) -> tuple[Table, int]:
    import soundfile

    located = path.absolute()

    def damaged(cause: object) -> InputError:
        return InputError(f"{path} is not a whole WAV or FLAC file ({cause}). Save it again.")

    try:
        info = soundfile.info(located)
    except (RuntimeError, ValueError) as error:
        raise damaged(error) from None
    if info.frames > 2**40:
        raise damaged("it does not state its length")

    def fetch(index: tuple[slice, ...]) -> NDArray[Any]:
        start, stop, _ = index[0].indices(info.frames)
        try:
            values = soundfile.read(located, start=start, stop=stop, always_2d=True)[0]
        except (RuntimeError, ValueError) as error:
            raise damaged(error) from None
        if len(values) != stop - start:
            raise damaged(f"it ends before sample {stop}")
        return values[:, index[1]]

    return Table((info.frames, info.channels), np.dtype(float), fetch), info.samplerate
