"""The moments at which a sound sets in: its direct wave has arrived, and its echoes have not."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from bayesdoa._arrays.angles import Complexes, Floats
from bayesdoa._data.transform import OVERLAP, Transform

_MOST_POINTS = 6000
_KEPT = 1 / 6  # of a bin's moments, at the most
_QUIET = 0.1  # of the moments, which show the background
_FLOOR = 0.1  # of a bin's mean power. A background far under this is not whitened away.
_FADE = 0.9  # An echo keeps at most this share of a bin's power from one window to the next.
_SILENCE = 0.05  # of the whitened power, under which nothing is new
_DIP = 3.0  # Once the power has been this many times lower, the echo is over.
_SHARPNESS = 8  # A point's weight is this power of the share of it that is new.


class Onsets(NamedTuple):
    """Each bin's sharpest time-frequency points, as unit vectors."""

    units: Complex[Any, "bins sensors points"]
    weights: Float[Any, "bins points"]  # They add up to the number of independent points.
    background: Complex[Any, "bins sensors sensors"]  # in quiet moments, over the points' power


def onsets_of(transform: Transform, powers: Floats) -> Onsets | None:
    """Return None if the sound is steady. ``powers`` holds each bin's mean power."""
    # What the channels share is left out of the level, since steady noise of that kind can be loud.
    apart = np.hstack([_power(v - v.mean(axis=1, keepdims=True)) for v in transform.stretches()])
    levels = (apart.T / (apart.mean(axis=1) + 1e-4 * powers)).mean(axis=1)
    whole = levels[OVERLAP:]  # The first windows reach back before the recording.
    if len(whole) < 2 * OVERLAP:
        return None
    quiet, loud = np.quantile(whole, [_QUIET, 0.98])
    if loud <= quiet * (1.3 + 6 / math.sqrt(len(powers))):  # Steady noise varies this much.
        return None

    is_quiet = (levels <= quiet) & (np.arange(len(levels)) >= OVERLAP)
    background = _mean_covariance(transform, is_quiet)
    floor = _FLOOR * powers[:, None, None] * np.eye(background.shape[1])
    whitener = np.linalg.inv(np.linalg.cholesky(background + floor))
    count = max(min(_MOST_POINTS // len(powers), round(_KEPT * len(levels))), 1)
    values, sharpness = _sharpest(transform, whitener, count)

    power, weights = _power(values) + 1e-300, sharpness**_SHARPNESS + 1e-12
    typical = np.exp(np.average(np.log(power + 1e-9 * powers[:, None]), 1, weights))
    units = np.where(values.any(axis=1, keepdims=True), values / np.sqrt(power)[:, None], 1)
    weights *= weights.sum() / (weights**2).sum() / transform.redundancy
    return Onsets(units / math.sqrt(units.shape[1]), weights, background / typical[:, None, None])


def _power(values: Complexes) -> Floats:
    """Return the mean power over the sensors, as bins × times."""
    return (values.real**2 + values.imag**2).mean(axis=1)


def _mean_covariance(transform: Transform, is_used: Any) -> Complexes:
    total, start = 0, 0
    for values in transform.stretches():
        used = values[..., is_used[start : start + values.shape[2]]].astype(complex)
        total, start = total + used @ used.conj().mT, start + values.shape[2]
    return total / is_used.sum()


def _sharpest(transform: Transform, whitener: Any, count: int) -> tuple[Complexes, Floats]:
    """Return each bin's points whose power is most new, and that share of it."""
    kept, kept_shares = whitener[..., :0], np.zeros((len(whitener), 0))
    earlier = last = None
    for values in transform.stretches():
        powers = _power(whitener @ values)
        if last is None:  # It may begin in mid-sound, so its past is like its first whole windows.
            earlier = last = powers[:, : 2 * OVERLAP][:, -OVERLAP - 1 :].min(axis=1)
        echoes: list[Any] = []
        for power in powers.T:
            # The last window overlaps this one too much to be its past, so it is passed over.
            echoes.append(earlier)
            earlier, last = last, np.minimum(np.maximum(_FADE * last, power), _DIP * power)
        shares = np.maximum(1 - np.maximum(np.transpose(echoes), _SILENCE) / (powers + 1e-300), 0)
        kept, kept_shares = np.dstack([kept, values]), np.hstack([kept_shares, shares])
        best = np.argsort(-kept_shares, axis=1, stable=True)[:, :count]
        kept = np.take_along_axis(kept, best[:, None], axis=2)
        kept_shares = np.take_along_axis(kept_shares, best, axis=1)
    return kept, kept_shares
