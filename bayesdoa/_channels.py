"""Signs, in the covariance, that a channel is at fault."""

import numpy as np
from numpy.typing import NDArray

from bayesdoa._observations import Observations


def channel_warnings(data: Observations, response: NDArray[np.complex128] | None) -> list[str]:
    """Name dead channels. ``response`` is the calibration's, whose gains are no fault."""
    dead = np.flatnonzero(data.covariance.diagonal().real == 0)
    return [f"Channel {channel} is dead. Leave it out with --channels." for channel in dead]
