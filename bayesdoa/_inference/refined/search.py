"""The search over starts and couplings for a given number of sources, scored by evidence."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

from bayesdoa._inference.refined import starts
from bayesdoa._inference.refined.candidates import (
    HOPELESS,
    Candidate,
    Complexes,
    Floats,
    ranked,
    same_mode,
)
from bayesdoa._inference.refined.climb import Search, climb, climb_each, no_source
from bayesdoa._inference.refined.gaussian import Rival

_MANY_DIMENSIONS = 20  # A wrong coupling does not fit this many down to the noise by chance.


def find(
    search: Search, sources: int, hints: Iterable[Floats] = (), thorough: bool = True
) -> list[Candidate]:
    """Return the candidates for this many sources, best first.

    A ``thorough`` search tries further starts while the fit is poor.
    """
    if not sources:
        return [no_source(search)]
    signal, guesses = search.signal, [*hints, *starts.first(search, sources)]
    found = _explore(search, [], guesses)
    for _ in range(3 * thorough):
        best = found[0]
        if signal.is_exact(best) and sources == signal.rank:
            break
        if guesses and signal.fits_poorly(best) and search.rivals.scout.coupling.kind == "toeplitz":
            guesses += starts.by_rare(search, sources)
            found, guesses = _explore(search, found, guesses, coupled=True), []
            if not signal.fits_poorly(found[0]):
                continue
        found = _explore(search, found, starts.replacements(search, found[0]), found[0])
        if found[0].log_evidence < best.log_evidence + 1:
            break
    return found


def _explore(
    search: Search,
    found: list[Candidate],
    guesses: Iterable[Floats],
    parent: Candidate | None = None,
    coupled: bool = False,
) -> list[Candidate]:
    """Scout from each new guess, then try every rival at the modes that show promise.

    The coupling starts from the parent's, or from a linear estimate if ``coupled``.
    """
    scout, alike = search.rivals.scout, partial(same_mode, search.problem.array)
    known = [candidate for candidate in found if candidate.rival is scout]
    tried = [] if coupled else [candidate.directions for candidate in known]
    scouted: list[Candidate] = []
    for guess in guesses:
        if any(alike(guess, other, 0.2) for other in tried):
            continue
        terms = starts.linear_terms(search, guess) if coupled else _inherited(parent, scout)
        candidate = climb(search, scout, guess, terms)
        tried += [guess] if coupled else [guess, candidate.directions]
        if not any(
            alike(candidate.directions, other.directions, 0.1)
            and other.log_evidence > candidate.log_evidence - 1
            for other in [*known, *scouted]
        ):
            scouted.append(candidate)
        if coupled and search.signal.is_exact(candidate) and search.prior(len(guess)).exchangeable:
            break
    lead = max(candidate.log_evidence for candidate in [*known, *scouted])
    for candidate in ranked(scouted)[:3]:
        if candidate.log_evidence >= lead - HOPELESS:
            for fitted in _with_rivals(search, candidate):
                found = _including(search, found, fitted)
    return ranked(found)


def _with_rivals(search: Search, scouted: Candidate) -> list[Candidate]:
    """Return a scout's fit, and the fit of each other rival from there."""

    def under(others: Iterable[Rival]) -> list[Candidate]:
        return climb_each(search, scouted.directions, [(o, _inherited(scouted, o)) for o in others])

    fitted = [scouted, *under(search.rivals.plain[1:])]
    best = ranked(fitted)[0]
    settled = search.signal.is_exact(best) and best.free_dimensions > _MANY_DIMENSIONS
    if settled and search.problem.reference is None:
        return fitted
    return fitted + under(search.rivals.equalised)


def _including(search: Search, found: list[Candidate], new: Candidate) -> list[Candidate]:
    """Add a candidate. If the same maximum is there already, keep the better of the two."""
    for index, old in enumerate(found):
        if old.rival is new.rival and same_mode(
            search.problem.array, old.directions, new.directions, 0.1
        ):
            return [*found[:index], ranked([old, new])[0], *found[index + 1 :]]
    return [*found, new]


def _inherited(parent: Candidate | None, child: Rival) -> Complexes | None:
    """Return a parent's coupling terms, if they mean the same under the child's prior."""
    if parent is not None and parent.rival.coupling.kind == child.coupling.kind == "toeplitz":
        return parent.terms
    return None
