"""The noise's covariance Q: white, unequal, or correlated between neighbouring channels."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar

import numpy as np

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.lags import lags_of
from bayesdoa._model.parts import Part, Slot
from bayesdoa._model.sites import Prior, check_prior, sample, to_complex
from bayesdoa._util.deferred import dist, jnp
from bayesdoa._util.errors import InputError, positive_number

CORRELATION_SD = np.array([1, 0.5])  # of the real and imaginary parts, at a scale of 1


class Noise(Part):
    """How the noise is shared among the channels. Subclass it, and write `sample`."""

    @abstractmethod
    def sample(self, array: Array) -> Any:
        """Draw any NumPyro sites, and return Q, which the model multiplies by "noise_variance".

        Q is a positive definite matrix of sensors × sensors, or its diagonal alone. Keep the mean
        of the diagonal near 1, so that "noise_variance" is the mean variance of a channel.
        """


@dataclass(frozen=True)
class WhiteNoise(Noise):
    """Q = I."""

    kind: ClassVar[str] = "white"

    def __repr__(self) -> str:
        return repr(self.kind)

    def sample(self, array: Array) -> Any:
        return jnp.ones(())  # A scalar lets the likelihood take its fast path.


@dataclass(frozen=True)
class UnequalNoise(Noise):
    """Independent channels, each with a noise level of its own.

    The site "noise_levels" is in decibels. Only its differences count: Q has a mean of 1.

    Args:
        db: The standard deviation of a level.
        prior: Instead, any prior on the levels, of shape (sensors,).
    """

    db: float = 3.0
    prior: Prior | None = None

    kind: ClassVar[str] = "unequal"

    def __post_init__(self) -> None:
        object.__setattr__(self, "db", positive_number("The noise's spread in dB", self.db))
        check_prior("the noise levels", self.prior)
        if self.prior is not None and self.db != UnequalNoise.db:
            raise InputError("Give UnequalNoise either db or a prior.")

    def sample(self, array: Array) -> Any:
        prior = dist.Normal(0.0, self.db) if self.prior is None else self.prior
        levels = 10 ** (sample("noise_levels", prior, (array.sensors,), "sensor") / 10)
        return levels / levels.mean()


@dataclass(frozen=True)
class CorrelatedNoise(Noise):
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

    def sample(self, array: Array) -> Any:
        pair = sample("noise_correlation", dist.Normal(0.0, self.scale * CORRELATION_SD), (2,))
        rho = to_complex(pair) / jnp.sqrt(1 + pair @ pair)
        powers = jnp.cumprod(jnp.where(np.arange(array.sensors) > 0, rho, 1))
        lag = np.subtract.outer(*[np.arange(array.sensors)] * 2)
        matrix = jnp.where(lag >= 0, powers[np.abs(lag)], powers[np.abs(lag)].conj())
        return _with_levels(matrix, self.levels, array)


@dataclass(frozen=True)
class NearbyNoise(Noise):
    """Antennas share noise, with correlation ρ to the power of their distance over the least.

    The site "nearby_correlation" is x, with ρ = tanh |x|. For x < 0, Q is that matrix's inverse.
    """

    scale: float
    levels: UnequalNoise | None = None

    kind: ClassVar[str] = "nearby"

    def sample(self, array: Array) -> Any:
        x = sample("nearby_correlation", dist.Normal(0.0, self.scale), (1,))[0]
        matrix = (jnp.tanh(jnp.where(x < 0, -x, x)) + 1e-12) ** distance_steps(array)
        return _with_levels(jnp.where(x < 0, jnp.linalg.inv(matrix), matrix), self.levels, array)


def distance_steps(array: Array) -> Any:
    """Return each pair's distance over the least."""
    lags = lags_of(array)
    return np.append(0, lags.steps)[lags.index]


@dataclass(frozen=True, eq=False)
class DiffuseField(Noise):
    """Weak multipath from all round, which is stronger from some directions than from others.

    Q = (I + X/2)², where X = Σ_j x_j a_j a_jᴴ over the rows a of ``waves``. The site
    "diffuse_field" has the part of x that all directions share, and then each one's own.
    """

    scale: float
    waves: Any = field(repr=False)  # directions × sensors × (real, imaginary)
    levels: UnequalNoise | None = None

    kind: ClassVar[str] = "diffuse"

    def __repr__(self) -> str:
        return f"DiffuseField(scale={self.scale:g}, levels={self.levels})"

    def sample(self, array: Array) -> Any:
        waves, weights = to_complex(self.waves), field_weights(len(self.waves))
        x = sample("diffuse_field", dist.Normal(0.0, self.scale), (len(weights),)) @ weights
        root = jnp.eye(array.sensors) + (waves.T * x) @ waves.conj() / 2
        return _with_levels(root @ root, self.levels, array)


@cache
def field_weights(directions: int) -> Any:
    """Return the matrix from the site "diffuse_field" to x. The field is as uneven as six rays."""
    return np.vstack(
        [np.full(directions, 1 / directions), np.eye(directions) / (6 * directions) ** 0.5]
    )


def _with_levels(matrix: Any, levels: UnequalNoise | None, array: Array) -> Any:
    if levels is None:
        return matrix
    size = jnp.sqrt(levels.sample(array))
    return size[:, None] * matrix * size


NOISE = Slot(
    "noise",
    Noise,
    {"white": WhiteNoise(), "unequal": UnequalNoise(), "correlated": CorrelatedNoise()},
    lambda prior: UnequalNoise(prior=prior),
)
