"""The couplings that are weighed, and how likely each is beforehand."""

import math
from collections import Counter
from functools import lru_cache

import numpy as np

from bayesdoa._arrays.base import Array, shape_of
from bayesdoa._arrays.lags import lags_of
from bayesdoa._arrays.measured import Measured
from bayesdoa._model.coupling import (
    Coupling,
    Equalised,
    Impedance,
    Rescattering,
    Toeplitz,
    Uncoupled,
)

Couplings = tuple[Coupling, ...]

# Most antennas couple weakly: by about −14 dB to a neighbour. Other bands and sizes are rarer.
WEAK_SCALE = 0.2
# The Toeplitz bands that are weighed: how many steps each spans, and its scale.
_BANDS = [(4, 0.5), (1, 0.5), (2, 0.5), (3, 0.5), (8, 0.5), (4, 0.1), (4, WEAK_SCALE)]


@lru_cache(maxsize=16)
def candidate_couplings(
    array: Array,
    named: Couplings = (),
    is_known: bool = False,
    approximate: bool = False,
    reference: float | None = None,
) -> Couplings:
    """Return the couplings that a user named, or else the defaults, with their equalised forms.

    The last three arguments describe a calibration, as in `Problem`. A line may come calibrated
    already, most likely at broadside, so the default allows for that. It does so for impedance
    alone: Toeplitz terms would be free enough to fit anything.
    """
    is_settled = isinstance(array, Measured) or (is_known and not approximate)
    plain = named or ((Uncoupled(),) if is_settled else _defaults(array, approximate))
    if is_known:
        return plain
    if reference is not None:
        kinds = Impedance | Toeplitz
        return (*plain, *(Equalised(each, reference) for each in plain if isinstance(each, kinds)))
    if (line := shape_of(array).line) is not None and not named:
        impedances = (each for each in plain if isinstance(each, Impedance))
        return (*plain, *(Equalised(each, line.broadside) for each in impedances))
    return plain


def _defaults(array: Array, approximate: bool) -> Couplings:
    lags = lags_of(array)
    # At a multiple of half a wavelength, the two signs give one and the same wave.
    signs = (-1,) if np.allclose(np.sin(2 * np.pi * lags.distances), 0) else (-1, 1)
    if approximate:
        return (Uncoupled(), *(Rescattering(sign, residual=0.002) for sign in signs))
    toeplitz = dict.fromkeys(Toeplitz(lags.within(steps), scale) for steps, scale in _BANDS)
    return (Uncoupled(), *map(Impedance, signs), *toeplitz)


def log_odds(couplings: Couplings) -> dict[str, float]:
    """Return the log prior probability of one variant of each kind.

    No coupling is as likely as all the other kinds together, and those are alike.
    """
    sizes = Counter(coupling.kind for coupling in couplings)
    weights = {kind: max(len(sizes) - 1, 1) if kind == "none" else 1 for kind in sizes}
    return {kind: math.log(weights[kind] / sum(weights.values()) / sizes[kind]) for kind in sizes}
