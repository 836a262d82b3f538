"""Read runs of binary values from a file, and turn I/Q values into complex ones."""

import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa._data.source import Block
from bayesdoa._util.errors import InputError

# Compressed arrays, MATLAB v5 files and text cannot be read in blocks.
MAX_WHOLE_BYTES = 2**31
# A small file must not cost much time or memory, however it is packed.
_SMALL_BYTES, _MAX_PACKING = 2**27, 50


class Scratch:
    """A temporary file with no name, which the system removes however the process ends."""

    def __init__(self) -> None:
        self._file, self._lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115
        weakref.finalize(self, self._file.raw.close)  # with no flush, which could fail

    @contextmanager
    def open(self, mode: str) -> Iterator[Any]:
        """Lend the file to one thread at a time. It stands in for `Path.open`."""
        with self._lock:
            yield self._file

    def __str__(self) -> str:
        return "the unpacked copy of the archive"


def read_runs(
    path: Path | Scratch, dtype: np.dtype[Any], offsets: Iterable[int], count: int
) -> NDArray[Any]:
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


def decode_real(values: NDArray[Any]) -> Block:
    """Return real samples on the same scale, with no Q."""
    return decode_iq(values.repeat(2, axis=-1)).real + 0j


def check_whole_size(
    name: object,
    size: int,
    stored: int | None = None,
    fix: str = "Save it as .npy, HDF5 or raw IQ.",
) -> None:
    """Refuse data that is too large to be read in one piece. ``stored`` is its size packed."""
    if size > MAX_WHOLE_BYTES:
        raise InputError(
            f"{name} takes {size / 2**30:.3g} GiB, above the limit of {MAX_WHOLE_BYTES >> 30} GiB "
            f"for a format that is read whole. {fix}"
        )
    if stored is not None and size > max(_SMALL_BYTES, _MAX_PACKING * stored):
        raise InputError(
            f"{name} would unpack from {stored} bytes to {size >> 20} MiB, above the limit of "
            f"{_MAX_PACKING} times. Measured samples never pack so well. {fix}"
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
