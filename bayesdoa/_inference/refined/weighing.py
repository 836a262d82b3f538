"""Weigh the faults of a receiver against further sources, and let the evidence choose.

For each count, a fit gains or sheds one fault at a time while that raises its evidence. The count
moves up and down from a first guess in the same way.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers

from bayesdoa._arrays.angles import as_sites, from_sites
from bayesdoa._arrays.base import separations, shape_of
from bayesdoa._arrays.lags import most_sources
from bayesdoa._arrays.peaks import energy
from bayesdoa._inference.refined import faults, scans, subspace
from bayesdoa._inference.refined.candidates import (
    HOPELESS,
    Candidate,
    Floats,
    log_evidence,
    same_mode,
)
from bayesdoa._inference.refined.climb import Search
from bayesdoa._inference.refined.explanations import INDEPENDENT, Explanation, Hypothesis, explain
from bayesdoa._inference.refined.faults import FAULT_COST, FAULTS, SOURCE_COST
from bayesdoa._inference.refined.refit import has_other_parts, solution
from bayesdoa._inference.refined.search import find
from bayesdoa._model.choice import Model
from bayesdoa._model.coupling import has_lags
from bayesdoa._model.priors import SLOTS, rivals
from bayesdoa._model.sites import Prior, sample
from bayesdoa._util.errors import MAX_SOURCES, InputError

MOST_SENSORS = 90  # Fisher scoring costs about N⁴.
MOST_ERRORS = 24  # of a calibration, for each source
_MOST_FOR_PATTERNS = 24  # sensors: errors for each source make most of the unknowns
_ROUNDS = 5
_MARGIN = 3.0  # of log evidence, for the error in what a change promises


def weigh(search: Search, quick: list[Candidate] | None) -> dict[int, list[Explanation]]:
    """Return the explanations for each count that was tried, the best first.

    ``quick`` is what the plain search found, if it has been run. If nothing could be fitted, the
    result is empty.
    """
    problem, tried = search.problem, dict[int, list[Explanation]]()
    plain_count = 0 if quick is None else len(quick[0].angles)

    def attempt(count: int) -> None:
        found = quick if quick is not None and count == plain_count else _scout(search, count)
        starts = list(_from_search(search, found))
        if count - 1 in tried:
            starts += _with_one_more(tried[count - 1][0])
        found_here: list[Explanation] = []
        for fitted in _best_first([each for start in starts for each in _fitted(*start)]):
            found_here += _improve(fitted, [tried[fewer][0] for fewer in tried if fewer < count])
        if found_here:
            tried[count] = _best_first(found_here)

    def best() -> int:
        return max(tried, key=lambda count: tried[count][0].log_evidence)

    first = _first_count(search) if problem.sources is None else problem.sources
    attempt(first)
    names_each = problem.sources is not None and not suits_any_count(search.priors.direction)
    if names_each or not tried:
        return tried
    for count in range(first + 1, min(problem.array.sensors - 1, MAX_SOURCES) + 1):
        top = tried[best()][0]
        # Of several sources that are left, the first may not pay for itself.
        patience = 1 + (not top.fits_well or count <= plain_count)
        settled = quick is not None and best() >= plain_count and top.fits_well and top.is_plain
        if (
            settled
            or count - best() > patience
            or (problem.sources is not None and count > first + 1)
        ):
            break
        attempt(count)
    for count in range(first, 0, -1):
        if best() != count or not _may_be_fewer(tried[count][0]):
            break
        attempt(count - 1)
    top = tried[best()][0]
    if problem.sources is None and not (top.fits_well and best() < problem.array.sensors - 2):
        tried |= _past_the_sensors(search)
    return tried


def outnumbering(search: Search, count: int, with_faults: bool) -> list[Explanation]:
    """Explain the data by N or more independent sources, where no subspace is left to search."""
    problem, (angles, powers, noise) = search.problem, _sparse_peaks(search)
    if search.priors.correlation is None:
        search = replace(search, priors=replace(search.priors, correlation=INDEPENDENT))
    # With too few peaks, the strongest are taken for two sources each.
    which, twin = np.divmod(np.arange(count), len(angles))[::-1]
    sites = as_sites(angles[which] + twin * shape_of(problem.array).beamwidth / 4)
    sites |= {"source_power": powers[which], "noise_variance": np.maximum(noise, 1e-3)}
    possible = ("noise_levels", "gains") if with_faults else ()
    found: list[Explanation] = []
    for rival in search.rivals.plain[:1] + search.rivals.probes:
        if not (found and found[0].fits_well):
            hypothesis = Hypothesis(search, count, rival, {}, possible, {})
            found = _best_first(found + _fitted(hypothesis, hypothesis.start(sites)))
    return _best_first(found[1:] + _improve(found[0], [])) if found else []


def _past_the_sensors(search: Search) -> dict[int, list[Explanation]]:
    """Try the counts of N or more that a sparse fit suggests, while the evidence rises."""
    array, tried = search.problem.array, dict[int, list[Explanation]]()
    counts = range(array.sensors, min(most_sources(array), MAX_SOURCES) + 1)
    if not counts or search.problem.sky or has_other_parts(Model(priors=search.priors)):
        return {}
    powers = _sparse_peaks(search)[1]
    clear = powers > 3 / (array.sensors * search.problem.data.snapshots**0.5)
    waiting = [min(int(clear.sum()), counts[-1])]
    while waiting := [count for count in waiting if count in counts and count not in tried]:
        tried |= {count: outnumbering(search, count, True) for count in waiting}
        best = max(tried, key=lambda count: log_evidence(tried[count]))
        waiting = [best - 1, best + 1]
    return {count: found for count, found in tried.items() if found}


def _sparse_peaks(search: Search) -> tuple[Floats, Floats, float]:
    """Return the angles and powers of a sparse fit's peaks, the strongest first, and its noise."""
    problem = search.problem
    vectors = problem.through_response(problem.scan.steering)
    power, noise = scans.sparse_powers(vectors, problem.data.covariance)
    peaks, nearby = (
        np.flatnonzero(problem.scan.is_peak(power)),
        np.convolve(power, np.ones(3), "same"),
    )
    peaks = peaks[np.argsort(-nearby[peaks])]
    return problem.scan.angles[peaks], nearby[peaks], noise


def _fitted(hypothesis: Hypothesis, start: Floats) -> list[Explanation]:
    """Return the explanation, or none if its covariance turns singular on the way."""
    try:
        return [explain(hypothesis, start)]
    except (InputError, np.linalg.LinAlgError):
        return []


def suits_any_count(prior: Prior | None) -> bool:
    """Tell a prior that is the same for every source from one that lists them."""
    if prior is None or isinstance(prior, dist.Distribution):
        return prior is None or prior.shape() == ()
    try:
        for count in (1, 2):
            jax.eval_shape(handlers.seed(partial(sample, "site", prior, (count,)), 0))
    except Exception:  # If it is at fault for the count in hand too, the fit will say so.
        return False
    return True


def _first_count(search: Search) -> int:
    """Count the strong peaks of the beam power, which errs on the low side."""
    problem, eigen = search.problem, search.signal.eigen
    vectors = problem.through_response(problem.scan.steering)
    power = energy(eigen.factor.conj().T @ vectors) / energy(vectors)
    floor = 4 * np.median(eigen.values)
    peaks = np.sum(problem.scan.is_peak(power) & (power > max(floor, 0.1 * power.max())))
    return int(min(peaks, np.sum(eigen.values > floor)))


def _scout(search: Search, count: int) -> list[Candidate]:
    return find(search.for_count(count), count, thorough=False)


def _from_search(search: Search, found: list[Candidate]) -> Iterator[tuple[Hypothesis, Floats]]:
    """Yield fault-free starts: with no coupling, and with each kind that shows promise."""
    priors, sensors = search.priors, search.problem.array.sensors
    choices = {slot: rivals(priors, slot) for slot in SLOTS if slot != "coupling"}
    choices = {slot: parts for slot, parts in choices.items() if parts}
    possible = tuple(
        site
        for site, fault in FAULTS.items()
        if search.signal.noise_known and fault.slot not in choices
        if site != "pattern_errors" or sensors <= _MOST_FOR_PATTERNS
    )
    kinds = {candidate.rival.coupling.kind: candidate for candidate in reversed(found)}
    least = found[0].log_evidence - HOPELESS / 4
    origins: list[tuple[Candidate, dict[str, Any]]] = [
        (c, {}) for kind, c in kinds.items() if kind == "none" or c.log_evidence > least
    ]
    named = rivals(priors, "coupling")
    if own := [(found[0], {"coupling": each}) for each in named if not has_lags(each)]:
        origins = origins * any(map(has_lags, named)) + own
    for (origin, coupling), *parts in itertools.product(origins, *choices.values()):
        stated = coupling | dict(zip(choices, parts, strict=True))
        hypothesis = Hypothesis(search, len(origin.angles), origin.rival, stated, possible, {})
        sites = solution(search.problem, Model(), origin).sites
        yield (
            hypothesis,
            hypothesis.start(sites | hypothesis.terms.sites(origin.rival.latent(origin.terms))),
        )


def _with_one_more(parent: Explanation) -> list[tuple[Hypothesis, Floats]]:
    """Add a source where the parent's residual is strongest, if it may pay. Keep the faults."""
    assumed, sites = parent.hypothesis, parent.sites
    problem = assumed.search.problem
    vectors = problem.through_response(parent.mixing) @ problem.scan.steering
    white = np.linalg.solve(parent.covariance, vectors)
    expected = (vectors.conj() * white).sum(axis=0).real
    ratio = energy(problem.data.eigen.factor.conj().T @ white) / expected
    at = ratio.argmax()
    if (
        parent.fits_well
        and problem.data.snapshots * subspace.gain(ratio[at], 1.0) < SOURCE_COST / 2
    ):
        return []
    power = max(ratio[at] - 1, problem.data.snapshots**-0.5) / expected[at]
    added = as_sites(np.concatenate([from_sites(sites), problem.scan.angles[[at]]]))
    added["source_power"] = np.append(sites["source_power"], power)
    hypothesis = replace(assumed, sources=assumed.sources + 1)
    return [(hypothesis, hypothesis.start(sites | added))]


def _improve(first: Explanation, simpler: list[Explanation]) -> list[Explanation]:
    """Add, drop or resize faults while the evidence rises. Return every fit that was made.

    Once one fit leaves only chance, this or a ``simpler`` one with fewer sources, a change is tried
    only if it promises to rival that fit.
    """
    found, best, seen = [first], first, {frozenset(first.hypothesis.scales)}
    for _ in range(_ROUNDS):
        before = best
        moves = _moves(best)[:3]
        for gain, hypothesis, start in moves:
            if best.log_evidence > before.log_evidence + HOPELESS and gain < 0.7 * moves[0][0]:
                break  # The lesser changes are judged better from the new fit.
            is_new = frozenset(hypothesis.scales) not in seen or _resizes(before, hypothesis)
            settled = [each for each in (best, *simpler) if each.fits_well]
            promise = before.log_evidence - before.from_colour + gain + _MARGIN
            if is_new and all(promise > each.log_evidence for each in settled):
                seen.add(frozenset(hypothesis.scales))
                found += _fitted(hypothesis, start)
                best = max(found, key=lambda each: each.log_evidence)
        if best is before:
            break
    return found


def _resizes(parent: Explanation, child: Hypothesis) -> bool:
    return child.scales.keys() == parent.hypothesis.scales.keys()


def _moves(parent: Explanation) -> list[tuple[float, Hypothesis, Floats]]:
    """Return the changes of one fault, each with the gain that it promises, the largest first."""
    assumed, point, promising = parent.hypothesis, parent.gaussian.mode, []
    beam = np.rad2deg(shape_of(assumed.search.problem.array).beamwidth)
    sized = dict(assumed.scales)
    for site in assumed.possible:
        place, present = parent.places[site], site in assumed.scales
        if FAULTS[site].slot != "noise" and not assumed.sources:
            continue
        if site == "spread" and present:
            scale, gain = assumed.scales[site], 0.0  # Only a fit can tell if it is still needed.
        else:
            scale, gain = faults.best_scale(site, place, parent.gaussian.curvature)
        if present and gain > FAULT_COST:
            sized[site] = scale
        elif present or gain > FAULT_COST:
            promising.append((abs(gain - FAULT_COST), site, scale or beam / 7))

    moves = []
    for gain, site, scale in sorted(promising, reverse=True):
        scales, start = dict(sized), point.copy()
        if scales.pop(site, None) is None:
            scales[site] = scale
        if site == "spread":
            # A cluster that starts wide shrinks to its size. One that starts narrow may stay so.
            start[parent.places[site]] = np.log(0.4 * beam if site in scales else faults.NO_CLUSTER)
        elif site not in scales:
            start[parent.places[site]] = 0.0
        moves.append((gain, replace(assumed, scales=scales), start))
    if any(not 0.6 < sized[site] / assumed.scales[site] < 1.7 for site in sized):
        moves.insert(min(len(moves), 1), (3 * FAULT_COST, replace(assumed, scales=sized), point))
    return moves


def _may_be_fewer(best: Explanation) -> bool:
    """Tell whether a source is faint, or shares its part in the fit with another or a fault."""
    problem, sites = best.hypothesis.search.problem, best.sites
    vectors = problem.responses(angles := from_sites(sites), best.mixing)
    seen = (vectors.conj() * np.linalg.solve(best.covariance, vectors)).sum(axis=0).real
    close = separations(problem.array, angles, angles) < 1
    shared = close.sum() > len(close) or (
        "correlation" in sites and np.abs(sites["correlation"]).max(initial=0) > 1
    )
    return bool(
        shared
        or (sites["source_power"] * seen).min() < 0.9
        or "noise_correlation" in best.hypothesis.scales
    )


def _best_first(found: list[Explanation]) -> list[Explanation]:
    """Sort explanations, and keep the best of those that assume the same and end in one mode."""
    kept: list[Explanation] = []
    for new in sorted(found, key=lambda each: -each.log_evidence):
        if not any(_alike(new, old) for old in kept):
            kept.append(new)
    return kept


def _alike(first: Explanation, second: Explanation) -> bool:
    one, other = first.hypothesis, second.hypothesis
    return (
        one.rival is other.rival
        and one.scales.keys() == other.scales.keys()
        and list(map(id, one.parts.values())) == list(map(id, other.parts.values()))
        and same_mode(one.search.problem.array, from_sites(first.sites), from_sites(second.sites))
    )
