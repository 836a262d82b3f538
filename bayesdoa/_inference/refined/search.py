"""The search over starts and couplings for a given number of sources, scored by evidence."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

from bayesdoa._arrays.line import ULA
from bayesdoa._inference.refined import starts
from bayesdoa._inference.refined.candidates import HOPELESS, Candidate, Floats, ranked, same_mode
from bayesdoa._inference.refined.climb import Search, climb, climb_each, no_source
from bayesdoa._inference.refined.gaussian import Rival
from bayesdoa._inference.refined.starts import Start

_MANY_DIMENSIONS = 20  # A wrong coupling does not fit this many down to the noise by chance.
_FEW_STARTS = 4


def find(
    search: Search, sources: int, hints: Iterable[Floats] = (), thorough: bool = True
) -> list[Candidate]:
    """Return the candidates for this many sources, best first.

    A ``thorough`` search tries further starts while the fit is poor.
    """
    if not sources:
        return [no_source(search)]
    signal, hinted = search.signal, [Start(angles, search.rivals.scout) for angles in hints]
    found = _explore(search, [], [*hinted, *starts.first(search, sources)])
    coupled = None
    if not isinstance(search.problem.array, ULA):
        # Here the first starts allow for no coupling, and the array may have near-ambiguities.
        if not _is_settled(search, found[0]):
            coupled = starts.through_coupling(search, sources)
            found, coupled = _explore(search, found, coupled[:_FEW_STARTS]), coupled[_FEW_STARTS:]
        found = _explore(search, found, starts.ambiguities(search, found[0]))
    for _ in range(3 * thorough):
        best = found[0]
        if signal.is_exact(best) and sources == signal.rank:
            break
        if signal.fits_poorly(best) and coupled != []:
            coupled = coupled or starts.through_coupling(search, sources)
            found, coupled = _explore(search, found, coupled, until_exact=True), []
            if not signal.fits_poorly(found[0]):
                continue
        found = _explore(search, found, starts.replacements(search, found[0]))
        if found[0].log_evidence < best.log_evidence + 1:
            break
    return found


def _explore(
    search: Search, found: list[Candidate], begin: Iterable[Start], until_exact: bool = False
) -> list[Candidate]:
    """Climb from each new start, then try every rival at the modes that show promise.

    With ``until_exact``, even a start at a known mode is climbed, until one leaves only noise.
    """
    alike, begin = partial(same_mode, search.problem.array), list(begin)
    known = [each for each in found if any(each.rival is start.rival for start in begin)]
    tried = [] if until_exact else [(each.rival, each.angles) for each in known]
    scouted: list[Candidate] = []
    for angles, rival, terms in begin:
        if any(under is rival and alike(angles, other, 0.2) for under, other in tried):
            continue
        candidate = climb(search, rival, angles, terms)
        tried += [(rival, angles)] + [(rival, candidate.angles)] * (not until_exact)
        if not any(
            alike(candidate.angles, other.angles, 0.1)
            and other.log_evidence > candidate.log_evidence - 1
            for other in [*known, *scouted]
        ):
            scouted.append(candidate)
        exchangeable = search.prior(len(angles)).exchangeable
        if until_exact and search.signal.is_exact(candidate) and exchangeable:
            break
    lead = max((candidate.log_evidence for candidate in [*known, *scouted]), default=0)
    for candidate in ranked(scouted)[:3]:
        if candidate.log_evidence >= lead - HOPELESS:
            for fitted in _with_rivals(search, candidate):
                found = _including(search, found, fitted)
    return ranked(found)


def _with_rivals(search: Search, scouted: Candidate) -> list[Candidate]:
    """Return a scout's fit, and the fit of each other rival from there."""

    def under(rivals: list[Rival]) -> list[Candidate]:
        others = [(o, starts.inherited(scouted, o)) for o in rivals if o is not scouted.rival]
        return climb_each(search, scouted.angles, others)

    fitted = [scouted, *under(search.rivals.plain)]
    if _is_settled(search, ranked(fitted)[0]) and search.problem.reference is None:
        return fitted
    return fitted + under(search.rivals.equalised)


def _is_settled(search: Search, best: Candidate) -> bool:
    return search.signal.is_exact(best) and best.free_dimensions > _MANY_DIMENSIONS


def _including(search: Search, found: list[Candidate], new: Candidate) -> list[Candidate]:
    """Add a candidate. If the same maximum is there already, keep the better of the two."""
    for index, old in enumerate(found):
        if old.rival is new.rival and same_mode(search.problem.array, old.angles, new.angles, 0.1):
            return [*found[:index], ranked([old, new])[0], *found[index + 1 :]]
    return [*found, new]
