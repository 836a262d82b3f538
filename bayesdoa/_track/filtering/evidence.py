"""What one frame says about a source that is on.

A source that the frame shows clearly comes as a *peak* of the frame's own posterior, which has
weighed the array's faults. A faint one has no peak to trust, so its whole likelihood is taken.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats, joined
from bayesdoa._results.fit import Fit
from bayesdoa._track.filtering import tangents
from bayesdoa._track.filtering.belief import Belief, inverse, log_normal
from bayesdoa._track.filtering.region import Region
from bayesdoa._track.filtering.residual import Curve, Residual

_STRONG = 60.0  # nats that a source gains, from which its peak stands for it
_FEWEST = 10  # With fewer snapshots than this, its SNR decides.
_WIDER = ((0.97, 1.0), (0.03, 4.0))  # shares of a peak, and their widths in its sd
_USUAL_SOURCES = 0.3  # that a frame's own search expects, at the odds that it gives a further one

# A faint source's SNR, and the chances: near what it was; or else any that a few frames can show.
_NEAR, _ANY = np.array([0.6, 1, 1.6]), np.array([1.0, 2, 4, 8])
_CHANCES = np.array([0.25, 0.45, 0.25, 0.0125, 0.0125, 0.0125, 0.0125])
_FAINTEST = 1.5  # standard deviations of the noise in one frame's beam power
_FINEST = 0.05  # of a variance. The nodes cannot resolve a narrower likelihood.


class Peak(NamedTuple):
    angles: Floats
    variances: Floats  # along each arc, of the errors that differ from frame to frame
    steady: Floats  # and of those that do not
    power: float  # over the noise
    doubt: float  # how many false peaks like this one a frame is expected to have


class Evidence(NamedTuple):
    peaks: list[Peak]
    residual: Residual | None  # None if the peaks are all that is known
    noise: float  # the variance that powers are divided by
    faintest: float  # the least SNR that counts as a source


def evidence_of(fit: Fit, region: Region, fresh: float, is_plain: bool) -> Evidence:
    """``fresh`` is the share of the frame that is new. A plain fit is of the built-in model."""
    sources = np.arange(len(fit.directions))
    if fit._beam is None or not is_plain or not fit.noise_variance or fit.powers is None:
        return Evidence(_peaks(fit, region, sources, fresh, None), None, 1.0, 0.0)
    sensors, snapshots = fit.array.sensors, fit.effective_snapshots or fit.snapshots

    def gains(excess: Floats) -> Floats:
        return max(snapshots, _FEWEST) * (excess - np.log1p(excess))

    strong = sources[gains(sensors * fit.powers / fit.noise_variance) > _STRONG]
    values, vectors = np.linalg.eigh(fit._beam.covariance * fit._beam.scale / fit.noise_variance)
    standing = gains(np.maximum(values - (1 + np.sqrt(sensors / snapshots)) ** 2, 0))
    # Coherent sources share an eigenvalue. One that is far too large is no faint source either.
    taken = min(len(strong), int(np.sum(standing > 0)))
    taken = max(taken, int(np.sum(standing > 3 * _STRONG)))
    left = max(snapshots - taken, 1e-6) * fresh
    residual = Residual(fit._beam, fit._searched, vectors[:, : max(sensors - taken, 1)], left)
    peaks = _peaks(fit, region, strong, fresh, fit.noise_variance)
    return Evidence(peaks, residual, fit.noise_variance, _FAINTEST / sensors / np.sqrt(snapshots))


def _peaks(
    fit: Fit, region: Region, sources: np.ndarray, fresh: float, noise: float | None
) -> list[Peak]:
    if not len(sources):
        return []
    angles = joined(fit.directions, fit.elevations if region.sky else None)
    angles = angles.reshape(len(angles), -1)
    variances = fit._arc_sds[:, : angles.shape[1]] ** 2
    powers = (np.ones(len(angles)) if fit.powers is None else fit.powers) / (noise or 1)
    # What noise does to a frame averages out, and what faults and echoes do does not. A variance
    # that is far above the noise's bound is mostly of those. With no bound, half is taken to be.
    passing, steady = variances / 2, variances / 2
    if noise is not None:
        passing = np.sqrt(variances * np.minimum(_noise_variances(fit, angles, powers), variances))
        steady = variances - 1.2 * passing
    chances = np.ones(len(angles)) if fit.probabilities is None else fit.probabilities
    doubts = _USUAL_SOURCES * (1 - chances) / np.maximum(chances, 1e-6)
    return [
        Peak(angles[k], passing[k] / fresh + 1e-16, steady[k], float(powers[k]), float(doubts[k]))
        for k in sources
    ]


def _noise_variances(fit: Fit, angles: Floats, powers: Floats) -> Floats:
    """Return the Cramér-Rao bound along each arc, for each source alone."""
    assert fit._beam is not None
    slopes = fit._beam.slope_energies(fit._searched, tangents.plain(angles))
    signal = np.maximum(powers, 1e-12)[:, None]
    snapshots = fit.effective_snapshots or fit.snapshots
    return (1 + 1 / (fit.array.sensors * signal)) / (2 * snapshots * signal * slopes)


def at_peak(belief: Belief, peak: Peak, region: Region) -> tuple[Belief, np.ndarray]:
    """Return the components as they are if this peak is their source's, and their parents.

    The weights are multiplied by the peak's density, as a multiple of a uniform one.
    """
    parents = np.repeat(np.flatnonzero(belief.is_on), len(_WIDER))
    shares, widths = np.tile(_WIDER, (len(parents) // len(_WIDER), 1)).T
    own = belief.take(parents)
    gaps = tangents.steps(own.angles, peak.angles[None])
    errors = widths[:, None, None] ** 2 * np.diag(peak.variances)
    if own.arcs == 2:
        turn = tangents.carried(np.broadcast_to(peak.angles, gaps.shape), own.angles)[:, :2, :2]
        errors = turn @ errors @ turn.mT
    gain = own.spreads @ inverse(own.spreads + errors)
    ratios = shares * region.size * np.exp(log_normal(gaps, own.spreads + errors))
    return own.given(np.vecdot(gain, gaps[:, None]), gain @ errors).times(ratios), parents


def on_curve(
    belief: Belief, curve: Curve, power: float, faintest: float, region: Region
) -> tuple[Belief, float]:
    """Multiply the components that are on by a faint source's likelihood, by quadrature.

    Also return the SNR that this frame suggests.
    """
    nodes, weights = _nodes(belief.arcs)
    powers = np.append(max(power, faintest) * _NEAR, faintest * _ANY)
    roots = np.sqrt(belief.spreads) if belief.arcs == 1 else np.linalg.cholesky(belief.spreads)
    places = tangents.stepped(belief.angles[:, None], nodes @ roots.mT)
    ratios = np.exp(curve.log_ratios(places, powers).clip(-200, 400))
    ratios = ratios.reshape(len(powers), *places.shape[:2]) * (weights * region.holds(places))
    by_power = _CHANCES * (ratios.sum(axis=2) @ (belief.weights * belief.is_on))
    mixed = np.where(belief.is_on[:, None], np.tensordot(_CHANCES, ratios, 1) + 1e-200, weights)
    totals = mixed.sum(axis=1)
    means = mixed / totals[:, None] @ nodes
    gaps = nodes - means[:, None]
    spreads = gaps.mT @ (gaps * (mixed / totals[:, None])[..., None])
    narrowest = spreads[:, 0] if belief.arcs == 1 else np.linalg.eigvalsh(spreads)[:, :1]
    spreads += np.maximum(_FINEST - narrowest, 0)[..., None] * np.eye(belief.arcs)
    updated = belief.given(np.vecdot(roots, means[:, None]), roots @ spreads @ roots.mT)
    return updated.times(totals), float(by_power @ powers / (by_power.sum() + 1e-300))


@cache
def _nodes(arcs: int) -> tuple[Floats, Floats]:
    """Return Gauss-Hermite nodes and weights for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(7 if arcs == 1 else 4)
    index = np.indices([len(nodes)] * arcs).reshape(arcs, -1).T
    return nodes[index], (weights / weights.sum())[index].prod(axis=1)
