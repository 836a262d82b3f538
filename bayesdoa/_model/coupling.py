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
from bayesdoa._model.lags import lag_matrix
from bayesdoa._model.parts import Part, Slot
from bayesdoa._model.sites import Prior, check_prior, fixed_value, gaussian, sample, to_complex
from bayesdoa._util.deferred import dist, jax, jnp
from bayesdoa._util.errors import InputError, positive_number, whole_number
from bayesdoa._util.notices import Notice

_TOEPLITZ_SCALE = 0.5


class Coupling(Part):
    """How each antenna's signal leaks into the others. Subclass it, and write `sample`."""

    @abstractmethod
    def sample(self, array: Array) -> Any:
        """Draw any NumPyro sites, and return C, a complex matrix of sensors × sensors."""


class LinearTerms(NamedTuple):
    """A coupling's terms as basis · x, where x lists the complex numbers in its sites."""

    sites: dict[str, int]  # how many complex numbers each has
    basis: Complexes  # lags × those numbers
    mean: Floats  # of their real and imaginary parts, in turn
    sd: Floats
    is_exact: bool  # False if the prior is not Gaussian, and the default one stands in for it


class _Lagged(Coupling):
    """A coupling with one term for each lag. The fast paths reach it through `lag_form`."""

    _inverse: ClassVar[bool] = False

    def sample(self, array: Array) -> Any:
        terms = self._sample_terms(array)
        return lag_matrix(array, terms, self._inverse, self._reference(array)).matrix

    @abstractmethod
    def _sample_terms(self, array: Array) -> jax.Array:
        """Draw the sites, and return the terms of lags 1, 2, …; later ones are zero."""

    @abstractmethod
    def _linear(self, array: Array) -> LinearTerms:
        """Return the terms as a linear function of the sites, with their prior."""

    def _reference(self, array: Array) -> Complexes | None:
        return None


@dataclass(frozen=True)
class Uncoupled(_Lagged):
    """C = I: a well-isolated array."""

    kind: ClassVar[str] = "none"

    def _sample_terms(self, array: Array) -> jax.Array:
        return jnp.zeros(0, complex)

    def _linear(self, array: Array) -> LinearTerms:
        return LinearTerms({}, np.zeros((0, 0), complex), np.zeros(0), np.zeros(0), True)


@dataclass(frozen=True)
class Toeplitz(_Lagged):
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

    def _sd(self, array: Array) -> Floats:
        """Return the standard deviation of each term's real or imaginary part, without a prior."""
        steps = lags_of(array).steps[: self._count(array)]
        return (_TOEPLITZ_SCALE if self.scale is None else self.scale) / steps / np.sqrt(2)

    def _fixed_prior(self, array: Array) -> Prior:
        return dist.Normal(0.0, self._sd(array)[:, None]) if self.prior is None else self.prior

    def _sample_terms(self, array: Array) -> jax.Array:
        lags = self._count(array)
        if self.precision is None:
            prior = self._fixed_prior(array)
        else:
            precision = sample("coupling_precision", self.precision, (lags,), "lag")  # ϑ
            prior = dist.Normal(0.0, (2 * precision[:, None]) ** -0.5)
        return to_complex(sample("coupling_terms", prior, (lags, 2), "lag"))

    def _linear(self, array: Array) -> LinearTerms:
        lags = self._count(array)
        mean, sd, is_exact = _pairs_prior(self.prior, self._sd(array))
        is_exact &= self.precision is None
        return LinearTerms(
            {"coupling_terms": lags}, np.eye(lags, dtype=complex), mean, sd, is_exact
        )


@dataclass(frozen=True)
class Impedance(_Lagged):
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

    def _wave_prior(self, array: Array) -> Prior:
        return dist.Normal(0.0, self._wave_sd(array)[:, None]) if self.prior is None else self.prior

    def _wave_sd(self, array: Array) -> Floats:
        """Return the default standard deviations of b. Term m falls as distance to the m."""
        closeness = np.clip(0.5 / lags_of(array).distances[0], 1.0, 2.5)
        return np.array([0.3, 0.1, 0.05]) * closeness ** np.arange(1, 4) / np.sqrt(2)

    def _waves(self, array: Array) -> Any:
        """Return the three outgoing waves, as lags × 3."""
        if self.sign is None:
            raise InputError("A NumPyro model needs one sign: pass Impedance(sign=-1) or +1.")
        lags = lags_of(array)
        wave = np.exp(self.sign * 2j * np.pi * lags.distances)
        return wave[:, None] / lags.steps[:, None] ** np.arange(1, 4)

    def _residual_sd(self, array: Array) -> Floats:
        return self.residual / np.sqrt(2) / lags_of(array).steps

    def _sample_terms(self, array: Array) -> jax.Array:
        wave = sample("impedance_wave", self._wave_prior(array), (3, 2), "order")  # b
        residual_prior = dist.Normal(0.0, self._residual_sd(array)[:, None])
        residual = sample("impedance_residual", residual_prior, (lags_of(array).count, 2), "lag")
        return self._waves(array) @ to_complex(wave) + to_complex(residual)

    def _linear(self, array: Array) -> LinearTerms:
        lags = lags_of(array).count
        mean, sd, is_exact = _pairs_prior(self.prior, self._wave_sd(array))
        return LinearTerms(
            {"impedance_wave": 3, "impedance_residual": lags},
            np.hstack([self._waves(array), np.eye(lags)]),
            np.append(mean, np.zeros(2 * lags)),
            np.append(sd, self._residual_sd(array).repeat(2)),
            is_exact,
        )


class Rescattering(Impedance):
    """What S-parameters leave out: the wave that an antenna scatters when its port is open.

    That is an outgoing wave too, about a tenth as strong as the mutual impedance.
    """

    kind: ClassVar[str] = "impedance"

    def _wave_sd(self, array: Array) -> Floats:
        return np.array([0.03, 0.01, 0.005])


@dataclass(frozen=True)
class Equalised(_Lagged):
    """A coupling as it looks once the channels are calibrated on a source at ``angle`` degrees.

    Such gains hold the coupling as seen from there, so C becomes diag(a₀ / C a₀) C.
    """

    inner: _Lagged
    angle: float

    @property
    def kind(self) -> str:  # type: ignore[override]
        return self.inner.kind

    @property
    def _inverse(self) -> bool:  # type: ignore[override]
        return self.inner._inverse

    def _sample_terms(self, array: Array) -> jax.Array:
        return self.inner._sample_terms(array)

    def _linear(self, array: Array) -> LinearTerms:
        return self.inner._linear(array)

    def _reference(self, array: Array) -> Complexes:
        return array.steering(self.angle)[:, 0]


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


class LagForm(NamedTuple):
    """What a fast path needs of a coupling that has one term for each lag."""

    inverse: bool  # as `lag_matrix` takes it
    reference: Complexes | None  # likewise
    lags: int  # how many terms are free
    terms: LinearTerms


def has_lags(coupling: Coupling) -> bool:
    """Tell whether a coupling is a built-in one, and so has the fast paths."""
    return type(coupling).sample is _Lagged.sample


def lag_form(coupling: Any, array: Array) -> LagForm:
    """Describe a coupling that `has_lags`."""
    terms = coupling._linear(array)
    return LagForm(coupling._inverse, coupling._reference(array), len(terms.basis), terms)


def _pairs_prior(prior: Prior | None, default_sd: Floats) -> tuple[Floats, Floats, bool]:
    """Return the means and standard deviations of a site of pairs, and whether they are its own."""
    moments = None if prior is None else gaussian(prior, (len(default_sd), 2))
    if moments is not None:
        return *moments, True
    return np.zeros(2 * len(default_sd)), default_sd.repeat(2), prior is None
