"""The noise's covariance Q: white, unequal, or correlated between neighbouring channels."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from bayesdoa._arrays.base import Array
from bayesdoa._model.parts import Part, Slot
from bayesdoa._model.sites import Prior, check_prior, sample, to_complex
from bayesdoa._util.errors import InputError, positive_number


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

    The site "noise_correlation" is a complex z, with ρ = z / √(1 + |z|²).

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
        pair = sample("noise_correlation", dist.Normal(0.0, self.scale * np.array([1, 0.5])), (2,))
        rho = to_complex(pair) / jnp.sqrt(1 + pair @ pair)
        powers = jnp.cumprod(jnp.where(np.arange(array.sensors) > 0, rho, 1))
        lag = np.subtract.outer(*[np.arange(array.sensors)] * 2)
        matrix = jnp.where(lag >= 0, powers[np.abs(lag)], powers[np.abs(lag)].conj())
        if self.levels is None:
            return matrix
        size = jnp.sqrt(self.levels.sample(array))
        return size[:, None] * matrix * size


NOISE = Slot(
    "noise",
    Noise,
    {"white": WhiteNoise(), "unequal": UnequalNoise(), "correlated": CorrelatedNoise()},
    lambda prior: UnequalNoise(prior=prior),
)
