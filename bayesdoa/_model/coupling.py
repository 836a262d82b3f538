"""The coupling C between the antennas: none, Toeplitz, or the inverse of an impedance."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import NDArray

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.lags import lags_of
from bayesdoa._arrays.measured import Measured
from bayesdoa._model.lags import lag_matrix
from bayesdoa._model.parts import Part, Slot
from bayesdoa._model.sites import (
    NO_SPREAD,
    Prior,
    check_prior,
    fixed_value,
    real_form,
    sample,
    to_complex,
    to_pairs,
)
from bayesdoa._util.errors import InputError, positive_number, whole_number

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]

_TOEPLITZ_SCALE = 0.5


class Coupling(Part):
    """How each antenna's signal leaks into the others. Subclass it, and write `sample`."""

    @abstractmethod
    def sample(self, array: Array) -> Any:
        """Draw any NumPyro sites, and return C, a complex matrix of sensors × sensors."""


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
    def _moments(self, array: Array) -> tuple[Floats, Floats] | None: ...

    @abstractmethod
    def _site_values(self, array: Array, terms: Complexes) -> dict[str, Any]: ...

    def _reference(self, array: Array) -> Complexes:
        return np.zeros(array.sensors, complex)


@dataclass(frozen=True)
class Uncoupled(_Lagged):
    """C = I: a well-isolated array."""

    kind: ClassVar[str] = "none"

    def _sample_terms(self, array: Array) -> jax.Array:
        return jnp.zeros(0, complex)

    def _moments(self, array: Array) -> tuple[Floats, Floats]:
        size = 2 * lags_of(array).count
        return np.zeros(size), np.zeros((size, size))

    def _site_values(self, array: Array, terms: Complexes) -> dict[str, Any]:
        return {}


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
        shape: Any = self.prior.shape() if isinstance(self.prior, dist.Distribution) else ()
        return shape[0] if len(shape) == 2 and shape[0] > 1 else None

    def _fixed_prior(self, array: Array) -> Prior:
        if self.prior is not None:
            return self.prior
        steps = lags_of(array).steps[: self._count(array)]
        sd = (_TOEPLITZ_SCALE if self.scale is None else self.scale) / steps
        return dist.Normal(0.0, sd[:, None] / np.sqrt(2))

    def _sample_terms(self, array: Array) -> jax.Array:
        lags = self._count(array)
        if self.precision is None:
            prior = self._fixed_prior(array)
        else:
            precision = sample("coupling_precision", self.precision, (lags,), "lag")  # ϑ
            prior = dist.Normal(0.0, (2 * precision[:, None]) ** -0.5)
        return to_complex(sample("coupling_terms", prior, (lags, 2), "lag"))

    def _moments(self, array: Array) -> tuple[Floats, Floats] | None:
        lags = self._count(array)
        normal = _normal(self._fixed_prior(array), (lags, 2)) if self.precision is None else None
        if normal is None:
            return None
        mean, sd = (np.pad(part, (0, 2 * (lags_of(array).count - lags))) for part in normal)
        return mean, np.diag(sd**2)

    def _site_values(self, array: Array, terms: Complexes) -> dict[str, Any]:
        terms = terms[: self._count(array)]
        return {
            "coupling_terms": to_pairs(terms),
            "coupling_precision": 1 / (1e-4 + np.abs(terms) ** 2),
        }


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
        default = dist.Normal(0.0, _wave_sd(array)[:, None] / np.sqrt(2))
        return default if self.prior is None else self.prior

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

    def _moments(self, array: Array) -> tuple[Floats, Floats] | None:
        normal = _normal(self._wave_prior(array), (3, 2))
        if normal is None:
            return None
        waves = real_form(self._waves(array))
        residual = np.diag(np.repeat(self._residual_sd(array) ** 2, 2))
        return waves @ normal[0], (waves * normal[1] ** 2) @ waves.T + residual

    def _site_values(self, array: Array, terms: Complexes) -> dict[str, Any]:
        vague = np.zeros(6), np.repeat(_wave_sd(array), 2)
        mean, sd = _normal(self._wave_prior(array), (3, 2)) or vague
        waves, weight = real_form(self._waves(array)), np.repeat(self._residual_sd(array), 2) ** -2
        pairs = to_pairs(terms).ravel()
        precision = (waves.T * weight) @ waves + np.diag(sd**-2)
        wave = np.linalg.solve(precision, waves.T @ (weight * pairs) + mean / sd**2)
        return {
            "impedance_wave": wave.reshape(3, 2),
            "impedance_residual": (pairs - waves @ wave).reshape(-1, 2),
        }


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

    def _moments(self, array: Array) -> tuple[Floats, Floats] | None:
        return self.inner._moments(array)

    def _site_values(self, array: Array, terms: Complexes) -> dict[str, Any]:
        return self.inner._site_values(array, terms)

    def _reference(self, array: Array) -> Complexes:
        return array.steering(self.angle)[:, 0]


COUPLING = Slot(
    "coupling",
    Coupling,
    {"none": Uncoupled(), "toeplitz": Toeplitz(), "impedance": Impedance()},
    lambda prior: Toeplitz(prior=prior),
)


def bare_prior_warnings(given: Any, array: Array) -> list[str]:
    """Say if a bare prior on coupling, which names no lags, has freed all of them."""
    listed = given if isinstance(given, tuple) else (given,)
    bare = [Toeplitz(prior=p) for p in listed if callable(p) and not isinstance(p, Coupling)]
    if all(each._named_lags() or fixed_value(each.prior) is not None for each in bare):
        return []
    return [
        f"The bare prior on coupling frees all {lags_of(array).count} lag(s), which widens the "
        "intervals and slows the fit. Say how many you mean, as in bd.Toeplitz(lags=4, prior=...)."
    ]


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
    reference: Complexes  # likewise
    lags: int  # how many terms are free
    # The mean and covariance of all the terms as interleaved real pairs, if they are Gaussian.
    moments: tuple[Floats, Floats] | None


def has_lags(coupling: Coupling) -> bool:
    """Tell whether a coupling is a built-in one, and so has the fast paths."""
    return type(coupling).sample is _Lagged.sample


def lag_form(coupling: Any, array: Array) -> LagForm:
    """Describe a coupling that `has_lags`."""
    lags = 0 if isinstance(coupling, Uncoupled) else lags_of(array).count
    if isinstance(coupling, Toeplitz):
        lags = coupling._count(array)
    return LagForm(coupling._inverse, coupling._reference(array), lags, coupling._moments(array))


def sample_terms(coupling: Any, array: Array) -> jax.Array:
    """Draw the sites of a coupling that `has_lags`, and return its terms."""
    return coupling._sample_terms(array)


def term_sites(coupling: Any, array: Array, terms: Complexes) -> dict[str, Any]:
    """Return likely values of the sites of a coupling that `has_lags`, given its first terms."""
    return coupling._site_values(array, np.pad(terms, (0, lags_of(array).count - len(terms))))


def _wave_sd(array: Array) -> Floats:
    """Return the standard deviations of b. Term m falls as the m-th power of distance."""
    closeness = np.clip(0.5 / lags_of(array).distances[0], 1.0, 2.5)
    return np.array([0.3, 0.1, 0.05]) * closeness ** np.arange(1, 4)


def _normal(prior: Any, shape: tuple[int, ...]) -> tuple[Floats, Floats] | None:
    """Return the flat means and standard deviations of a Normal or a Delta that fits the shape."""
    if (value := fixed_value(prior)) is not None and not np.iscomplexobj(value):
        moments = value, NO_SPREAD
    elif type(prior) is dist.Normal:
        moments = prior.loc, prior.scale
    else:
        return None
    try:
        mean, sd = (np.broadcast_to(np.asarray(p, float), shape) for p in moments)
    except ValueError:
        return None  # Sampling the site reports the shape.
    return mean.ravel(), sd.ravel()
