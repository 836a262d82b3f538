"""The classes of the talkers' model, for NumPy and JAX alike.

Talkers seldom hold one frequency at one moment. So each time-frequency point's unit vector z comes
from one class. A class with covariance B has the complex angular Gaussian density
det(B)⁻¹ (zᴴ B⁻¹ z)⁻ᴺ, relative to the uniform one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from bayesdoa._arrays.angles import namespace
from bayesdoa._data.bins import Bins

# A talker has B = κ h hᴴ + Q, with a class for each of these κ. Q holds the room and the noise.
CLARITIES = np.array([3.0, 20.0, 200.0])
BACKGROUNDS = ("reverberation", "white noise", "shared noise")
_WHITE = 0.2  # beside a diffuse field of unit power
_NOISE = 10.0  # A point's power in the units of Q, which is about a typical κ.


class Classes(NamedTuple):
    """All that does not depend on the talkers."""

    inverse: Complex[Any, "bins sensors sensors"]  # Q⁻¹
    whitened: Complex[Any, "bins sensors points"]  # Q⁻¹ z
    lengths: Float[Any, "bins points"]  # zᴴ Q⁻¹ z
    log_densities: Float[Any, "backgrounds bins points"]  # That of Q comes first.


def classes_of(bins: Bins) -> Classes:
    assert bins.onsets is not None
    (units, _, quiet), xp = bins.onsets, namespace(bins.onsets.units)
    sensors, common = units.shape[1], bins.common()
    white = 0 * bins.diffuse + np.eye(sensors)
    room = bins.diffuse + _WHITE * white + _NOISE * quiet
    shapes = xp.stack([room, white, common[:, None] * common + _WHITE / 4 * white])
    inverses = xp.linalg.inv(shapes)
    whitened = inverses @ units
    lengths = (units.conj() * whitened).real.sum(axis=2)
    log_densities = -xp.linalg.slogdet(shapes)[1][..., None] - sensors * xp.log(lengths)
    return Classes(inverses[0], whitened[0], lengths[0], log_densities)


class Overlaps(NamedTuple):
    """How the points lie to some responses h. The last two have the clarities on a first axis."""

    whitened: Complex[Any, "bins sensors talkers"]  # Q⁻¹ h
    inner: Complex[Any, "bins talkers points"]  # hᴴ Q⁻¹ z
    pulls: Float[Any, "clarities bins talkers 1"]  # κ / (1 + κ hᴴ Q⁻¹ h)
    left: Float[Any, "clarities bins talkers points"]  # zᴴ B⁻¹ z / zᴴ Q⁻¹ z


def overlaps(classes: Classes, responses: Any, clarities: Any = CLARITIES) -> Overlaps:
    whitened, inner = classes.inverse @ responses, responses.conj().mT @ classes.whitened
    sizes = (responses.conj() * whitened).real.sum(axis=1)[..., None]
    pulls = 1 / (1 / clarities[:, None, None, None] + sizes)
    shares = (inner.real**2 + inner.imag**2) / classes.lengths[:, None]
    return Overlaps(whitened, inner, pulls, 1 - pulls * shares)


def log_densities(classes: Classes, at: Overlaps) -> Float[Any, "classes bins points"]:
    """Return every class's log density: the backgrounds, then each talker's at each clarity."""
    xp, sensors = namespace(at.left), classes.inverse.shape[1]
    ratios = xp.log(at.pulls / CLARITIES[:, None, None, None]) - sensors * xp.log(at.left)
    talkers = ratios.transpose(2, 0, 1, 3).reshape(-1, *classes.lengths.shape)
    return xp.concatenate([classes.log_densities, talkers + classes.log_densities[0]])


def talker_shares(shares: Any) -> Any:
    """Add up each talker's classes."""
    return shares[len(BACKGROUNDS) :].reshape(-1, len(CLARITIES)).sum(axis=1)
