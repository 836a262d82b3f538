"""The coupling C between the antennas: none, Toeplitz, or the inverse of an impedance."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Complexes, Floats
from bayesdoa._arrays.base import Array
from bayesdoa._arrays.lags import lags_of
from bayesdoa._arrays.measured import Measured
from bayesdoa._model.built_in import REAL_AND_IMAGINARY, BuiltIn, Site, Stage, Waves, as_complex
from bayesdoa._model.component import Component, Slot
from bayesdoa._model.lags import LagMatrix, lag_changes, lag_matrix
from bayesdoa._model.sites import Prior, check_prior, fixed_value, sample
from bayesdoa._util.deferred import dist
from bayesdoa._util.errors import InputError, positive_number, whole_number
from bayesdoa._util.notices import Notice

_TOEPLITZ_SCALE = 0.5


class Coupling(Component):
    """How each antenna's signal leaks into the others. Subclass it, and write `sample`."""

    @abstractmethod
    def sample(self, array: Array) -> Any:
        """Draw any NumPyro sites, and return C, a complex matrix of sensors × sensors."""


class LagForm(NamedTuple):
    """What a coupling that has one term for each lag needs to know of an array."""

    array: Array
    inverse: bool  # as `lag_matrix` takes it
    reference: Complexes | None  # likewise
    basis: Complexes  # lags × complex unknowns: the terms are this times the unknowns

    @property
    def lags(self) -> int:
        """How many terms are free. Later ones are zero."""
        return len(self.basis)

    def at(self, x: Any) -> LagMatrix:
        return lag_matrix(self.array, self.basis @ as_complex(x), self.inverse, self.reference)


class Lagged(Coupling, BuiltIn):
    """A coupling with one complex term for each lag, which is linear in the coupling's sites."""

    _inverse: ClassVar[bool] = False
    _stage = Stage.COUPLING
    _perturbs_manifold = True

    def sample(self, array: Array) -> Any:
        return self._sample_effect(array)

    def _basis(self, array: Array) -> Complexes:
        return np.eye(sum(site.shape[0] for site in self._sites(array, 1)), dtype=complex)

    def _constants(self, array: Array) -> LagForm:
        return LagForm(array, self._inverse, None, self._basis(array))

    def _effect(self, form: LagForm, x: Any) -> Any:
        return form.at(x).matrix

    def _mixing(self, form: LagForm, x: Floats) -> Any:
        return self._effect(form, x)

    def _on_waves(self, form: LagForm, waves: Waves, x: Floats) -> Waves:
        at, flat = form.at(x), waves.reshape(-1, waves.shape[-1])
        own = flat[: waves.shape[1] * waves.shape[2]]
        by_lag = lag_changes(form.array, at, form.inverse, form.reference, own, form.lags)
        by_number = form.basis.T @ by_lag.reshape(form.lags, -1)
        by_unknown = by_number[:, None] * REAL_AND_IMAGINARY[:, None]
        coupled = (flat @ at.matrix.T).reshape(waves.shape)
        return np.concatenate([coupled, by_unknown.reshape(-1, *waves.shape[1:])])

    def _sample_terms(self, array: Array) -> Any:
        """Draw the sites, and return the terms of lags 1, 2, …"""
        return self._basis(array) @ as_complex(self._draw(array))


@dataclass(frozen=True)
class Uncoupled(Lagged):
    """C = I: a well-isolated array."""

    kind: ClassVar[str] = "none"

    def _pieces(self) -> tuple[Any, ...]:
        return ()


@dataclass(frozen=True)
class Toeplitz(Lagged):
    """C = Toeplitz(1, c), the coupling of Chen et al. (2018).

    On any array, pairs at one distance share a term. The distances, from the least up, are the
    lags, and n is a lag's distance over the least.

    Args:
        lags: How many lags couple. The default is as many as ``prior`` has rows, or else all.
        scale: c_n is complex Gaussian with standard deviation scale / n. The default is 0.5.
        precision: Instead, the paper's hierarchy: c_n ~ CN(0, 1/ϑ_n), with this prior on ϑ.
        prior: Instead, any prior on c, of shape (lags, 2) for the real and imaginary parts.
    """

    lags: int | None = None
    scale: float | None = None
    precision: Prior | None = None
    prior: Prior | None = None

    kind: ClassVar[str] = "toeplitz"

    def __post_init__(self) -> None:
        if self.lags is not None:
            whole_number("The number of lags", self.lags, 1)
        if self.scale is not None:
            object.__setattr__(self, "scale", positive_number("The coupling's scale", self.scale))
        check_prior("the coupling's precision", self.precision)
        check_prior("the coupling", self.prior)
        if sum(form is not None for form in (self.scale, self.precision, self.prior)) > 1:
            raise InputError("Give Toeplitz only one of scale, precision and prior.")

    def _count(self, array: Array) -> int:
        """Return the number of free lags. A band wider than the array is the whole array."""
        every = lags_of(array).count
        return min(self.lags or self._named_lags() or every, every)

    def _named_lags(self) -> int | None:
        """Return the rows of a prior that has one for each lag. A single row broadcasts."""
        if self.prior is None or not isinstance(self.prior, dist.Distribution):
            return None
        shape: Any = self.prior.shape()
        return shape[0] if len(shape) == 2 and shape[0] > 1 else None

    def _sites(self, array: Array, sources: int) -> list[Site]:
        steps = lags_of(array).steps[: self._count(array), None]
        sd = (_TOEPLITZ_SCALE if self.scale is None else self.scale) / steps / np.sqrt(2)
        given = self.prior if self.precision is None else self._sample_hierarchy
        return [Site("coupling_terms", (len(steps), 2), sd, "lag", given=given)]

    def _sample_hierarchy(self, shape: tuple[int, ...]) -> Any:
        """Draw ϑ, and return the prior on c that it gives."""
        assert self.precision is not None
        precision = sample("coupling_precision", self.precision, shape[:1], "lag")
        return dist.Normal(0.0, (2 * precision[:, None]) ** -0.5)


@dataclass(frozen=True)
class Impedance(Lagged):
    """C = Toeplitz(1, z)⁻¹, where the mutual impedance z behaves as an outgoing wave.

    For elements r wavelengths apart, which is n times the least distance in the array,
    z_n = exp(sign · j 2π r) (b₁/n + b₂/n² + b₃/n³) + e_n.

    Args:
        sign: −1 or +1, which follows the receiver's IQ convention. The default tries both.
        prior: The prior on b, of shape (3, 2) for the real and imaginary parts. The default is
            complex Gaussian with standard deviations 0.3, 0.1 and 0.05 at half-wave spacing,
            and wider for closer elements.
        residual: e_n is complex Gaussian with standard deviation residual / n.
    """

    sign: int | None = None
    prior: Prior | None = None
    residual: float = 0.01

    kind: ClassVar[str] = "impedance"
    _inverse: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.sign not in (None, -1, 1):
            raise InputError(f"The impedance's sign must be -1, +1 or None, not {self.sign!r}.")
        check_prior("the impedance", self.prior)
        residual = positive_number("The impedance's residual", self.residual)
        object.__setattr__(self, "residual", residual)

    def _variants(self) -> tuple[Coupling, ...]:
        return (self,) if self.sign else (replace(self, sign=-1), replace(self, sign=1))

    def _wave_sd(self, array: Array) -> Floats:
        """Return the default standard deviations of b. Term m falls as distance to the m."""
        closeness = np.clip(0.5 / lags_of(array).distances[0], 1.0, 2.5)
        return np.array([0.3, 0.1, 0.05]) * closeness ** np.arange(1, 4) / np.sqrt(2)

    def _sites(self, array: Array, sources: int) -> list[Site]:
        residual_sd = self.residual / np.sqrt(2) / lags_of(array).steps[:, None]
        return [
            Site(
                "impedance_wave", (3, 2), self._wave_sd(array)[:, None], "order", given=self.prior
            ),
            Site("impedance_residual", (len(residual_sd), 2), residual_sd, "lag"),
        ]

    def _basis(self, array: Array) -> Complexes:
        """Return the three outgoing waves, and then a column for each lag's residual."""
        if self.sign is None:
            raise InputError("A NumPyro model needs one sign: pass Impedance(sign=-1) or +1.")
        lags = lags_of(array)
        wave = np.exp(self.sign * 2j * np.pi * lags.distances)
        waves = wave[:, None] / lags.steps[:, None] ** np.arange(1, 4)
        return np.hstack([waves, np.eye(lags.count)])


class Rescattering(Impedance):
    """What S-parameters leave out: the wave that an antenna scatters when its port is open.

    That is an outgoing wave too, about a tenth as strong as the mutual impedance.
    """

    kind: ClassVar[str] = "impedance"

    def _wave_sd(self, array: Array) -> Floats:
        return np.array([0.03, 0.01, 0.005])


@dataclass(frozen=True)
class Equalised(Lagged):
    """A coupling as it looks once the channels are calibrated on a source at ``angle`` degrees.

    Such gains hold the coupling as seen from there, so C becomes diag(a₀ / C a₀) C.
    """

    inner: Lagged
    angle: float

    @property
    def kind(self) -> str:  # type: ignore[override]
        return self.inner.kind

    @property
    def _inverse(self) -> bool:  # type: ignore[override]
        return self.inner._inverse

    def _sites(self, array: Array, sources: int) -> list[Site]:
        return self.inner._sites(array, sources)

    def _basis(self, array: Array) -> Complexes:
        return self.inner._basis(array)

    def _constants(self, array: Array) -> LagForm:
        return super()._constants(array)._replace(reference=array.steering(self.angle)[:, 0])


COUPLING = Slot(
    "coupling",
    Coupling,
    {"none": Uncoupled(), "toeplitz": Toeplitz(), "impedance": Impedance()},
    lambda prior: Toeplitz(prior=prior),
)


def bare_prior_warnings(given: Any, array: Array) -> list[Notice]:
    """Say if a bare prior on coupling, which names no lags, has freed all of them."""
    listed = given if isinstance(given, tuple) else (given,)
    bare = [Toeplitz(prior=p) for p in listed if callable(p) and not isinstance(p, Coupling)]
    if all(each._named_lags() or fixed_value(each.prior) is not None for each in bare):
        return []
    text = (
        f"The bare prior on coupling frees all {lags_of(array).count} lag(s), which widens the "
        "intervals and slows the fit. Say how many you mean, as in bd.Toeplitz(lags=4, prior=...)."
    )
    return [Notice("bare-prior", text)]


def check_distances(couplings: tuple[Coupling, ...], array: Array) -> None:
    """Refuse a coupling that goes by distance, on an array that has no positions."""
    for each in couplings if isinstance(array, Measured) else ():
        if has_lags(each) and not isinstance(each, Uncoupled):
            raise InputError(
                f"{each.kind.capitalize()} coupling goes by the distances between elements, and a "
                "measured array has none. Its table holds the coupling already, so leave it out."
            )


def has_lags(coupling: Coupling) -> bool:
    """Tell whether a coupling is a built-in one, and so has the fast paths."""
    return type(coupling).sample is Lagged.sample


def lag_form(coupling: Any, array: Array) -> LagForm:
    """Describe a coupling that `has_lags`."""
    return coupling._constants(array)
