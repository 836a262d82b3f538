"""The most log evidence that a move can add to a mode which leaves a residual."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable

import numpy as np

from bayesdoa._inference.narrowband.block import Block
from bayesdoa._inference.narrowband.fitted import Fitted
from bayesdoa._inference.narrowband.screening import BlockTest, Test
from bayesdoa._inference.search.likelihood import Bound
from bayesdoa._model.built_in import Stage

# A score test may understate a gain by these factors: that of a small change to the wavefronts, and
# that of a change to the noise alone, which is seldom small.
_NONLINEAR, _NONLINEAR_NOISE = 1.03, 1.3


class Bounds:
    """If a move explains a share f of the residual, the misfit falls with it.

    So its gain grows as −log(1 − f), up to the mode's excess deviance. A move that changes only
    the wavefronts is held against the residual between the signal's and the noise's subspace. The
    rest may be of second order, and vanish with that.
    """

    def __init__(self, fitted: Fitted, tests: Iterable[Test]) -> None:
        self._fitted, (across, self._whole) = fitted, fitted.residuals
        self._across = across.energy / 2
        # Steering errors can explain all of that residual which is of first order.
        for test in tests if fitted.excess_deviance else ():
            if isinstance(test, BlockTest) and test.block.stage == Stage.STEERING:
                gain = test.likelihood.weigh(np.zeros(1), fitted.tempered_by).gains.max()
                self._across = min(self._across, gain + across.dimensions / 2)

    @property
    def _nonlinearity(self) -> float:
        """It grows with the error in the wavefronts, and with how far the noise has yet to fall."""
        fitted = self._fitted
        return _NONLINEAR + fitted.wavefront_error / 2 + math.log(fitted.noise_inflation) / 50

    def of(
        self, gain: float, cost: float, unknowns: float, blocks: Collection[Block], linear: float
    ) -> Bound:
        """``gain`` and ``cost`` are for the untempered likelihood. An echo adds no ``blocks``.

        ``linear`` is what the move adds if the misfit stays as it is.
        """
        fitted, (energy, dimensions) = self._fitted, self._whole
        is_across = not blocks or any(map(_acts_across, blocks))
        is_noise = not is_across and not any(block.perturbs_manifold for block in blocks)
        share = gain / (self._across if is_across else energy / 2)
        tempered = max(energy / fitted.tempered_by, dimensions)

        def added(factor: float) -> float:
            left = max(1 - factor * share, 1e-9)
            most = min(-tempered / 2 * math.log(left), fitted.excess_deviance)
            sharper = min(1 / left / fitted.tempered_by, fitted.noise_inflation)
            return max(most - max(cost + unknowns / 2 * math.log(sharper), 0), linear)

        likely = added(1.0)
        return Bound(
            likely, max(likely, added(_NONLINEAR_NOISE if is_noise else self._nonlinearity))
        )


def _acts_across(block: Block) -> bool:
    """Tell a block that changes the wavefronts, and leaves the noise alone."""
    return block.perturbs_manifold and block.stage != Stage.CHANNEL_LEVELS
