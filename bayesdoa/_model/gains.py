"""The channels' gains g: equal, or with errors in size and phase."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from bayesdoa._arrays.base import Array
from bayesdoa._model.parts import Part, Slot
from bayesdoa._model.sites import NO_SPREAD, Prior, check_prior, sample
from bayesdoa._util.deferred import dist, jnp
from bayesdoa._util.errors import InputError, finite_number

TO_LOG = np.array([np.log(10) / 20, 1j * np.pi / 180])  # from dB and degrees to log g


@dataclass(frozen=True)
class Gains(Part):
    """A complex gain for each channel, with Gaussian errors in decibels and degrees.

    The gains multiply the signal and not the noise. For another law, subclass this and replace
    `sample`.

    Args:
        db: The standard deviation of a channel's gain.
        degrees: The standard deviation of its phase.
        prior: Instead, any prior on the site "gains", of shape (sensors, 2): dB and degrees.
    """

    db: float = 1.0
    degrees: float = 10.0
    prior: Prior | None = None

    kind: ClassVar[str] = "unequal"

    def __post_init__(self) -> None:
        for name in ("db", "degrees"):
            value = finite_number(f"The gains' {name}", getattr(self, name))
            if value < 0:
                raise InputError(f"The gains' {name} is a standard deviation. Give 0 or more.")
            object.__setattr__(self, name, value)
        check_prior("the gains", self.prior)
        if self.prior is not None and (self.db, self.degrees) != (Gains.db, Gains.degrees):
            raise InputError("Give Gains either db and degrees, or a prior.")

    def sample(self, array: Array) -> Any:
        """Draw any NumPyro sites, and return the complex gains, of shape (sensors,)."""
        prior = self.prior
        if prior is None:
            prior = dist.Normal(0.0, jnp.maximum(jnp.array([self.db, self.degrees]), NO_SPREAD))
        return jnp.exp((sample("gains", prior, (array.sensors, 2), "sensor") * TO_LOG).sum(axis=1))


class EqualGains(Gains):
    """g = 1: matched or calibrated channels."""

    kind: ClassVar[str] = "equal"

    def __repr__(self) -> str:
        return repr(self.kind)

    def sample(self, array: Array) -> Any:
        return jnp.ones(array.sensors)


@dataclass(frozen=True)
class ChannelLevels(Gains):
    """Receivers whose gains differ in size, by ``db``. These act on a channel's noise too.

    The site "channel_levels" is in decibels, and the factors have a mean square of 1. ``inner``
    holds the gains that act on signals alone.
    """

    inner: Gains = field(default_factory=EqualGains)

    kind: ClassVar[str] = "levels"

    def __repr__(self) -> str:
        return f"ChannelLevels(db={self.db:g}, inner={self.inner!r})"

    def sample(self, array: Array) -> Any:
        return self.inner.sample(array)

    def sample_levels(self, array: Array) -> Any:
        """Draw the factors on each channel's whole output."""
        levels = sample("channel_levels", dist.Normal(0.0, self.db), (array.sensors,), "sensor")
        powers = 10 ** (levels / 10)
        return (powers / powers.mean()) ** 0.5


GAINS = Slot("gains", Gains, {"equal": EqualGains(), "unequal": Gains()}, lambda p: Gains(prior=p))
