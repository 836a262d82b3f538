"""The couplings that `refined` weighs, and how likely each is beforehand."""

import math
from collections import Counter
from typing import NamedTuple

from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined.gaussian import Rival, rival
from bayesdoa._model.coupling import Coupling, Equalised, Impedance, Toeplitz, Uncoupled, has_lags
from bayesdoa._model.priors import Priors, rivals

Couplings = tuple[Coupling, ...]


class Rivals(NamedTuple):
    """The couplings of one search."""

    plain: list[Rival]
    equalised: list[Rival]  # as a calibration over the air leaves some of them
    log_odds: dict[str, float]

    @property
    def scout(self) -> Rival:
        """The one under which new starts are tried."""
        return self.plain[0]


def choose_rivals(problem: Problem, priors: Priors) -> Rivals:
    """Return the couplings to search under. For a user's own class, the defaults find the starts.

    Real antennas may come calibrated already, most likely at broadside, so the default allows for
    that. It does so for impedance alone: Toeplitz terms would be free enough to fit anything.
    """
    named = tuple(filter(has_lags, rivals(priors, "coupling")))
    plain, equalised = named or _defaults(problem), list[Coupling]()
    if problem.known_coupling is None and (not named or problem.reference is not None):
        kinds = Impedance if problem.reference is None else Impedance | Toeplitz
        angle = problem.reference or 0.0
        equalised = [Equalised(each, angle) for each in plain if isinstance(each, kinds)]
    forms = ([rival(problem.array, each) for each in group] for group in (plain, equalised))
    return Rivals(next(forms), next(forms), log_odds((*plain, *equalised)))


def _defaults(problem: Problem) -> Couplings:
    """Return the couplings that are weighed when the priors name none. The first scouts."""
    if problem.known_coupling is not None:
        return (Uncoupled(),)
    array = problem.array
    bands = [(4, 0.5), (1, 0.5), (2, 0.5), (3, 0.5), (8, 0.5), (4, 0.1)]
    toeplitz = dict.fromkeys(Toeplitz(min(lags, array.sensors - 1), s) for lags, s in bands)
    # At a multiple of half a wavelength, the two signs give one and the same wave.
    signs = (-1,) if (2 * array.spacing).is_integer() else (-1, 1)
    return (*toeplitz, Uncoupled(), *(Impedance(sign) for sign in signs))


def log_odds(couplings: Couplings) -> dict[str, float]:
    """Return the log prior probability of one variant of each kind.

    No coupling is as likely as all the other kinds together, and those are alike.
    """
    sizes = Counter(coupling.kind for coupling in couplings)
    weights = {kind: max(len(sizes) - 1, 1) if kind == "none" else 1 for kind in sizes}
    return {kind: math.log(weights[kind] / sum(weights.values()) / sizes[kind]) for kind in sizes}
