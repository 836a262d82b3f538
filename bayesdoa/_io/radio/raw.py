"""Raw little-endian IQ with no header: interleaved channels, or one channel as GNU Radio writes."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bayesdoa._data.source import Block, Source
from bayesdoa._io.binary import Scratch, decode_iq, decode_real, read_runs
from bayesdoa._io.detect import RAW_SUFFIXES
from bayesdoa._io.options import Options
from bayesdoa._util.errors import InputError

RTL_ZERO = 127.5

_COMPONENTS = {"cf32": "<f4", "cf64": "<f8", "ci16": "<i2", "ci8": "i1", "cu8": "u1"}
_COMPONENTS |= {"ci32": "<i4", "rf32": "<f4", "ri32": "<i4", "ri16": "<i2"}
_PROBE_BYTES = 2**16


def read_raw(path: Path, options: Options, one_channel: bool) -> Source:
    """Open a raw file."""
    kind = options.raw or RAW_SUFFIXES[path.suffix.lower()]
    channels = 1 if one_channel else options.sensors
    if channels is None:
        raise InputError(
            f"{path} is raw IQ, which does not say how many channels it interleaves. Pass "
            "--sensors, or give one file for each channel."
        )
    (dtype, width, decode), size, located = (
        decoder(kind, channels),
        path.stat().st_size,
        path.absolute(),
    )
    is_real, stride = width == channels, width * dtype.itemsize
    if not is_real:
        check_sample_type(str(path), located, 0, size, dtype, "Name the right type with --raw.")

    def read(start: int, stop: int) -> Block:
        return decode(read_runs(located, dtype, [start * stride], width * (stop - start)))

    length, extra = divmod(size, stride)
    ragged_end = (
        f"{path} has {size} bytes, which is not a whole number of {kind} samples on {channels} "
        "channel(s). It is truncated, or --sensors or --raw is wrong."
    )
    return Source(
        str(path), channels, length, read, is_real=is_real, ragged_end=ragged_end if extra else None
    )


def decoder(kind: str, channels: int) -> tuple[np.dtype[Any], int, Callable[[Any], Block]]:
    """Return a type's numbers, how many make a snapshot, and what makes a block of them."""
    dtype, width = np.dtype(_COMPONENTS[kind]), 2 * channels
    if kind.startswith("r"):
        return dtype, channels, lambda values: decode_real(values.reshape(-1, channels)).T
    return dtype, width, lambda values: decode_iq(values.reshape(-1, width), RTL_ZERO).T


def check_sample_type(
    name: str, path: Path | Scratch, offset: int, size: int, dtype: np.dtype[Any], fix: str
) -> None:
    """Refuse bytes that are plainly of another sample type. Any bytes decode, but into noise."""
    count = min(size, _PROBE_BYTES) // 16 * 16
    # Receivers settle at the start of a capture, so look in the middle.
    middle = offset + (size - count) // 32 * 16
    check_bytes(name, read_runs(path, np.dtype("u1"), [middle], count).tobytes(), dtype, fix)


def check_bytes(name: str, content: bytes, dtype: np.dtype[Any], fix: str) -> None:
    """Do that for bytes in hand."""
    probe = np.frombuffer(content, "u1", min(len(content), _PROBE_BYTES) // 16 * 16)
    if np.count_nonzero(probe) < 512 or dtype.byteorder == ">":
        return
    if other := _other_type(probe, dtype):
        stated = f"{8 * dtype.itemsize}-bit {'floats' if dtype.kind == 'f' else 'integers'}"
        raise InputError(f"{name} is mislabelled: it holds {other}, not {stated}. {fix}")


def _other_type(probe: np.ndarray, dtype: np.dtype[Any]) -> str | None:
    singles = _is_signal(probe.view("<f4"))
    if dtype.kind == "f":
        if dtype.itemsize == 8 and singles and probe[::8].any():
            return "cf32 samples"
        return None if _is_signal(probe.view(dtype)) else "samples of another type"
    # Steady integers pass for floats too, but then the low half of each is not random.
    mantissa = probe.view("<u2")[::2] / 2**16
    random = np.abs(np.sort(mantissa) - np.linspace(0, 1, len(mantissa))).max() < 0.1
    if singles and random and 0.1 < np.signbit(probe.view("<f4")).mean() < 0.9:
        return "cf32 samples"
    # The mean distance of a byte from mid-scale is 64 for a random byte, less for cu8, and more
    # for a byte that carries a sign.
    low, high = (np.abs(probe[n::2] - RTL_ZERO).mean() for n in (0, 1))
    if dtype.itemsize == 1 and high > 100 and 55 < low < 75:
        return "ci16 samples"
    if dtype.kind == "i" and dtype.itemsize <= 2 and max(low, high) < 40:
        return "cu8 samples"
    return None


def _is_signal(floats: np.ndarray) -> bool:
    """Say whether the magnitudes keep together. Other bytes, read as floats, scatter widely."""
    with np.errstate(invalid="ignore"):
        usable = floats[np.isfinite(floats) & (floats != 0)]
    if len(usable) < 16:
        return True  # Zeros and NaNs are reported as what they are.
    low, high = np.quantile(np.frexp(usable)[1], [0.05, 0.95])
    return bool(high - low < 70 and np.finfo(floats.dtype).minexp < low and high < 100)
