"""The prior on the sources' powers."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats

# A source is most often within a few decibels of the strongest. What is far fainter is more likely
# an echo or a flaw of the array, and needs more evidence.
ALIKE_POWERS = 0.99  # the probability that a source is like the strongest
ALIKE_SD = 1.0  # the standard deviation of the difference of their log powers: 4.3 dB


class PowerPrior(NamedTuple):
    """A Gaussian on the log of a lone source's power."""

    mean: float
    sd: float
    is_default: bool = False  # A user's prior stands as it is, with no likeness between sources.

    def log_factors(self, log_powers: Any, strongest: float) -> Any:
        """Return the log of how much likelier each power is, beside the strongest, than alone."""
        if not self.is_default or strongest == -math.inf:
            return 0 * log_powers
        squares = ((log_powers - self.mean) / self.sd) ** 2 - (
            (log_powers - strongest) / ALIKE_SD
        ) ** 2
        return np.log(1 - ALIKE_POWERS + ALIKE_POWERS * self.sd / ALIKE_SD * np.exp(squares / 2))

    def log_alike(self, log_powers: Floats) -> float:
        """Return the same for all the sources together."""
        if len(log_powers) < 2:
            return 0.0
        ordered = np.sort(log_powers)
        return float(self.log_factors(ordered[:-1], ordered[-1]).sum())
