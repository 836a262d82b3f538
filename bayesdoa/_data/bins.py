"""Wideband data as inference receives it: a covariance for each frequency bin."""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import Complexes, Floats
from bayesdoa._data.fourier import add_products
from bayesdoa._data.onsets import Onsets
from bayesdoa._data.transform import BLOCKS, Transform
from bayesdoa._util.errors import InputError

# How snapshots are weighed: all alike; by their phases alone; or with any onsets picked out.
Weighting = Literal["plain", "phases", "onsets"]

_INCOHERENT = 0.15  # A channel is bad if it has under this share of the others' coherence.


class Bins(NamedTuple):
    """Each bin is scaled to unit mean power. The sensors are those in ``channels``."""

    covariances: Any  # bins × blocks of time × sensors × sensors, which add up over the blocks
    snapshots: Any  # the independent ones in each bin
    shares: Any  # of the band's power
    scales: Any  # each frequency over that which the array is tuned to
    frequency: Any  # that one, in Hz
    speed: Any  # in metres a second
    channels: Any  # the indices of those that are in use
    diffuse: Any = None  # bins × sensors × sensors: the coherence of a diffuse field, for sound
    onsets: Onsets | None = None  # With them, the model is that of talkers.
    values: Any = None  # bins × sensors × snapshots, if they are few

    def common(self) -> Floats:
        """Return the response to noise that all channels share, which follows their levels."""
        powers = self.covariances.sum(axis=1).mean(axis=0).diagonal().real
        return (powers / powers.mean()) ** 0.5

    def products(self) -> Complexes:
        """Return a sum of outer products for each bin: of the onsets, if there are any."""
        if self.onsets is None:
            return self.covariances.sum(axis=1)
        units, weights, _ = self.onsets
        return (units * weights[:, None]) @ units.conj().mT


def reduce(transform: Transform, weighting: Weighting) -> tuple[Complexes, Floats]:
    """Return the sums of products, as `Bins` lays them out, and each bin's count of values."""
    blocks = min(math.ceil(BLOCKS / len(transform.frequencies)), transform.times)
    grams: Any = None
    counts, start = np.zeros(len(transform.frequencies)), 0
    for values in transform.stretches():
        if not np.isfinite(values).all():
            raise InputError("The data has a NaN or infinite value. Repair it, or cut it out.")
        values = values.astype(complex)
        if weighting == "phases":
            values /= np.abs(values) + 1e-300
        if grams is None:
            grams = np.zeros((len(values), blocks, *[values.shape[1]] * 2), complex)
        add_products(grams, values, start, transform.times)
        counts, start = counts + values.any(axis=1).sum(axis=1), start + values.shape[2]
    if not counts.any():
        raise InputError("The data is all zero in this band. Check that it was recording.")
    return grams, counts


def good_channels(covariances: Complexes, snapshots: float) -> NDArray[np.intp]:
    """Leave out any channel that is coherent with no other, while most are. Three always stay."""
    sensors = covariances.shape[1]
    powers = np.einsum("fnn->fn", covariances).real + 1e-300
    squares = np.abs(covariances) ** 2 / powers[:, None] / powers[..., None] * (1 - np.eye(sensors))
    coherence = squares.mean(axis=0).max(axis=1)
    is_good = coherence > _INCOHERENT * np.median(coherence)
    is_clear = _INCOHERENT * np.median(coherence) > 1 / snapshots and is_good.sum() >= 3
    return np.flatnonzero(is_good | (not is_clear))
