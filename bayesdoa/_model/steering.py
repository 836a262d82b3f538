"""Errors in the steering vectors, which differ from source to source."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from bayesdoa._arrays.angles import Floats, namespace
from bayesdoa._arrays.base import Array
from bayesdoa._arrays.measured import Measured
from bayesdoa._model.built_in import (
    REAL_AND_IMAGINARY,
    BuiltIn,
    Site,
    Stage,
    Waves,
    as_complex,
    with_errors,
)
from bayesdoa._model.component import Slot
from bayesdoa._model.sites import fixed_value, sample
from bayesdoa._model.spike_and_slab import check_scale
from bayesdoa._util.deferred import jnp
from bayesdoa._util.findings import Finding, two_digits

_MODES_IN_ONE_SNAPSHOT = 12  # There, rougher errors are just more white noise.


@dataclass(frozen=True)
class SteeringErrors(BuiltIn):
    """Source k has the response a(θ_k) ∘ exp(δ_k), where δ_k is Gaussian with E|δ|² = ε².

    Errors in the elements' positions and patterns do that, and so do static echoes. The part of
    δ_k along ∂a/∂θ cannot be observed. The other parts give ε, and through it the intervals allow
    for that part too. What all sources share is the component `Gains`.

    δ_k is a sum of the array's spatial modes, the smoothest first, each with a mean square of 1.
    The site "steering_errors" holds their complex coefficients, divided by any sampled ε.
    """

    scale: float = 1.0  # ε
    phase_share: float = 0.5  # of the variance; the rest is in the amplitudes
    smooth: bool = False  # whether δ wanders across the aperture, or is independent at each element
    modes: int | None = None  # how many are kept, if not all
    prior: Any = None  # on ε, which is then the site "steering_error"

    kind: ClassVar[str] = "gaussian"
    _stage = Stage.STEERING
    _scale_fields = ("scale",)
    _is_per_source = _perturbs_manifold = True

    def sample(self, array: Array, sources: int) -> Any:
        """Draw the sites, and return exp(δ) as sources × sensors."""
        scale = 1.0 if self.prior is None else sample("steering_error", self.prior, ())
        return self._effect(self._constants(array), scale * self._draw(array, sources))

    def _sites(self, array: Array, sources: int) -> list[Site]:
        wandering = _spatial_modes(array)[0][: self.modes, None]
        variances = wandering if self.smooth else np.full(wandering.shape, 1 / array.sensors)
        shares = namespace(self.phase_share).array([1 - self.phase_share, self.phase_share])
        sd = self.scale * (variances * shares) ** 0.5
        return [Site("steering_errors", (sources, *sd.shape), sd, "source")]

    def _constants(self, array: Array) -> Float[Any, "modes sensors"]:
        return _spatial_modes(array)[1][: self.modes]

    def _effect(self, modes: Floats, x: Any) -> Any:
        return namespace(x).exp(as_complex(x).reshape(-1, len(modes)) @ modes)

    def _on_waves(self, modes: Floats, waves: Waves, x: Floats) -> Waves:
        factors = self._effect(modes, x)
        units = (modes[:, None] * REAL_AND_IMAGINARY[:, None]).reshape(-1, modes.shape[1])
        return with_errors(waves, factors, units * factors[:, None])

    def _findings(self, sites: Mapping[str, Any]) -> list[Finding]:
        text = "element errors or static echoes change the steering vectors by about {percent:g}%"
        percent = two_digits(100 * steering_error_size(sites))
        return [Finding("steering-errors", "source", text, {"percent": percent})]

    def _scale_prior(self) -> Any:
        return self.prior

    def _scaled(self, factor: Any) -> SteeringErrors:
        return replace(self, scale=self.scale * factor, prior=None)

    def _for_one_snapshot(self) -> SteeringErrors:
        return replace(self, modes=_MODES_IN_ONE_SNAPSHOT)


class ExactSteering(SteeringErrors):
    """δ = 0."""

    kind: ClassVar[str] = "none"

    def __repr__(self) -> str:
        return repr(self.kind)

    def sample(self, array: Array, sources: int) -> Any:
        return jnp.ones((sources, array.sensors))

    def _pieces(self) -> tuple[Any, ...]:
        return ()


def steering_error_size(sites: Mapping[str, Any]) -> float:
    """Return the root mean square of the fitted δ, which is 0 if a fit has none."""
    coefficients = sites.get("steering_errors", np.zeros((1, 1)))
    return math.sqrt(np.sum(coefficients**2) / len(coefficients))


@lru_cache(maxsize=16)
def _spatial_modes(array: Array) -> tuple[Floats, Float[Any, "modes sensors"]]:
    """Return the Karhunen-Loève modes of a random walk across the aperture, and each one's share.

    A constant is left out, since it only changes a source's power and phase. An array that is
    known only by its responses has no distances, so its modes have equal shares.
    """
    n = array.sensors
    distances = 1 - np.eye(n)
    if not isinstance(array, Measured):
        distances = np.linalg.norm(array.positions[:, None] - array.positions, axis=-1)
        distances += 1e-6 * distances.max() * (1 - np.eye(n))  # Two elements may share a place.
    centring = np.eye(n) - 1 / n
    variances, modes = np.linalg.eigh(-centring @ distances @ centring)
    return variances[:0:-1] / variances.sum(), math.sqrt(n) * modes.T[:0:-1]


def _from_prior(prior: Any) -> SteeringErrors:
    if (value := fixed_value(prior)) is not None and not np.any(value):
        return ExactSteering()
    check_scale("steering_error", prior)
    return SteeringErrors(prior=prior)


STEERING = Slot("steering_error", SteeringErrors, {"none": ExactSteering()}, _from_prior)
