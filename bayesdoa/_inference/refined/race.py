"""Rival fits climb side by side, and those that cannot catch up are given up early."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np

from bayesdoa._inference.refined.gauss_newton import (
    Course,
    Entries,
    State,
    first_state,
    is_loose,
    iterate,
    variance_of,
)

T = TypeVar("T")


def race(
    course: Course, entries: Entries, start: Any, lead: Any, iterations: int
) -> tuple[Entries, State] | None:
    """Fit directions, coupling and the misfit. Return the fits that were not given up, if any.

    ``lead`` holds the best score of each recording's finished fits, and is raised in place. A
    recording's best fit is never given up.
    """
    state, finished = first_state(course, entries, start), []
    everyone, rows = entries, np.arange(len(start))
    for left in reversed(range(iterations)):
        now, at_best = _scores(course, entries, state)
        np.fmax.at(ahead := lead.copy(), entries.recording, now)
        # A step that had to be shortened is beyond the quadratic model, which then bounds nothing.
        is_lost = (at_best < ahead[entries.recording] - entries.slack) & (
            (state.length == 1) | state.converged
        )
        is_done = (state.converged | (not left)) & ~is_lost
        if is_done.any():
            np.fmax.at(lead, entries.recording[is_done], now[is_done])
            finished.append(take((rows, state), is_done))
        if (is_out := is_done | is_lost).all():
            break
        rows, entries, state = take((rows, entries, state), ~is_out)
        state = iterate(course, entries, state)
    if not finished:
        return None
    rows, state = _joined(finished)
    last = (state.length * state.converged)[:, None] * state.step
    return take(everyone, rows), state._replace(point=course.advance(state.point, last))


def _scores(course: Course, entries: Entries, state: State) -> Any:
    """Return each fit's log evidence, up to a constant: as it stands, and as it may yet be."""
    data, residual = entries.data, state.linear.residual
    # A fit is credited with twice what its step promises, and more where the prior holds it back.
    optimism = 2 + 2 * is_loose(course, data, state.point)
    hoped = np.maximum(residual - optimism * np.abs(state.promise), np.minimum(residual, 0))
    both = np.array([residual, hoped])
    variance = variance_of(data, both, state.free_dimensions)
    dimensions = data.rank * course.spare
    return state.log_prior + entries.log_odds - both / variance - dimensions * np.log(variance)


def take(fits: T, which: Any) -> T:
    """Pick some fits, by a mask or by number, from each array of a nest of tuples."""
    index = which.nonzero()[0] if which.dtype == bool else which

    def pick(item: Any) -> Any:
        if isinstance(item, tuple):
            return tuple.__new__(type(item), map(pick, item))
        return None if item is None else item.take(index, 0)

    return fits if which.dtype == bool and len(index) == len(which) else pick(fits)


def _joined(parts: Any) -> Any:
    """Undo `take`."""
    if len(parts) == 1 or parts[0] is None:
        return parts[0]
    if isinstance(parts[0], tuple):
        return tuple.__new__(type(parts[0]), map(_joined, zip(*parts, strict=True)))
    return np.concatenate(parts)
