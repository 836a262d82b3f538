"""How far a wideband fit's directions may be off."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import shape_of
from bayesdoa._arrays.positions import is_flat
from bayesdoa._data.transform import BLOCKS
from bayesdoa._inference.wideband.faults import Fault
from bayesdoa._inference.wideband.fitter import Fitter

_NUDGE = 0.02  # beamwidths
_SHORTENING = 0.02  # Echoes shorten all delays by about this share, which passes for elevation.
_FAULT_FREEDOM = 3.0  # A fault's size is known only roughly, so its error has heavy tails.


class Spread(NamedTuple):
    sd: Floats  # of each angle, in radians
    misfit: float  # how many times the model's variance the blocks' scatter shows
    freedom: float  # of Student's t
    delay_sd: float | None  # of delays that the fit lacks, but may be there


def spread_of(fit: Fitter, delays: Fault, misfit: float | None) -> Spread:
    """Add two doubts to the model's own, unless the ``misfit`` is given.

    Echoes pull a direction one way in one block of frequency and time, and another way in the next,
    far more than noise would. That is the sandwich estimate. And a fault that is too small to be
    named still moves a direction. Its size follows from the part of it that moves none.
    """
    if not (arcs := fit.angles.size):
        return Spread(fit.angles, misfit or 1.0, 1e6, None)
    freedom = 1e6 if misfit else BLOCKS / 2  # A few of the blocks hold most of the sound.
    size, has_delays = len(fit.stiffness), misfit is not None or delays in fit.values
    at = fit.at if has_delays else fit.with_fault(delays)
    least = fit.kernel.measured_misfit(fit.levels)
    has_echoes = fit.problem.bins is not None and fit.problem.bins.diffuse is not None
    groups = np.array_split(at.scores, min(BLOCKS, len(at.scores)))
    scores = np.array([group.sum(axis=0) for group in groups])
    scatter = (len(scores) - 1 or 1) ** -1 * len(scores) ** 2 * scores.var(axis=0)
    ratios = np.maximum(scatter / (at.information.diagonal() + 1e-300), least)
    ratios = np.full(len(ratios), misfit) if misfit else ratios

    if not misfit:  # Where the model is off, the data shows less curvature than it expects.
        nudge = _NUDGE * shape_of(fit.problem.array).beamwidth
        seen = np.array([fit.curvature_along(arc, nudge) for arc in range(arcs)])
        ratios[:arcs] /= np.clip(seen / (at.information.diagonal()[:arcs] + 1e-300), 0.3, 1) ** 2

    misfit = float(np.median(ratios[: arcs : fit.angles.ndim]))
    information = at.information[:size] / misfit
    covariance = np.linalg.inv(information[:, :size] + np.diag(fit.stiffness))
    own = np.einsum("ai,ij,aj->a", covariance[:arcs], information[:, :size], covariance[:arcs])
    variances, delay_sd = covariance.diagonal()[:arcs] + own * (ratios[:arcs] / misfit - 1), None
    if not has_delays:
        prior, sized = delays.prior(len(fit.angles)), fit.weigh(delays, at, np.mean(ratios[size:]))
        chances = np.exp(sized.log_factors + prior.log_odds - np.logaddexp(0, sized.log_total))
        delay_sd = math.sqrt(np.sum(chances * prior.scales**2)) + 1e-6
        added = ((delay_sd * covariance[:arcs] @ information[:, size:]) ** 2).sum(axis=1)
        share = np.mean((added / (variances := variances + added))[:: fit.angles.ndim])
        freedom = float(1 / ((1 - share) ** 2 / freedom + share**2 / _FAULT_FREEDOM))
    if freedom < 1e6 and fit.angles.ndim == 2 and is_flat(fit.problem.array.positions):
        up = fit.angles[:, 1]
        variances[1::2] += (
            np.arccos((1 - _SHORTENING) * np.cos(up)) - np.abs(up)
        ) ** 2 * has_echoes
    sd = np.minimum(np.sqrt(variances) * fit.directions.rates(fit.angles), np.pi / math.sqrt(3))
    return Spread(sd.reshape(fit.angles.shape), misfit, freedom, delay_sd)
