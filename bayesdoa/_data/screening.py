"""Many short recordings at once: which of them need no care, and earn no warning of clipping.

Each check on samples begins with a test of whether there is anything to look at. Those tests take
a first axis of recordings, so they are all that is run here.
"""

from __future__ import annotations

import numpy as np

from bayesdoa._arrays.angles import Complexes
from bayesdoa._arrays.peaks import energy
from bayesdoa._data.channels import piles_up
from bayesdoa._data.constant import may_have_mean
from bayesdoa._data.eigen import NOISE_FLOOR, Eigen
from bayesdoa._data.image import may_have_image
from bayesdoa._data.independence import scatters
from bayesdoa._data.loudness import has_outliers, may_have_burst
from bayesdoa._data.moments import short_survey
from bayesdoa._data.observations import Observations, is_representable, unit_power
from bayesdoa._data.phase_jumps import may_jump
from bayesdoa._data.quantisation import may_be_coarse


def untouched(samples: Complexes) -> list[Observations | None]:
    """Return what `condition` would for each recording, or None if it would look more closely."""
    (count, sensors, length), found = samples.shape, dict[int, Observations]()
    with np.errstate(all="ignore"):
        power = energy(samples, 1)
        usable = is_representable(power.min(axis=1)) & is_representable(power.max(axis=1))
    if length > max(2 * sensors, 24) and (usable := np.flatnonzero(usable)).size:
        moments = short_survey(samples := samples[usable])
        covariances = unit_power(moments.covariance, moments.scale)
        eigen = Eigen.of(covariances, length)
        is_suspect = (
            (eigen.values[:, -1] <= NOISE_FLOOR)
            | piles_up(samples)
            | may_be_coarse(samples)
            | may_jump(eigen)
            | may_have_mean(moments, eigen)
            | may_have_burst(moments)
            | has_outliers(samples / np.sqrt(moments.scale)[:, None, None])
            | scatters(moments, eigen)
            | may_have_image(samples, length)
        )
        for row in np.flatnonzero(~is_suspect).tolist():
            own, scale = samples[row], float(moments.scale[row])
            found[usable[row]] = data = Observations(covariances[row], length, scale, own, head=own)
            vars(data)["eigen"] = Eigen(eigen.values[row], eigen.vectors[row], length)
    return [found.get(index) for index in range(count)]
