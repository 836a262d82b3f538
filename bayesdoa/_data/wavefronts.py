"""How closely measured wavefronts match the array manifold, before any model is fitted."""

from __future__ import annotations

import math

import numpy as np

from bayesdoa._arrays.angles import WHOLE_TURN, Complexes
from bayesdoa._arrays.base import Array, shape_of
from bayesdoa._arrays.peaks import energy
from bayesdoa._arrays.scan import scan
from bayesdoa._arrays.sectors import limits


def manifold(array: Array, response: Complexes | None) -> Complexes:
    """Return steering vectors on a fine grid over the field of view, as sensors × directions."""
    ends = limits(array, shape_of(array).field_of_view)
    steering = scan(array, WHOLE_TURN if math.isinf(ends[0]) else ends, per_beam=30).steering
    return steering if response is None else response @ steering


def subspace_misfit(signals: Complexes, steering: Complexes) -> float:
    """Return how far the span of K columns is from that of K plane waves, from 0 to K.

    The waves are chosen one at a time, as in RAP-MUSIC. The misfit is the sum of the squared
    sines of their angles to the subspace.
    """
    misfit, floor = 0.0, 1e-6 * energy(steering)
    for rank in range(signals.shape[1], 0, -1):
        basis = np.linalg.svd(signals, full_matrices=False)[0][:, :rank]
        shares = energy(basis.conj().T @ steering) / (energy(steering) + floor)
        misfit += 1 - float(shares.max())
        wave = steering[:, [shares.argmax()]]
        wave = wave / max(float(np.linalg.norm(wave)), 1e-150)
        signals, steering = (each - wave @ (wave.conj().T @ each) for each in (basis, steering))
    return misfit
