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
from bayesdoa._inference.wideband.kernel import Expansion

_NUDGE = 0.02  # beamwidths
_SHORTENING = 0.02  # Echoes shorten all delays by about this share, which passes for elevation.
_FAULT_FREEDOM = 3.0  # A fault's size is known only roughly, so its error has heavy tails.


class Spread(NamedTuple):
    sd: Floats  # of each angle, in radians
    misfit: float  # how many times the model's variance the blocks' scatter shows
    freedom: float  # of Student's t
    delay_sd: float | None  # of delays that the fit lacks, but may be there


def spread_of(fit: Fitter, delays: Fault, misfit: float | None) -> Spread:
    """Add the doubts of a real recording to the model's own, unless the ``misfit`` is given."""
    if not fit.angles.size:
        return Spread(fit.angles, misfit or 1.0, 1e6, None)
    arcs, size, around = fit.angles.size, len(fit.stiffness), slice(None, None, fit.angles.ndim)
    if misfit is not None:
        variances = _covariance(fit, misfit).diagonal()[:arcs]
        return Spread(_as_angles(fit, variances), misfit, 1e6, None)

    at = fit.at if delays in fit.values else fit.with_fault(delays)
    ratios = _scatter_ratios(fit, at)
    misfit = float(np.median(ratios[:arcs][around]))
    rows, information = _covariance(fit, misfit)[:arcs], at.information[:size] / misfit
    from_data = np.einsum("ai,ij,aj->a", rows, information[:, :size], rows)
    variances = rows.diagonal() + from_data * (ratios[:arcs] / misfit - 1)
    freedom, delay_sd = BLOCKS / 2, None  # A few of the blocks hold most of the sound.
    if delays not in fit.values:
        delay_sd = _likely_size(fit, delays, at, float(ratios[size:].mean()))
        added = ((delay_sd * rows @ information[:, size:]) ** 2).sum(axis=1)
        variances += added
        share = float(np.mean((added / variances)[around]))
        freedom = 1 / ((1 - share) ** 2 / freedom + share**2 / _FAULT_FREEDOM)  # Satterthwaite's
    return Spread(_as_angles(fit, variances + _echo_variances(fit)), misfit, freedom, delay_sd)


def _covariance(fit: Fitter, misfit: float) -> Floats:
    return np.linalg.inv(fit.at.information / misfit + np.diag(fit.stiffness))


def _scatter_ratios(fit: Fitter, at: Expansion) -> Floats:
    """Return how many times the model's variance each unknown has, by the sandwich estimate.

    Echoes pull a direction one way in one block of frequency and time, and another way in the next,
    far more than noise would. And where the model is off, the data has less curvature than it.
    """
    groups = np.array_split(at.scores, min(BLOCKS, len(at.scores)))
    scores, expected = np.array([g.sum(axis=0) for g in groups]), at.information.diagonal() + 1e-300
    scatter = len(scores) ** 2 * scores.var(axis=0) / max(len(scores) - 1, 1)
    ratios = np.maximum(scatter / expected, fit.kernel.measured_misfit(fit.levels))
    nudge = _NUDGE * shape_of(fit.problem.array).beamwidth
    for arc in range(fit.angles.size):
        ratios[arc] /= np.clip(fit.curvature_along(arc, nudge) / expected[arc], 0.3, 1) ** 2
    return ratios


def _likely_size(fit: Fitter, fault: Fault, at: Expansion, misfit: float) -> float:
    """Return the root-mean-square size of a fault that is too small to be named.

    It still moves a direction. Its size follows from the part of it that moves none.
    """
    prior, sized = fault.prior(len(fit.angles)), fit.weigh(fault, at, misfit)
    chances = np.exp(sized.log_factors + prior.log_odds - np.logaddexp(0, sized.log_total))
    return math.sqrt(np.sum(chances * prior.scales**2)) + 1e-6


def _echo_variances(fit: Fitter) -> Floats:
    """Return what a room's echoes add to the elevations that a flat array sees."""
    variances, bins = np.zeros(fit.angles.shape), fit.problem.bins
    is_sound = bins is not None and bins.diffuse is not None
    if is_sound and fit.angles.ndim == 2 and is_flat(fit.problem.array.positions):
        up = np.abs(fit.angles[:, 1])
        variances[:, 1] = (np.arccos((1 - _SHORTENING) * np.cos(up)) - up) ** 2
    return variances.ravel()


def _as_angles(fit: Fitter, variances: Floats) -> Floats:
    """Turn variances along the arcs into standard deviations of the angles."""
    sd = np.minimum(np.sqrt(variances) * fit.directions.rates(fit.angles), np.pi / math.sqrt(3))
    return sd.reshape(fit.angles.shape)
