"""An array in a file, which is read only when it is asked for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

_IQ_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


@dataclass(frozen=True)
class Table:
    """A stored array that has not been read yet."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fetch: Callable[[tuple[slice, ...]], NDArray[Any]]  # takes one slice for each axis

    @staticmethod
    def of(values: NDArray[Any]) -> Table:
        """Wrap an array that is in memory."""
        return Table.later(values.shape, values.dtype, lambda: values)

    @staticmethod
    def later(shape: tuple[int, ...], dtype: np.dtype[Any], read: Callable[[], Any]) -> Table:
        """Wrap an array that can only be read whole. It is kept after its first use."""
        once = cache(read)
        return Table(shape, dtype, lambda index: np.asarray(once()[index]))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def long_axes(self) -> list[int]:
        """The axes that are longer than 1."""
        return [axis for axis, length in enumerate(self.shape) if length > 1]

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c" or iq_fields(self.dtype) is not None

    @property
    def is_numeric(self) -> bool:
        return self.is_complex or self.dtype.kind in "iuf"

    def whole(self) -> NDArray[Any]:
        """Read all of it."""
        return self.fetch((slice(None),) * len(self.shape))


def iq_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """Return the names of the real and imaginary fields of a compound type."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    for real, imag in _IQ_FIELDS:
        if names.keys() == {real, imag}:
            return names[real], names[imag]
    return None
