"""Directions all round, for methods that know only of sectors with two ends.

A whole turn is a sector whose ends meet, at its *seam*. So a method is handed a turn whose seam is
far from every source, and its result is then counted in the turn that the user asked for.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import (
    Floats,
    Sector,
    azimuths,
    cyclic_order,
    in_turn,
    is_whole_turn,
    joined,
    nearest_turn,
)
from bayesdoa._arrays.base import paired
from bayesdoa._arrays.peaks import energy
from bayesdoa._inference.problem import Method, Problem
from bayesdoa._results.alternatives import Alternative
from bayesdoa._results.fit import Fit
from bayesdoa._util.deferred import dist

# A grid, or a user's function, compiles anew for each turn. So few are used, the coarsest first.
_SHIFTS = np.array(sorted(range(-165, 181, 15), key=lambda each: -np.gcd(each, 360)), float)
_CLEAR, _TOO_NEAR = 30.0, 8.0  # degrees from the seam
_MOST_REACH = 20.0  # degrees. A faint source may be spread all round, and no turn avoids that.
_BY_SOURCE = (
    "direction_sd",
    "powers",
    "probabilities",
    "elevations",
    "elevation_sd",
    "_elevation_draws",
)


def turned(problem: Problem) -> Problem:
    """Return the problem with any seam moved away from where the sources seem to be."""
    if not is_whole_turn(asked := problem.sector):
        return problem
    if (prior := _placed_prior(problem)) is not None:
        from bayesdoa._inference.narrowband.stand_ins import prior_middle

        middle = prior_middle(prior, problem.sources)
        return replace(problem, sector=(middle - 180, middle + 180), turn=asked)
    return _on_turn(replace(problem, turn=asked), _turn_avoiding(asked, _guess(problem), 0.0))


def counted_as_asked(method: Method, problem: Problem, fit: Fit) -> Fit:
    """Undo `turned` for a result. If a source is at the seam after all, run the method again."""
    if (asked := problem.turn) is None:
        return fit
    if _placed_prior(problem) is None:
        reach = np.minimum(0 if fit.direction_sd is None else 4 * fit.direction_sd, _MOST_REACH)
        is_near = np.abs(nearest_turn(fit.directions - problem.sector[0], 0)) < _TOO_NEAR + reach
        if (
            is_near.any()
            and (turn := _turn_avoiding(asked, fit.directions, reach)) != problem.sector
        ):
            fit = method._run(_on_turn(problem, turn))
    return _in_turn(fit, asked)


def _placed_prior(problem: Problem) -> Any:
    """Return the user's prior on direction, unless it is uniform all round and so has no place."""
    prior: Any = problem.model and problem.model.priors.direction
    if prior is None:
        return None
    is_even = type(prior) is dist.Uniform and prior.shape() == ()
    return None if is_even and np.isclose(prior.high - prior.low, 360) else prior


def _on_turn(problem: Problem, turn: Sector) -> Problem:
    """Move the seam of the sector, and that of a prior which is uniform all round."""
    model = problem.model
    if model is not None and model.priors.direction is not None:
        model = replace(model, priors=replace(model.priors, direction=dist.Uniform(*turn)))
    return replace(problem, sector=turn, model=model)


def _guess(problem: Problem) -> Floats:
    """Return the azimuths, in degrees, of the peaks of MUSIC or of the steered power."""
    if problem.bins is not None:
        from bayesdoa._inference.wideband.steered import Steered

        steered = Steered(problem)
        return np.rad2deg(azimuths(steered.scan.peaks(steered.power(steered.positions), 3)))
    eigen, points = problem.data.eigen, problem.scan
    vectors = problem.through_response(points.steering)
    share = energy(eigen.vectors[:, : max(eigen.rank, 1)].conj().T @ vectors) / energy(vectors)
    return np.rad2deg(azimuths(points.peaks(share, max(eigen.rank, problem.sources or 1))))


def _turn_avoiding(asked: Sector, directions: Floats, reach: Any) -> Sector:
    gaps = np.abs(nearest_turn(directions - (asked[0] + _SHIFTS)[:, None], 0)) - reach
    clearance = gaps.min(axis=1, initial=180)
    shift = _SHIFTS[np.argmax(clearance >= min(_CLEAR, clearance.max() - 5))]
    return asked[0] + float(shift), asked[1] + float(shift)


def _in_turn(fit: Fit, asked: Sector) -> Fit:
    """Count a result's azimuths in another turn, and put its sources in order again."""
    shifts = in_turn(fit.directions, asked) - fit.directions
    alternatives = [_alternative_in_turn(each, asked) for each in fit.alternatives]
    fit = replace(fit, sector=asked, alternatives=alternatives)
    return _relabelled(fit, shifts, np.argsort(fit.directions + shifts))


def _alternative_in_turn(alternative: Alternative, asked: Sector) -> Alternative:
    directions, elevations = in_turn(alternative.directions, asked), alternative.elevations
    order = np.argsort(directions)
    return replace(
        alternative,
        directions=directions[order],
        elevations=None if elevations is None else elevations[order],
    )


def counted_like(fit: Fit, other: Fit) -> Fit:
    """Pair a result's sources with another's, where the two may lie on either side of the seam."""
    if not is_whole_turn(fit.sector):
        return fit
    own, like = (joined(each.directions, each.elevations) for each in (fit, other))
    order = paired(fit._searched, own, like)
    if own.ndim == 1:
        order = cyclic_order(fit.directions, other.directions)
    shifts = nearest_turn(fit.directions, other.directions[np.argsort(order)]) - fit.directions
    return _relabelled(fit, shifts, order)


def _relabelled(fit: Fit, shifts: Floats, order: Any) -> Fit:
    def ordered(values: Any, shift: Any = 0) -> Any:
        return None if values is None else (np.asarray(values) + shift)[..., order]

    spectrum, history = fit.spectrum, fit.history
    if spectrum is not None:
        angles, index = np.unique(in_turn(spectrum.angles, fit.sector), return_index=True)
        spectrum = spectrum._replace(angles=angles, values=spectrum.values[index])
    if history is not None:
        history = history._replace(directions=ordered(history.directions, shifts))
    by_source = {k: ordered(v).tolist() for k, v in fit.diagnostics.items() if isinstance(v, list)}
    return replace(
        fit,
        directions=ordered(fit.directions, shifts),
        _direction_draws=ordered(fit._direction_draws, shifts),
        _mixture=fit._mixture and fit._mixture.of_sources(order),
        _elevation_mixture=fit._elevation_mixture and fit._elevation_mixture.of_sources(order),
        spectrum=spectrum,
        history=history,
        diagnostics=fit.diagnostics | by_source,
        **{name: ordered(getattr(fit, name)) for name in _BY_SOURCE},
    )
