"""`Spectra`: wideband data that a user has split into frequencies already."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Complexes, Floats
from bayesdoa._util.errors import InputError


class Spectra(NamedTuple):
    """Complex data at several frequencies, such as an STFT, Wi-Fi channel estimates or hops.

    Args:
        values: As frequencies × sensors × snapshots.
        frequencies: Of the waves themselves, in Hz, and not from a centre. They may repeat.
    """

    values: Any
    frequencies: Any


def checked_spectra(spectra: Spectra, sensors: int) -> tuple[Complexes, Floats]:
    """Return the values and the frequencies, in ascending order. A bin at 0 Hz has no direction."""
    try:
        values, frequencies = np.asarray(spectra.values), np.asarray(spectra.frequencies, float)
    except (TypeError, ValueError):
        raise InputError("Spectra takes an array of values, and a list of frequencies.") from None
    values = values[..., None] if values.ndim == 2 else values
    if values.shape[:2] != (frequencies.size, sensors) or values.ndim != 3 or not values.size:
        raise InputError(
            f"The spectra have shape {values.shape}, but they must be frequencies × sensors × "
            f"snapshots, with {frequencies.size} frequencies and {sensors} sensors. Move the axes."
        )
    if values.dtype.kind != "c" or not np.isfinite(values).all():
        raise InputError("The spectra must be complex and finite. Drop or repair any NaN.")
    if not (np.isfinite(frequencies).all() and frequencies.min() >= 0 < frequencies.max()):
        raise InputError("The frequencies must be the waves' own, in Hz. Add the centre frequency.")
    order = np.argsort(frequencies := frequencies.ravel(), stable=True)
    order = order[frequencies[order] > 0]
    return values[order].astype(complex), frequencies[order]
