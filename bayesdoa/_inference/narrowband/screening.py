"""What each absent block would gain, from one linearisation at a mode."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayesdoa._inference.narrowband.block import Block, in_order
from bayesdoa._inference.narrowband.fitter import Fitter
from bayesdoa._inference.narrowband.scoring import Expansion
from bayesdoa._inference.sizes import Sized, weigh_sizes


def screen(fit: Fitter, absent: Sequence[Block]) -> list[Sized]:
    """Return the evidence for each block at each size. Each has no effect at its prior's mean."""
    if not absent:
        return []
    sources = len(fit.angles)
    values = {block: setting.x for block, setting in fit.settings.items()}
    values |= {block: block.prior(sources).mean for block in absent}
    every = in_order(values)
    at = Expansion(fit.data.array, fit.data.factor, fit.angles, every, [values[p] for p in every])

    places, end = {}, fit.angles.size
    for block in every:
        places[block] = slice(end, end + len(values[block]))
        end += len(values[block])
    is_fitted = np.ones(end, bool)
    for block in absent:
        is_fitted[places[block]] = False
    information = fit.snapshots * at.information
    taken = fit.root.T @ information[is_fitted]  # what the fitted unknowns can take up
    pull = fit.snapshots * at.score - fit.last_step @ information[is_fitted]

    def weigh(block: Block) -> Sized:
        own = places[block]
        left = information[own, own] - taken[:, own].T @ taken[:, own]
        return weigh_sizes(block.prior(sources), left, pull[own])

    return [weigh(block) for block in absent]
