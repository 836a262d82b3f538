"""Fit the plain model first, and weigh other explanations only when the data calls for them."""

from __future__ import annotations

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bayesdoa._arrays.angles import from_sites, is_whole_turn
from bayesdoa._arrays.base import separations, shape_of
from bayesdoa._arrays.scan import clipped, scan
from bayesdoa._data.eigen import DYNAMIC_RANGE
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined import count, scans
from bayesdoa._inference.refined.candidates import Candidate, Floats
from bayesdoa._inference.refined.climb import Search
from bayesdoa._inference.refined.explanations import Explanation
from bayesdoa._inference.refined.gain_errors import with_gain_errors
from bayesdoa._inference.refined.opening import has_opening, openings
from bayesdoa._inference.refined.refit import has_other_parts
from bayesdoa._inference.refined.search import find
from bayesdoa._inference.refined.weighing import (
    MOST_ERRORS,
    MOST_SENSORS,
    outnumbering,
    suits_any_count,
    weigh,
)
from bayesdoa._model.choice import Model
from bayesdoa._model.priors import SLOTS, stated
from bayesdoa._util.errors import InputError

_FAINT = 4.0  # Uneven noise can make an eigenvalue of up to about this many times the rest.
_WORTH_KEEPING = 0.3  # Faults with a smaller share of the evidence give way to the plain search.


class Conclusion(NamedTuple):
    """The candidates for the count that was given or chosen, the best first."""

    search: Search
    found: list[Candidate]
    signals: int  # how many the data holds, as far as is known
    doubted: Floats  # the directions, in radians, of given sources that it does not support


def conclude(search: Search, model: Model, opening: list[Candidate] | None = None) -> Conclusion:
    """Settle the count and, where the model leaves them open, the faults."""
    given, signal, names = search.problem.sources, search.signal, stated(model.priors).keys()
    is_open = leaves_faults_open(model)
    if given is not None and given >= search.problem.array.sensors:
        found = outnumbering(search, given, is_open)
        if not found:
            raise InputError(f"No fit of {given} sources has a finite density. Ask for fewer.")
        return Conclusion(search, [each.candidate() for each in found], given, np.zeros(0))
    can = (is_open or given is None) and _can_weigh(search)
    # The plain search's count knows only the priors on direction and on built-in couplings.
    own = names - {"direction", *SLOTS} or (names and has_other_parts(Model(priors=model.priors)))
    unclear = can and signal.noise_known and _eigenvalues_are_unclear(search)
    must = unclear or (can and given is None and bool(own))

    is_shown = has_opening(search, signal.rank if given is None else given)
    if can and is_open and is_shown and not must:
        opening = openings([search])[0] if opening is None else opening
        is_bent = opening and _is_poor(search, opening[0]) and not _may_be_one(search, opening[0])
        if is_bent and (faulty := with_gain_errors(search, opening)):
            return Conclusion(search, [faulty], signal.rank, faulty.angles[:0])
    quick = None if must and given is None else _plain(search, opening)
    suspect = can and quick and (_is_poor(search, quick[0]) or _may_be_one(search, quick[0]))
    # A fault would only stand in for a source that the sector shuts out.
    if (must or suspect) and (outside := _outside(search.problem)):
        if given is None:
            search = search.for_count(inside := max(signal.rank - outside, 0))
            quick = find(search, inside)
    elif (must or suspect) and (tried := weigh(search, quick)):
        return _weighed(search, tried, quick, is_open)
    quick = quick or _plain(search, opening)
    doubted = quick[0].angles[:0] if given is None else count.unsupported(search, quick)
    return Conclusion(search, quick, signal.rank * signal.noise_known, doubted)


def leaves_faults_open(model: Model) -> bool:
    """A model with a stated part is fitted as it stands. Faults then bear only on its count."""
    return not (callable(model.form) or model.misfit or stated(model.priors).keys() & SLOTS.keys())


def _plain(search: Search, opening: list[Candidate] | None) -> list[Candidate]:
    given = search.problem.sources
    return (
        count.choose_count(search, opening)
        if given is None
        else find(search, given, opening=opening)
    )


def _weighed(
    search: Search,
    tried: dict[int, list[Explanation]],
    quick: list[Candidate] | None,
    is_open: bool,
) -> Conclusion:
    """Keep the explanations if they have faults. Otherwise the plain search fits their count."""
    held, given = max(tried, key=lambda each: tried[each][0].log_evidence), search.problem.sources
    sources = held if given is None else given
    chosen, signal = tried[sources], search.signal
    angles = from_sites(chosen[0].sites)
    doubted = count.left_out(search.problem.array, angles, from_sites(tried[held][0].sites))
    evidence = np.exp([each.log_evidence - chosen[0].log_evidence for each in chosen])
    is_faulty = evidence @ [not each.is_plain for each in chosen] > _WORTH_KEEPING * evidence.sum()
    # With a source left out, faults would only stand in for it.
    if sources >= search.problem.array.sensors or (is_open and is_faulty and held <= sources):
        return Conclusion(search, [each.candidate() for each in chosen], held, doubted)
    if quick is None or len(quick[0].angles) != sources:
        if signal.noise_known:
            search = search.with_rank(min(sources, signal.eigen.faint_rank))
        quick = find(search, sources, [angles])
    if held > sources and not tried[held][0].hypothesis.rival.form.lags:
        # So would coupling, if the fit with that source does without it.
        quick = [each for each in quick if not each.rival.form.lags] or quick
    return Conclusion(search, quick, held, doubted)


def _outside(problem: Problem) -> int:
    """Count the strong plane waves that come from well outside the sector."""
    array, eigen, (low, high) = problem.array, problem.data.eigen, problem.sector
    if is_whole_turn(problem.sector):
        return 0
    if not is_whole_turn(view := shape_of(array).field_of_view) and (
        low < view[0] or high > view[1]
    ):
        return 0  # What looks to be outside may be an alias of what is inside.
    points = scan(array, view, problem.sky)
    strong = eigen.vectors[:, eigen.values > _FAINT * np.median(eigen.values)]
    share = scans.music(problem.through_response(points.steering), strong)
    waves = points.angles[points.is_peak(share) & (share > 0.8)]
    gaps = separations(array, waves, clipped(waves, problem.sector, problem.sky))
    return int(np.sum(gaps.diagonal() > 0.25))


def _can_weigh(search: Search) -> bool:
    """Data without noise has none to model, and the plain search's misfit serves it well."""
    eigen, noise = search.signal.eigen, search.signal.noise
    if len(eigen.values) > 3:  # One eigenvalue of zero is a dead or a repeated channel.
        noise = max(noise, eigen.values[-2])
    clean = search.signal.noise_known and noise < DYNAMIC_RANGE * eigen.values[0]
    priors = (
        getattr(search.priors, name) for name in ("source_power", "source_precision", "correlation")
    )
    doubt = search.problem.uncertainty
    is_small = len(eigen.values) <= MOST_SENSORS and (doubt is None or doubt.size <= MOST_ERRORS)
    return not clean and is_small and all(map(suits_any_count, priors))


def _eigenvalues_are_unclear(search: Search) -> bool:
    """Tell whether they fail to split into clear signals and white noise."""
    eigen, given = search.signal.eigen, search.problem.sources
    rank = eigen.rank
    if eigen.faint_rank > (rank if given is None else given) or not eigen.is_white(
        eigen.faint_rank
    ):
        return True
    faint = rank and eigen.values[rank - 1] < _FAINT * search.signal.noise
    # With most of the eigenvalues taken as signal, too few are left to show what the noise is like.
    return given is None and bool(faint or (rank > 1 and 2 * rank > len(eigen.values)))


def _is_poor(search: Search, best: Candidate) -> bool:
    return search.signal.fits_poorly(best, 1.5, 1e-3)


def _may_be_one(search: Search, best: Candidate) -> bool:
    """Tell whether two of the sources that were counted might be one cluster."""
    is_counted = search.problem.sources is None and search.signal.noise_known
    if not is_counted or len(best.angles) < 2:
        return False
    places = shape_of(search.problem.array).manifold.in_beams(best.angles).tolist()
    return any(math.dist(*pair) < 0.8 for pair in combinations(places, 2))
