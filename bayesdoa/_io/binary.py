"""Read runs of binary values from a file, and turn I/Q values into complex ones."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa._errors import InputError
from bayesdoa._source import Block

# Compressed arrays, MATLAB v5 files and text cannot be read in blocks.
MAX_WHOLE_BYTES = 2**31


def read_runs(path: Path, dtype: np.dtype[Any], offsets: Iterable[int], count: int) -> NDArray[Any]:
    """Return ``count`` values from each byte offset, one run a row.

    The pages of a memory map would stay resident, so this copies.
    """
    offsets = list(offsets)
    runs = np.empty((len(offsets), count * dtype.itemsize), np.uint8)
    try:
        with path.open("rb") as file:
            for offset, run in zip(offsets, runs, strict=True):
                file.seek(offset)
                if file.readinto(run.data) < run.size:
                    raise InputError(f"{path} has shrunk since it was opened. Load it again.")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    return runs.view(dtype)


def decode_iq(values: NDArray[Any], unsigned_zero: float | None = None) -> Block:
    """Join I and Q, which alternate along the last axis. Integers get a full scale of 1."""
    size = values.dtype.itemsize
    exact = np.float64 if size > (4 if values.dtype.kind == "f" else 2) else np.float32
    parts: NDArray[Any] = values.astype(exact, copy=False)
    if values.dtype.kind != "f":
        half = 2.0 ** (8 * size - 1)
        if values.dtype.kind == "u":
            half = unsigned_zero or half
            parts -= half
        parts *= 1 / half
    return parts.view(np.result_type(exact, np.complex64))


def check_whole_size(name: object, size: int) -> None:
    """Refuse data that is too large to be read in one piece."""
    if size > MAX_WHOLE_BYTES:
        raise InputError(
            f"{name} takes {size / 2**30:.3g} GiB, above the limit of {MAX_WHOLE_BYTES >> 30} GiB "
            "for a format that is read whole. Save it as .npy, HDF5 or raw IQ."
        )


@contextmanager
def parsing(name: object, kind: str) -> Iterator[None]:
    """Blame the file for whatever a format's library raises, which is of almost any type."""
    try:
        yield
    except (InputError, ImportError):
        raise
    except Exception as error:
        detail = str(error).partition("\n")[0][:200].rstrip(".") or type(error).__name__
        raise InputError(
            f"{name} is truncated or damaged, or is not {kind} ({detail}). Copy or save it again."
        ) from error
