"""A diffuse field: isotropic noise, a smooth sky, or multipath from many directions."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Complex

from bayesdoa._arrays.angles import Floats, namespace
from bayesdoa._arrays.base import Array, shape_of
from bayesdoa._arrays.measured import Measured
from bayesdoa._arrays.scan import scan
from bayesdoa._model.built_in import Site, identity
from bayesdoa._model.noise import NoiseWithCorrelation, UnequalNoise
from bayesdoa._model.sites import to_complex
from bayesdoa._util.findings import Finding, two_digits

Matrices = Complex[Any, "lobes sensors sensors"]

_LOBES_A_BEAM, _MOST_LOBES = 1.25, 16  # of the narrow ones
_LOBE_WIDTH = 0.4  # a narrow lobe's standard deviation, over the step to the next


@dataclass(frozen=True, eq=False)
class DiffuseField(NoiseWithCorrelation):
    """Noise that arrives as uncorrelated waves from all round, beside the receivers' white noise.

    Q = (I + Σ_j w_j Γ_j) / (1 + Σ_j w_j). Each Γ_j is the coherence of a lobe of waves. Broad
    lobes add up to an isotropic field or a smooth sky. Narrow ones, about a beam apart round the
    horizon, stand for clusters of echoes. The site "diffuse_level" is the field's power over
    the white noise's, and "diffuse_shape" holds the logarithm of a factor on each lobe.
    """

    median: float  # of the level, whose prior is log-normal
    log_sd: float
    unevenness: float  # the standard deviation of the shape, on the broad lobes
    echoes: tuple[float, float] | None = None  # its mean and sd on the narrow lobes, if any
    levels: UnequalNoise | None = None
    response: Any = field(default=None, repr=False)  # a calibration's matrix, as pairs of reals

    kind: ClassVar[str] = "diffuse"
    _scale_fields = ()  # type: ignore[assignment]
    _is_absent_at_mean = False

    def _sites(self, array: Array, sources: int) -> list[Site]:
        mean = namespace(self.median).log(self.median)
        moments = [(0.0, self.unevenness)] * len(_lobes(array, False))
        if self.echoes is not None and sources:
            moments += [self.echoes] * (len(_lobes(array, True)) - len(moments))
        shape = namespace([self.unevenness, *(self.echoes or ())]).array(moments)
        return [
            Site("diffuse_level", (), self.log_sd, mean=mean, is_log=True),
            Site("diffuse_shape", (len(shape),), shape[:, 1], mean=shape[:, 0]),
        ]

    def _constants(self, array: Array) -> Matrices:
        """Return each Γ_j, with a mean diagonal of 1."""
        lobes = _lobes(array, self.echoes is not None)
        if self.response is not None:
            response = to_complex(self.response)
            lobes = response @ lobes @ response.conj().T
        return lobes / lobes.diagonal(0, 1, 2).real.mean(axis=1)[:, None, None]

    def _effect(self, lobes: Matrices, x: Any) -> Any:
        weights = _weights(x)
        matrix = (weights @ lobes[: len(weights)].reshape(len(weights), -1)).reshape(
            lobes.shape[1:]
        )
        return (identity(len(matrix)) + matrix) / (1 + weights.sum())

    def _derivatives(self, lobes: Matrices, x: Floats, matrix: Any) -> Any:
        weights = _weights(x)
        by_lobe = (weights / (1 + weights.sum()))[:, None, None] * (lobes[: len(weights)] - matrix)
        return np.concatenate([by_lobe.sum(axis=0, keepdims=True), by_lobe])

    def _findings(self, sites: Mapping[str, Any]) -> list[Finding]:
        level = sites["diffuse_level"] * np.exp(sites["diffuse_shape"]).mean()
        text = "about {percent:g}% of the noise is multipath or other waves from all round"
        percent = two_digits(100 * level / (1 + level))
        return [Finding("diffuse-field", "noise", text, {"percent": percent})]

    def _for_one_snapshot(self) -> DiffuseField:
        """There, a narrow lobe is just one more source."""
        return replace(self, echoes=None)


def _weights(x: Any) -> Any:
    """Return each w_j, from the unknowns."""
    return namespace(x).exp(x[0] + x[1:]) / (len(x) - 1)


@lru_cache(maxsize=16)
def _lobes(array: Array, with_narrow: bool) -> Matrices:
    (low, high), is_measured = (
        np.deg2rad(shape_of(array).field_of_view),
        isinstance(array, Measured),
    )
    lobes = (
        _tabulated(array, np.deg2rad([0.0, 90, 180, 270]), 1.0)
        if is_measured
        else _broad_lobes(array)
    )
    if not with_narrow:
        return lobes
    count = min(math.ceil(_LOBES_A_BEAM * (high - low) / shape_of(array).beamwidth), _MOST_LOBES)
    step = (high - low) / count
    narrow = _tabulated if is_measured else _von_mises_fisher
    centres = low + step * (np.arange(count) + 0.5)
    return np.concatenate([lobes, narrow(array, centres, (_LOBE_WIDTH * step) ** -2)])


def _broad_lobes(array: Array) -> Matrices:
    """Return the coherences of waves whose intensity is (1 ± u·e)², for each principal axis e.

    An array cannot tell the two sides of an axis along which it has no extent, so those are one.
    """
    centred = array.positions - array.positions.mean(axis=0)
    extents, axes = np.linalg.eigh(centred.T @ centred)
    lags = 2 * np.pi * (centred[:, None] - centred) @ axes
    k = np.maximum(np.linalg.norm(lags, axis=-1), 1e-2)
    # The means of exp(j k·u), times 1, u·e and (u·e)², in terms of spherical Bessel functions.
    j0 = np.sin(k) / k
    j1 = (j0 - np.cos(k)) / k
    j2, cosines = 3 * j1 / k - j0, np.moveaxis(lags, -1, 0) / k
    even, odd = j0 + j1 / k - j2 * cosines**2, 2j * j1 * cosines
    is_seen = extents > 1e-6 * extents[-1]
    return np.concatenate([(even + odd)[is_seen], (even - odd)[is_seen], even[~is_seen][:1]])


def _von_mises_fisher(array: Array, azimuths: Floats, concentration: float) -> Matrices:
    """Return the coherences of waves whose intensity is exp(κ u·μ), for μ on the horizon.

    At a lag k, that is (κ / sinh κ) (sinh r / r), with r² = κ² − |k|² + 2jκ k·μ.
    """
    lags, kappa = 2 * np.pi * (array.positions[:, None] - array.positions), concentration
    along = np.moveaxis(lags[..., :2] @ [np.cos(azimuths), np.sin(azimuths)], -1, 0)
    r = np.sqrt(kappa**2 - np.vecdot(lags, lags) + 2j * kappa * along + 1e-12)
    return kappa / r * (np.exp(r - kappa) - np.exp(-r - kappa)) / -np.expm1(-2 * kappa)


def _tabulated(array: Array, azimuths: Floats, concentration: float) -> Matrices:
    """Return the same for waves on the horizon, from the array's responses alone."""
    points = scan(array, shape_of(array).field_of_view)
    intensities = np.exp(concentration * (np.cos(points.angles - azimuths[:, None]) - 1))
    return (points.steering * (intensities * points.shares)[:, None]) @ points.steering.conj().T
