"""What each absent part would gain, from one linearisation at a mode."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayesdoa._inference.narrowband.fitter import Fitter
from bayesdoa._inference.narrowband.parts import Part, in_order
from bayesdoa._inference.narrowband.scoring import Expansion
from bayesdoa._inference.sizes import Sized, weigh_sizes


def screen(fit: Fitter, absent: Sequence[Part]) -> list[Sized]:
    """Return the evidence for each part at each size. Each has no effect at its prior's mean."""
    if not absent:
        return []
    sources = len(fit.angles)
    values = {part: setting.x for part, setting in fit.settings.items()}
    values |= {part: part.prior(sources).mean for part in absent}
    every = in_order(values)
    at = Expansion(fit.data.array, fit.data.factor, fit.angles, every, [values[p] for p in every])

    places, end = {}, fit.angles.size
    for part in every:
        places[part] = slice(end, end + len(values[part]))
        end += len(values[part])
    is_fitted = np.ones(end, bool)
    for part in absent:
        is_fitted[places[part]] = False
    information = fit.snapshots * at.information
    taken = fit.root.T @ information[is_fitted]  # what the fitted unknowns can take up
    pull = fit.snapshots * at.score - fit.last_step @ information[is_fitted]

    def weigh(part: Part) -> Sized:
        own = places[part]
        left = information[own, own] - taken[:, own].T @ taken[:, own]
        return weigh_sizes(part.prior(sources), left, pull[own])

    return [weigh(part) for part in absent]
