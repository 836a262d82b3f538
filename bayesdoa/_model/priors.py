"""The priors of both models, as one object."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesdoa._errors import InputError, positive_number
from bayesdoa._model.coupling import Coupling, Impedance, Toeplitz, Uncoupled
from bayesdoa._model.sites import Prior, check_prior, sample

Form = Literal["grid", "source"]

_KINDS: dict[str, Coupling] = {
    "none": Uncoupled(),
    "toeplitz": Toeplitz(),
    "impedance": Impedance(),
}
_NOT_IN = {"grid": ("direction", "correlation"), "source": ("offset",)}


@dataclass(frozen=True, kw_only=True, repr=False)
class Priors:
    """The priors to replace. Those left out keep the model's defaults.

    Each is a NumPyro distribution, or a function that takes the site's shape, samples any
    hyperparameters, and returns a distribution or the value itself. Powers and variances are
    fractions of the data's mean power per sensor.

    Args:
        noise_variance: σ². Give this or ``noise_precision``.
        noise_precision: α = 1/σ².
        source_power: Of each source or grid cell. Give this or ``source_precision``.
        source_precision: ι = 1/power.
        coupling: `Uncoupled`, `Toeplitz` or `Impedance`; their names "none", "toeplitz" and
            "impedance"; or a list of rivals to weigh by evidence. A bare prior stands for
            ``Toeplitz(prior=...)``.
        offset: Grid model only: ν, in cell widths from the centre of each cell.
        direction: Source model only: degrees, the same for all sources or one for each.
        correlation: Source model only: for each pair of sources, the real and imaginary parts
            of Fisher's z of their partial correlation.
    """

    noise_variance: Prior | None = None
    noise_precision: Prior | None = None
    source_power: Prior | None = None
    source_precision: Prior | None = None
    coupling: Coupling | str | Prior | Sequence[Coupling | str] | None = None
    offset: Prior | None = None
    direction: Prior | None = None
    correlation: Prior | None = None

    def __post_init__(self) -> None:
        if isinstance(self.coupling, list):
            object.__setattr__(self, "coupling", tuple(self.coupling))
        self._rivals()
        for name, prior in self._given().items():
            if name != "coupling":
                check_prior(name, prior)
        for pair in (("noise_variance", "noise_precision"), ("source_power", "source_precision")):
            if set(pair) <= self._given().keys():
                raise InputError(f"Give a prior on {pair[0]} or on {pair[1]}, not on both.")
            for name in pair:
                _check_positive(name, getattr(self, name))

    def __repr__(self) -> str:
        def show(prior: Any) -> str:
            if isinstance(prior, dist.Distribution):
                return type(prior).__name__
            return getattr(prior, "__name__", repr(prior))

        return f"Priors({', '.join(f'{name}={show(p)}' for name, p in self._given().items())})"

    def _given(self) -> dict[str, Any]:
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def _rivals(self) -> tuple[Coupling, ...]:
        """Return the fully specified couplings that were asked for, if any."""
        if self.coupling is None:
            return ()
        listed = self.coupling if isinstance(self.coupling, tuple) else (self.coupling,)
        if not listed:
            raise InputError('The list of couplings is empty. For no coupling, pass "none".')
        return tuple(variant for item in listed for variant in _as_coupling(item)._variants())

    def _one_coupling(self, default: Coupling) -> Coupling:
        rivals = self._rivals() or (default,)
        if len(rivals) > 1:
            raise InputError(
                "A NumPyro model takes one coupling, and these priors name several. Pick one, "
                "and give Impedance a sign; bd.estimate chooses among rivals by itself."
            )
        return rivals[0]

    def _check_form(self, form: Form) -> None:
        for name in _NOT_IN[form]:
            if getattr(self, name) is not None:
                fix = "refined, svi or nuts" if form == "grid" else 'dfsmc, or Model("grid", ...)'
                raise InputError(
                    f"The {form} model has no {name} site, so it cannot serve the prior on "
                    f"{name}. Leave that prior out, or use {fix}."
                )

    def _sample_noise(self, defaults: Priors) -> Array:
        """Draw σ² from these priors, or from the defaults if they are silent on it."""
        return self._sample_variance("noise_variance", "noise_precision", defaults, (), None)

    def _sample_power(self, defaults: Priors, count: int, plate: str) -> Array:
        """Draw the power of each source or cell."""
        return self._sample_variance("source_power", "source_precision", defaults, (count,), plate)

    def _sample_variance(
        self, name: str, inverse: str, defaults: Priors, shape: tuple[int, ...], plate: str | None
    ) -> Array:
        chosen = self if {name, inverse} & self._given().keys() else defaults
        if getattr(chosen, name) is not None:
            return sample(name, getattr(chosen, name), shape, plate)
        precision = sample(inverse, getattr(chosen, inverse), shape, plate)
        return numpyro.deterministic(name, 1 / precision)


@dataclass(frozen=True)
class Model:
    """A choice of model, and its priors.

    Args:
        form: "grid" for the hierarchy of Chen et al. (2018), "source" for continuous directions,
            or None for the method's own default.
        priors: The priors to replace.
        step: Grid only: the cell width in degrees. The default follows the beamwidth.
        centred: Grid only: expand the steering vector about the middle of the array, which
            quarters the Taylor error. False expands about element 0, as the paper does.
    """

    form: Form | None = None
    priors: Priors = field(default_factory=Priors)
    step: float | None = None
    centred: bool = True

    def __post_init__(self) -> None:
        if self.form not in (None, "grid", "source"):
            raise InputError(f'The form of a model is "grid" or "source", not {self.form!r}.')
        if not isinstance(self.priors, Priors):
            raise InputError(f"A model's priors must be bd.Priors(...), not {self.priors!r}.")
        if self.step is not None:
            positive_number("The grid step", self.step)
        if self.form != "grid" and (self.step is not None or not self.centred):
            raise InputError('step and centred describe a grid. Pass Model("grid", ...).')
        if self.form is not None:
            self.priors._check_form(self.form)

    @staticmethod
    def paper() -> Model:
        """Return the model as Chen et al. print it: Gamma(1.001, 0.001) on α, ι and ϑ."""
        return _PAPER


def model_for(method: str, given: Model | None, forms: tuple[Form, ...]) -> Model:
    """Settle the form of a model. ``forms`` are those that the method serves, its default first."""
    if given is None:
        return Model(forms[0])
    if given.form is None:
        return Model(forms[0], given.priors)
    if given.form not in forms:
        other = "dfsmc" if given.form == "grid" else "refined"
        raise InputError(
            f"{method} runs on the {forms[0]} model, and cannot serve a {given.form} model. "
            f"Use {other}, svi or nuts."
        )
    return given


def gamma_priors(rate: float) -> Priors:
    """Return the paper's hierarchy, with this rate and a shape of 1 + rate."""
    gamma = dist.Gamma(1 + rate, rate, validate_args=False)
    return Priors(noise_precision=gamma, source_precision=gamma, coupling=Toeplitz(precision=gamma))


def _as_coupling(item: Any) -> Coupling:
    if isinstance(item, Coupling):
        return item
    if isinstance(item, str) and item in _KINDS:
        return _KINDS[item]
    if callable(item) and not isinstance(item, type):
        return Toeplitz(prior=item)
    raise InputError(
        f"{item!r} is not a coupling. Give one of {', '.join(_KINDS)}, an object such as "
        "bd.Toeplitz(lags=4), or a list of them."
    )


def _check_positive(name: str, prior: Prior | None) -> None:
    if not isinstance(prior, dist.Distribution):
        return
    support = getattr(prior.support, "base_constraint", prior.support)
    bound = getattr(support, "lower_bound", None)
    if support is not dist.constraints.simplex and (bound is None or np.min(bound) < 0):
        raise InputError(
            f"The prior on {name} allows negative values. Give a positive distribution, such as "
            "dist.LogNormal or dist.Gamma."
        )


_PAPER = Model("grid", gamma_priors(1e-3), centred=False)
