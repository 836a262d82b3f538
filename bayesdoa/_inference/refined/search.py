"""The search over starts and couplings for a given number of sources, scored by evidence."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial

from bayesdoa._arrays.line import ULA
from bayesdoa._inference.refined import starts
from bayesdoa._inference.refined.candidates import (
    HOPELESS,
    OUTRUN,
    Candidate,
    Floats,
    ranked,
    same_mode,
)
from bayesdoa._inference.refined.climb import Search, Start, climb, no_source
from bayesdoa._inference.refined.opening import has_opening, leaves_no_coupling, openings, settles

_FEW_STARTS = 4


def find(
    search: Search,
    sources: int,
    hints: Sequence[Floats] = (),
    thorough: bool = True,
    opening: list[Candidate] | None = None,
) -> list[Candidate]:
    """Return the candidates for this many sources, best first.

    A ``thorough`` search tries further starts while the fit is poor. The ``opening`` is given if
    it has been made already.
    """
    if not sources:
        return [no_source(search)]
    signal, found = search.signal, list[Candidate]()
    if has_opening(search, sources):
        found = openings([search])[0] if opening is None else opening
    if not (found and settles(search, found[0])):
        hinted = [Start(angles, search.rivals.scout) for angles in hints]
        found = _explore(search, found, [*hinted, *starts.first(search, sources)])
    coupled = None
    if not isinstance(search.problem.array, ULA):
        # Here the first starts allow for no coupling, and the array may have near-ambiguities.
        if not leaves_no_coupling(search, found[0]):
            coupled = starts.through_coupling(search, sources)
            found, coupled = _explore(search, found, coupled[:_FEW_STARTS]), coupled[_FEW_STARTS:]
        found = _explore(search, found, starts.ambiguities(search, found[0]))
    for _ in range(3 * thorough):
        best = found[0]
        if sources == signal.rank and signal.is_exact(best):
            break
        if signal.fits_poorly(best) and coupled != []:
            coupled = coupled or starts.through_coupling(search, sources)
            found, coupled = _explore(search, found, coupled, afresh=True), []
            if not signal.fits_poorly(found[0]):
                continue
        found = _explore(search, found, starts.replacements(search, found[0]))
        if found[0].log_evidence < best.log_evidence + 1:
            break
    return found


def _explore(
    search: Search, found: list[Candidate], begin: Iterable[Start], afresh: bool = False
) -> list[Candidate]:
    """Climb from each new start, then try every rival at the modes that show promise.

    With ``afresh``, even a start at a known mode is climbed, because its coupling is new.
    """
    alike, fresh = partial(same_mode, search.problem.array), list[Start]()
    for start in (begin := list(begin)):
        # A rival that was given up at the best mode has been there too.
        own = [each.angles for each in found if each.rival is start.rival]
        tried = [] if afresh else own or [each.angles for each in found[:1]]
        tried += [each.angles for each in fresh if each.rival is start.rival]
        if not any(alike(start.angles, angles, 0.2) for angles in tried):
            fresh.append(start)
    known = [each for each in found if any(each.rival is start.rival for start in begin)]
    scouted: list[Candidate] = []
    for candidate in ranked(climb(search, fresh)):
        if not any(
            other.log_evidence > candidate.log_evidence - 1
            and alike(candidate.angles, other.angles, 0.1)
            for other in [*(known or found[:1]), *scouted]
        ):
            scouted.append(candidate)
    lead = max((candidate.log_evidence for candidate in [*known, *scouted]), default=0)
    for candidate in scouted[:3]:
        if candidate.log_evidence >= lead - HOPELESS:
            # The scout's own fit is among them, and sets the pace.
            every = [
                Start(candidate.angles, rival, starts.inherited(candidate, rival))
                for rival in search.rivals.every
            ]
            for fitted in climb(search, every, OUTRUN):
                found = _including(search, found, fitted)
    return ranked(found)


def _including(search: Search, found: list[Candidate], new: Candidate) -> list[Candidate]:
    """Add a candidate. If the same maximum is there already, keep the better of the two."""
    for index, old in enumerate(found):
        if old.rival is new.rival and same_mode(search.problem.array, old.angles, new.angles, 0.1):
            return [*found[:index], ranked([old, new])[0], *found[index + 1 :]]
    return [*found, new]
