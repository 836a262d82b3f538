"""The Viterbi algorithm for a phase that is constant between jumps at unknown times."""

from __future__ import annotations

import math

import numpy as np

from bayesdoa._arrays.angles import Complexes

_MEAN_RUN = 10  # snapshots between jumps, a priori. Clear jumps are found at any spacing.


def best_path(observed: Complexes, predicted: Complexes, noise: float, states: int) -> Complexes:
    """Return the most probable exp(jφ(t)) in observed = exp(jφ) predicted + white noise.

    φ is a multiple of 2π / ``states``, and every jump is equally probable.
    """
    turns, penalty = np.exp(2j * np.pi * np.arange(states) / states), math.log(_MEAN_RUN * states)
    products = 2 * observed * predicted.conj() / noise
    # Each row becomes the log probability of the best path that ends in each state.
    scores = np.outer(products.real, turns.real) + np.outer(products.imag, turns.imag)
    leaders, previous = [], np.zeros(states)
    for row in scores:
        row += np.maximum(previous, -penalty)
        leaders.append(leader := row.argmax())
        row -= row[leader]
        previous = row
    path, state = np.empty(len(scores), int), leaders[-1]
    for time in range(len(scores) - 1, -1, -1):
        if scores[time, state] < -penalty:
            state = leaders[time]
        path[time] = state
    return turns[path]
