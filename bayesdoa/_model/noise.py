"""The noise's covariance Q: white, unequal, or correlated between neighbouring channels."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from bayesdoa._arrays.angles import Floats, namespace
from bayesdoa._arrays.base import Array
from bayesdoa._arrays.lags import lags_of
from bayesdoa._model.built_in import (
    PER_DB,
    REAL_AND_IMAGINARY,
    BuiltIn,
    NoiseStack,
    Site,
    Stage,
    log_level_changes,
    pieces_of,
    relative_levels,
)
from bayesdoa._model.component import Component, Slot
from bayesdoa._model.sites import Prior, check_prior, to_complex
from bayesdoa._util.deferred import jnp
from bayesdoa._util.errors import InputError, positive_number
from bayesdoa._util.findings import Finding, two_digits


class Noise(Component):
    """How the noise is shared among the channels. Subclass it, and write `sample`."""

    @abstractmethod
    def sample(self, array: Array) -> Any:
        """Draw any NumPyro sites, and return Q, which the model multiplies by "noise_variance".

        Q is a positive definite matrix of sensors × sensors, or its diagonal alone. Keep the mean
        of the diagonal near 1, so that "noise_variance" is the mean variance of a channel.
        """


@dataclass(frozen=True)
class WhiteNoise(Noise, BuiltIn):
    """Q = I."""

    kind: ClassVar[str] = "white"

    def __repr__(self) -> str:
        return repr(self.kind)

    def sample(self, array: Array) -> Any:
        return jnp.ones(())  # A scalar lets the likelihood take its fast path.

    def _pieces(self) -> tuple[Any, ...]:
        return ()


@dataclass(frozen=True)
class UnequalNoise(Noise, BuiltIn):
    """Independent channels, each with a noise level of its own.

    The site "noise_levels" is in decibels. Only its differences count: Q has a mean of 1.

    Args:
        db: The standard deviation of a level.
        prior: Instead, any prior on the levels, of shape (sensors,).
    """

    db: float = 3.0
    prior: Prior | None = None

    kind: ClassVar[str] = "unequal"
    _stage = Stage.NOISE_LEVELS
    _scale_fields = ("db",)
    _least_sources, _rate = 0, PER_DB

    def __post_init__(self) -> None:
        object.__setattr__(self, "db", positive_number("The noise's spread in dB", self.db))
        check_prior("the noise levels", self.prior)
        if self.prior is not None and self.db != UnequalNoise.db:
            raise InputError("Give UnequalNoise either db or a prior.")

    def sample(self, array: Array) -> Any:
        return self._sample_effect(array)

    def _sites(self, array: Array, sources: int) -> list[Site]:
        return [Site("noise_levels", (array.sensors,), self.db, "sensor", given=self.prior)]

    def _effect(self, constants: Any, x: Any) -> Any:
        return relative_levels(x)

    def _on_noise(self, constants: Any, noise: NoiseStack, x: Floats) -> NoiseStack:
        levels = self._effect(constants, x)
        return noise.louder(np.log(levels), log_level_changes(levels))

    def _findings(self, sites: Mapping[str, Any]) -> list[Finding]:
        db = two_digits(np.ptp(sites["noise_levels"]))
        return [Finding("noise-levels", "noise", "channel noise differs by {db:g} dB", {"db": db})]


class NoiseWithCorrelation(Noise, BuiltIn):
    """Noise whose effect is a matrix of correlations. The channels' ``levels`` may differ too."""

    levels: UnequalNoise | None

    _stage = Stage.NOISE_CORRELATION
    _scale_fields = ("scale",)
    _least_sources = 0

    def sample(self, array: Array) -> Any:
        matrix = self._sample_effect(array)
        if self.levels is None:
            return matrix
        size = jnp.sqrt(self.levels.sample(array))
        return size[:, None] * matrix * size

    @abstractmethod
    def _derivatives(self, constants: Any, x: Floats, matrix: Any) -> Any:
        """Return the derivative of the effect, ``matrix``, by each unknown."""

    def _on_noise(self, constants: Any, noise: NoiseStack, x: Floats) -> NoiseStack:
        matrix = self._effect(constants, x)
        changes = self._derivatives(constants, x, matrix)
        if noise.shape_changes is not None:  # A score test has several, each with no effect yet.
            changes = np.concatenate([noise.shape_changes, changes])
        return noise._replace(shape=matrix, shape_changes=changes)

    def _pieces(self) -> tuple[Any, ...]:
        return (*pieces_of(self.levels), self)

    def _around(self, inner: Any) -> Self:
        return replace(self, levels=inner) if isinstance(inner, UnequalNoise) else self  # type: ignore[type-var]


@dataclass(frozen=True)
class CorrelatedNoise(NoiseWithCorrelation):
    """Channel m shares noise with an earlier channel n, with correlation ρ to the power m − n.

    The site "noise_correlation" is a complex z, with ``ρ = z / √(1 + |z|²)``.

    Args:
        scale: The standard deviation of the real part of z. The imaginary part has half of it.
        levels: An `UnequalNoise`, if the channels' levels differ too.
    """

    scale: float = 0.5
    levels: UnequalNoise | None = None

    kind: ClassVar[str] = "correlated"

    def __post_init__(self) -> None:
        object.__setattr__(self, "scale", positive_number("The correlation's scale", self.scale))
        if not isinstance(self.levels, UnequalNoise | None):
            raise InputError(f"The levels must be bd.UnequalNoise(...), not {self.levels!r}.")

    def _sites(self, array: Array, sources: int) -> list[Site]:
        return [Site("noise_correlation", (2,), self.scale * np.array([1, 0.5]))]

    def _constants(self, array: Array) -> Any:
        """Return m − n, for each pair of channels."""
        return np.subtract.outer(*[np.arange(array.sensors)] * 2)

    def _effect(self, lag: Any, x: Any) -> Any:
        xp = namespace(x)
        rho = to_complex(x) / xp.sqrt(1 + x @ x)
        return _hermitian(xp.cumprod(xp.where(lag[:, 0] > 0, rho, 1)), lag)

    def _derivatives(self, lag: Any, x: Floats, matrix: Any) -> Any:
        norm = np.sqrt(1 + x @ x)
        slopes = (REAL_AND_IMAGINARY - matrix[1, 0] * x / norm) / norm  # of ρ
        return _hermitian(slopes[:, None] * (lag[:, 0] * matrix[lag[:, 0] - 1, 0]), lag)

    def _findings(self, sites: Mapping[str, Any]) -> list[Finding]:
        size = np.linalg.norm(sites["noise_correlation"])
        text = "neighbouring channels share noise, with a correlation of {rho:.2g}"
        return [Finding("correlated-noise", "noise", text, {"rho": size / np.hypot(1, size)})]


def _hermitian(by_lag: Any, lag: Any) -> Any:
    """Return the Hermitian Toeplitz matrices that have these first columns."""
    below = by_lag[..., np.abs(lag)]
    return namespace(by_lag).where(lag >= 0, below, below.conj())


@dataclass(frozen=True)
class NearbyNoise(NoiseWithCorrelation):
    """Antennas share noise, with correlation ρ to the power of their distance over the least.

    The site "nearby_correlation" is x, with ρ = tanh |x|. For x < 0, Q is that matrix's inverse.
    """

    scale: float
    levels: UnequalNoise | None = None

    kind: ClassVar[str] = "nearby"

    def _sites(self, array: Array, sources: int) -> list[Site]:
        return [Site("nearby_correlation", (1,), self.scale)]

    def _constants(self, array: Array) -> Any:
        """Return each pair's distance over the least."""
        lags = lags_of(array)
        return np.append(0, lags.steps)[lags.index]

    def _effect(self, steps: Any, x: Any) -> Any:
        xp = namespace(x)
        matrix = (xp.tanh(xp.where(x < 0, -x, x)) + 1e-12) ** steps
        return xp.where(x < 0, xp.linalg.inv(matrix), matrix)

    def _derivatives(self, steps: Any, x: Floats, matrix: Any) -> Any:
        rho = np.tanh(np.abs(x)) + 1e-12
        change = steps * rho ** (steps - 1) * (1 - rho**2)
        return (matrix @ change @ matrix if x[0] < 0 else change)[None]

    def _findings(self, sites: Mapping[str, Any]) -> list[Finding]:
        text = "nearby antennas share noise, with a correlation of {rho:.2g}"
        rho = np.tanh(sites["nearby_correlation"][0])
        return [Finding("nearby-noise", "noise", text, {"rho": rho})]


NOISE = Slot(
    "noise",
    Noise,
    {"white": WhiteNoise(), "unequal": UnequalNoise(), "correlated": CorrelatedNoise()},
    lambda prior: UnequalNoise(prior=prior),
)
