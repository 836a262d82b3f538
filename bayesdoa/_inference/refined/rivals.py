"""The couplings that `refined` weighs, and how likely each is beforehand."""

import math
from collections import Counter
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist

from bayesdoa._arrays.base import Array, shape_of
from bayesdoa._arrays.lags import lags_of
from bayesdoa._arrays.line import ULA
from bayesdoa._arrays.measured import Measured
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined.gaussian import Rival, rival
from bayesdoa._model.coupling import Coupling, Equalised, Impedance, Toeplitz, Uncoupled, has_lags
from bayesdoa._model.priors import Priors, rivals

Couplings = tuple[Coupling, ...]

# S-parameters leave out what an antenna scatters when its port is open. That is an outgoing wave
# too, about a tenth as strong as the mutual impedance.
_RESCATTERING = dist.Normal(0.0, np.array([[0.03], [0.01], [0.005]]))


class Rivals(NamedTuple):
    """The couplings of one search."""

    plain: tuple[Rival, ...]
    equalised: tuple[Rival, ...]  # as a calibration over the air leaves some of them
    log_odds: dict[str, float]

    @property
    def every(self) -> tuple[Rival, ...]:
        return self.plain + self.equalised

    @property
    def scout(self) -> Rival:
        """The one under which new starts are tried."""
        return self.plain[0]

    @property
    def probes(self) -> tuple[Rival, ...]:
        """Those whose typical couplings are scanned under: the ones with the fewest unknowns."""
        coupled = tuple(each for each in self.plain if each.form.lags)
        return tuple(each for each in coupled if each.form.inverse) or coupled[:1]


def choose_rivals(problem: Problem, priors: Priors) -> Rivals:
    """Return the couplings to search under. For a user's own class, the defaults find the starts.

    A line may come calibrated already, most likely at broadside, so the default allows for that.
    It does so for impedance alone: Toeplitz terms would be free enough to fit anything.
    """
    named = tuple(filter(has_lags, rivals(priors, "coupling")))
    is_known = problem.known_coupling is not None
    return _chosen(problem.array, named, is_known, problem.approximate, problem.reference)


@lru_cache(maxsize=16)
def _chosen(
    array: Array, named: Couplings, is_known: bool, approximate: bool, reference: float | None
) -> Rivals:
    is_settled = isinstance(array, Measured) or (is_known and not approximate)
    plain = named or ((Uncoupled(),) if is_settled else _defaults(array, approximate))
    line, equalised = shape_of(array).line, list[Coupling]()
    if not is_known and (reference is not None or (line and not named)):
        kinds = Impedance if reference is None else Impedance | Toeplitz
        angle = line.broadside if line and reference is None else reference or 0.0
        equalised = [Equalised(each, angle) for each in plain if isinstance(each, kinds)]
    forms = (tuple(rival(array, each) for each in group) for group in (plain, equalised))
    return Rivals(next(forms), next(forms), log_odds((*plain, *equalised)))


def _defaults(array: Array, approximate: bool) -> Couplings:
    """Return the couplings that are weighed when the priors name none. The first scouts."""
    lags = lags_of(array)
    bands = [(4, 0.5), (1, 0.5), (2, 0.5), (3, 0.5), (8, 0.5), (4, 0.1)]
    toeplitz = dict.fromkeys(Toeplitz(lags.within(steps), s) for steps, s in bands)
    # At a multiple of half a wavelength, the two signs give one and the same wave.
    signs = (-1,) if np.allclose(np.sin(2 * np.pi * lags.distances), 0) else (-1, 1)
    if approximate:
        return (Uncoupled(), *(Impedance(sign, _RESCATTERING, residual=0.002) for sign in signs))
    impedances = [Impedance(sign) for sign in signs]
    if isinstance(array, ULA):
        return (*toeplitz, Uncoupled(), *impedances)
    return (Uncoupled(), *impedances, *toeplitz)  # Toeplitz may have too many terms to scout.


def log_odds(couplings: Couplings) -> dict[str, float]:
    """Return the log prior probability of one variant of each kind.

    No coupling is as likely as all the other kinds together, and those are alike.
    """
    sizes = Counter(coupling.kind for coupling in couplings)
    weights = {kind: max(len(sizes) - 1, 1) if kind == "none" else 1 for kind in sizes}
    return {kind: math.log(weights[kind] / sum(weights.values()) / sizes[kind]) for kind in sizes}
