"""WAV and FLAC, through libsndfile."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from numpy.typing import NDArray

from bayesdoa._data.source import Source
from bayesdoa._io.arrays.stored import Table
from bayesdoa._io.arrays.table import from_table
from bayesdoa._io.options import Options
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice


def read_audio(path: Path, options: Options, one_channel: bool) -> Source:
    """Open a sound file. With ``--iq``, its channels are I and Q, as radio programs write them."""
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

    table = Table((info.frames, info.channels), np.dtype(float), fetch)
    options = replace(
        options, sample_rate=float(info.samplerate), sensor_axis=None if one_channel else 1
    )
    source = from_table(str(path), table, options, one_channel)
    warnings = [*source.warnings, *_truncation_warnings(path)]
    return replace(source, sample_rate=options.sample_rate, warnings=warnings)


def _truncation_warnings(path: Path) -> list[Notice]:
    """libsndfile reads what is there of a WAV file, and does not say that it was cut short."""
    with path.open("rb") as file:
        head = file.read(8)
    claimed, size = int.from_bytes(head[4:], "little") + 8, path.stat().st_size
    # A program that streams a file cannot know its length, and states a huge one.
    if head[:4] != b"RIFF" or not size + 1 < claimed < 2**31 - 2**16:
        return []
    return [
        Notice(
            "truncated-file",
            f"{path} is truncated: it has {size} of its {claimed} bytes. What is there was used.",
        )
    ]
