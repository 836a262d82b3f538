"""Wideband data: `Spectra`, and its reduction to a covariance for each frequency bin."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._data.fourier import add_products, short_time
from bayesdoa._data.moments import Complexes, Floats, Stream
from bayesdoa._data.source import Block
from bayesdoa._util.errors import InputError

# How snapshots are weighed: all alike; by their phases alone; or by how sharply they set in.
Weighting = Literal["plain", "phases", "onsets"]

BLOCKS = 16  # of time and frequency, whose scatter gives the intervals
_MOST_VALUES = 2**18  # in all the bins' covariances
_OVERLAP = 4  # windows that cover each sample
_SILENCE = 1e-3  # of the loudest moment's power
_FADE = 0.9  # An echo keeps at most this share of a bin's power from one window to the next.
_SHARPNESS = 12  # the power to which the new share is raised
_STEADY = 1e-4  # the weight of a moment with nothing new, which decides if none has anything
_DIP = 3.0  # Once the power has been this many times lower, the echo is over.


class Spectra(NamedTuple):
    """Complex data at several frequencies, such as an STFT, Wi-Fi channel estimates or hops.

    Args:
        values: As frequencies × sensors × snapshots.
        frequencies: Of the waves themselves, in Hz, and not from a centre. They may repeat.
    """

    values: Any
    frequencies: Any


@dataclass(frozen=True)
class Transform:
    """Spectra that can be read in stretches of time, any number of times."""

    stretches: Callable[[], Iterator[Block]]  # each is frequencies × sensors × times
    frequencies: Floats
    times: int
    redundancy: float = 1.0  # values for each independent one


class Bins(NamedTuple):
    """A covariance for each frequency, as wideband inference receives them."""

    covariances: Any  # bins × blocks of time × sensors × sensors; the mean diagonal adds up to 1
    snapshots: Any  # the independent ones in each bin
    scales: Any  # each frequency over that which the array is tuned to
    diffuse: Any  # bins × sensors × sensors: the coherence of a diffuse field; or None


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


def transform_of(
    stream: Stream, rate: float, band: tuple[float, float], window: float
) -> Transform:
    """Return the short-time spectra of some samples, within a band of their own frequencies.

    The window lasts about ``window`` seconds, or longer if the band needs that for its bins.
    """
    stream = _trimmed(stream)
    size = 2 ** round(math.log2(max(window * rate, 64)))
    size = max(size, 2 ** math.ceil(math.log2(BLOCKS * rate / (band[1] - band[0]))))
    if stream.length < size:
        raise InputError(
            f"This band needs at least {size} samples, and there are {stream.length}. Record for "
            "longer, or widen the band."
        )
    bins = np.arange(math.ceil(band[0] / rate * size), math.floor(band[1] / rate * size) + 1)
    stride = math.ceil(len(bins) * stream.sensors**2 / _MOST_VALUES)
    bins, hop = bins[bins != 0][::stride], size // _OVERLAP

    def padded() -> Iterator[Block]:
        yield np.zeros((stream.sensors, size - hop), np.complex64)
        yield from stream.blocks()

    whole = Stream(padded, stream.sensors, stream.length + size - hop)
    return Transform(
        lambda: short_time(whole, np.hanning(size + 1)[:-1], hop, bins),
        bins * rate / size,
        (whole.length - size) // hop + 1,
        _OVERLAP / min(stride, 2),  # Neighbours overlap in time, and in frequency too.
    )


def _trimmed(stream: Stream) -> Stream:
    """Return the stream without the zeros at its ends."""
    first, last, at = stream.length, 0, 0
    for block in stream.blocks():
        if len(live := at + np.flatnonzero(block.any(axis=0))):
            first, last = min(first, int(live[0])), int(live[-1]) + 1
        at += block.shape[1]
    if not last:
        raise InputError("The data is all zero. Check that it was recording.")
    return stream.changed(lambda y, at: y[:, max(first - at, 0) : max(last - at, 0)], last - first)


def reduce(
    transform: Transform, weighting: Weighting
) -> tuple[Complexes, Floats, NDArray[np.bool_]]:
    """Return the covariances and snapshots of `Bins`, and which frequencies hold anything."""
    blocks = min(math.ceil(BLOCKS / len(transform.frequencies)), transform.times)
    grams: Any = None
    sums, start = np.zeros((2, len(transform.frequencies))), 0
    weigh = _onsets(transform) if weighting == "onsets" else None
    for values in transform.stretches():
        if not np.isfinite(values).all():
            raise InputError("The data has a NaN or infinite value. Repair it, or cut it out.")
        values, weights = values.astype(complex), values.any(axis=1) + 0.0
        if weighting == "phases":
            values /= np.abs(values) + 1e-300
        elif weigh is not None:
            weights = weigh(power := (np.abs(values) ** 2).sum(axis=1))
            values *= np.sqrt(weights / (power + 1e-300))[:, None]
        if grams is None:
            grams = np.zeros((len(values), blocks, *[values.shape[1]] * 2), complex)
        add_products(grams, values, start, transform.times)
        sums, start = sums + np.array([weights, weights**2]).sum(axis=2), start + values.shape[2]
    power = np.einsum("fbnn->f", grams).real / grams.shape[2]
    if not (live := power > 0).any():
        raise InputError("The data is all zero in this band. Check that it was recording.")
    snapshots = sums[0, live] * sums[0].sum() / sums[1].sum() / transform.redundancy
    return grams[live] / power[live, None, None, None], snapshots, live


def _onsets(transform: Transform) -> Callable[[Floats], Floats]:
    """Return a function that weighs successive powers by the share of each that is new.

    Where a sound sets in, the direct wave has arrived and its echoes have not. Silence, which is
    judged against the loudest moment, gets no weight.
    """
    loudest = max((np.abs(each) ** 2).sum(axis=(0, 1)).max() for each in transform.stretches())
    # A recording may begin in mid-sound, so its past is taken to be like its first whole windows.
    first = (np.abs(next(transform.stretches())[..., : 2 * _OVERLAP]) ** 2).sum(axis=1)
    echo = np.array([first[:, -_OVERLAP - 1 :].min(axis=1)] * 2, float)

    def weigh(powers: Floats) -> Floats:
        weights = np.zeros_like(powers)
        for time, power in enumerate(powers.T):
            # The window before overlaps this one too much to be its past, so it is passed over.
            weights[:, time] = np.maximum(1 - echo[0] / (power + 1e-300), 0)
            echo[:] = echo[1], np.clip(_FADE * echo[1], power, _DIP * power)
        return (weights**_SHARPNESS + _STEADY) * (powers.sum(axis=0) > _SILENCE * loudest)

    return weigh
