"""The channels' gains g: equal, or with errors in size and phase."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from bayesdoa._arrays.angles import Floats, namespace
from bayesdoa._arrays.base import Array
from bayesdoa._model.built_in import (
    PER_DB,
    BuiltIn,
    NoiseStack,
    Site,
    Stage,
    Waves,
    identity,
    log_level_changes,
    pieces_of,
    relative_levels,
)
from bayesdoa._model.component import Slot
from bayesdoa._model.sites import NO_SPREAD, Prior, check_prior
from bayesdoa._util.deferred import jnp
from bayesdoa._util.errors import InputError, finite_number
from bayesdoa._util.findings import Finding, two_digits

TO_LOG = np.array([np.log(10) / 20, 1j * np.pi / 180])  # from dB and degrees to log g


@dataclass(frozen=True)
class Gains(BuiltIn):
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
    _stage = Stage.GAINS
    _scale_fields = ("db", "degrees")
    _perturbs_manifold = True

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
        return self._sample_effect(array)

    def _sites(self, array: Array, sources: int) -> list[Site]:
        xp = namespace([self.db, self.degrees])
        sd = xp.maximum(xp.array([self.db, self.degrees]), NO_SPREAD)
        return [Site("gains", (array.sensors, 2), sd, "sensor", given=self.prior)]

    def _effect(self, constants: Any, x: Any) -> Any:
        return namespace(x).exp(x.reshape(-1, 2) @ TO_LOG)

    def _on_waves(self, constants: Any, waves: Waves, x: Floats) -> Waves:
        waves, sensors = waves * self._effect(constants, x), waves.shape[-1]
        units = (identity(sensors)[:, None] * TO_LOG[:, None]).reshape(-1, 1, 1, sensors)
        return np.concatenate([waves, units * waves[0]])

    def _mixing(self, constants: Any, x: Floats) -> Any:
        return np.diag(self._effect(constants, x))

    def _findings(self, sites: Mapping[str, Any]) -> list[Finding]:
        return [gain_finding(*sites["gains"].std(axis=0))]


def gain_finding(db: float, degrees: float) -> Finding:
    """Describe errors in the channels' gains that have these standard deviations."""
    text = "the channels' gains are off by about {db:g} dB and {degrees:g}°"
    return Finding("gains", "gains", text, {"db": two_digits(db), "degrees": two_digits(degrees)})


class EqualGains(Gains):
    """g = 1: matched or calibrated channels."""

    kind: ClassVar[str] = "equal"

    def __repr__(self) -> str:
        return repr(self.kind)

    def sample(self, array: Array) -> Any:
        return jnp.ones(array.sensors)

    def _pieces(self) -> tuple[Any, ...]:
        return ()


@dataclass(frozen=True)
class ChannelLevels(Gains):
    """Receivers whose gains differ in size, by ``db``. These act on a channel's noise too.

    The site "channel_levels" is in decibels, and the factors have a mean square of 1. ``inner``
    holds the gains that act on signals alone.
    """

    inner: Gains = field(default_factory=EqualGains)

    kind: ClassVar[str] = "levels"
    _stage = Stage.CHANNEL_LEVELS
    _scale_fields = ("db",)  # type: ignore[assignment]
    _least_sources, _rate = 0, PER_DB

    def __repr__(self) -> str:
        inner = "" if isinstance(self.inner, EqualGains) else f", inner={self.inner!r}"
        return f"ChannelLevels(db={self.db:g}{inner})"

    def sample(self, array: Array) -> Any:
        return self.inner.sample(array)

    def _sites(self, array: Array, sources: int) -> list[Site]:
        return [Site("channel_levels", (array.sensors,), self.db, "sensor")]

    def _effect(self, constants: Any, x: Any) -> Any:
        """Return the factor on each channel's whole output."""
        return relative_levels(x) ** 0.5

    def _on_waves(self, constants: Any, waves: Waves, x: Floats) -> Waves:
        factors = self._effect(constants, x)
        waves, changes = waves * factors, log_level_changes(factors**2) / 2
        return np.concatenate([waves, changes[:, None, None] * waves[0]])

    def _on_noise(self, constants: Any, noise: NoiseStack, x: Floats) -> NoiseStack:
        levels = self._effect(constants, x) ** 2
        return noise.louder(np.log(levels), log_level_changes(levels))

    def _findings(self, sites: Mapping[str, Any]) -> list[Finding]:
        text = "the channels' levels differ by {db:g} dB, noise included"
        db = two_digits(np.ptp(sites["channel_levels"]))
        return [Finding("channel-levels", "gains", text, {"db": db})]

    def _pieces(self) -> tuple[Any, ...]:
        return (*pieces_of(self.inner), self)

    def _around(self, inner: Any) -> Self:
        return replace(self, inner=inner)


GAINS = Slot("gains", Gains, {"equal": EqualGains(), "unequal": Gains()}, lambda p: Gains(prior=p))
