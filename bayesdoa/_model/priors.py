"""The priors and parts of both models, as one object."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.measured import Measured
from bayesdoa._model.component import checked
from bayesdoa._model.coupling import COUPLING, Coupling, Toeplitz, Uncoupled, check_distances
from bayesdoa._model.default_priors import SOURCE_DEFAULTS, default_fields
from bayesdoa._model.describe import describe, describe_call
from bayesdoa._model.gains import GAINS, Gains
from bayesdoa._model.interactions import Separation
from bayesdoa._model.noise import NOISE, Noise
from bayesdoa._model.prior_checks import check_field, check_optional
from bayesdoa._model.sites import Prior, check_positive, sample
from bayesdoa._model.source import SOURCE, Source
from bayesdoa._model.spike_and_slab import SpikeAndSlab
from bayesdoa._model.steering import STEERING
from bayesdoa._util.deferred import dist, jax, numpyro
from bayesdoa._util.errors import InputError

Form = Literal["grid", "source"]
_Choice: TypeAlias = "str | Prior | SpikeAndSlab"

SLOTS = {slot.name: slot for slot in (COUPLING, GAINS, NOISE, SOURCE, STEERING)}
_SOURCE_ONLY = (
    "direction",
    "elevation",
    "correlation",
    "count",
    "environment",
    "separation",
    "strongest_power",
    "relative_power",
    "misfit",
)
VARIANCES = {"noise_variance": "noise_precision", "source_power": "source_precision"}


@dataclass(frozen=True, kw_only=True, repr=False)
class Priors:
    """The priors and components to replace. Each field that is left out keeps its default.

    A prior on a site is a NumPyro distribution, or a function that takes the site's shape, samples
    any hyperparameters, and returns a distribution or the value itself. Powers and variances are
    fractions of the data's mean power per sensor.

    Parameters
    ----------
    noise_variance, noise_precision : prior
        On σ², or on α = 1/σ². Give one of the two.
    source_power, source_precision : prior
        On the power of each source or grid cell, or on ι = 1/power. Give one of the two.
    coupling : component, name, prior or list
        `Uncoupled`, `Toeplitz` or `Impedance`; their names "none", "toeplitz" and "impedance"; or
        a list of candidates to weigh by evidence. A bare prior stands for ``Toeplitz(prior=...)``.
        In the source model it may also be one or more `SpikeAndSlab`, as may the next four fields.
    gains : component, name, prior or list
        "equal", "unequal" or `Gains`. A bare prior is ``Gains(prior=...)``.
    noise : component, name, prior or list
        Source model only: "white", "unequal", "correlated" or a `Noise`. A bare prior is
        ``UnequalNoise(prior=...)``.
    source : component, name, prior or list
        Source model only: "point", "cluster", "distorted" or a `Source`. A bare prior is
        ``Cluster(prior=...)``.
    steering_error : distribution or "none"
        Source model only: on ε, the root-mean-square relative error of each element's response
        to each source. ``dist.Delta(0.1)`` fixes it at 10%.
    offset : prior
        Grid model only: on ν, in cell widths from the centre of each cell.
    direction, elevation : prior
        Source model only: in degrees, the same for all sources or one for each. A circular
        distribution, such as ``dist.VonMises``, is in radians, as NumPyro defines it.
    correlation : prior or SpikeAndSlab
        Source model only: for each pair of sources, on the real and imaginary parts of Fisher's z
        of their partial correlation.
    count : distribution or dict
        For `refined` and the samplers: a discrete distribution over the number of sources, such as
        ``dist.Poisson(1.5)``, where that number is not given.
    environment : "ideal", "field" or dict
        Source model only. "ideal" is a simulation or an anechoic chamber, and "field" is anywhere
        else. By default the data decides, and a dict gives the two prior probabilities. The fields
        that take a dict may hold a prior for each environment, under these two keys.
    separation : Separation, distribution or dict
        Source model only. A distribution is over beamwidths, and its density weights every pair
        of sources: ``dist.Uniform(1, 100)`` keeps them a beamwidth apart.
    strongest_power : distribution, SpikeAndSlab or dict
        Source model only: on the decibels by which the strongest source is weaker than all that a
        sensor receives. It acts beside ``source_power``.
    relative_power : distribution, SpikeAndSlab or dict
        Source model only: on the decibels by which each source is weaker than the strongest. The
        sign does not matter. Where a `SpikeAndSlab` is absent, the powers are independent.
    misfit : distribution, SpikeAndSlab or dict
        Source model only: on the correlation between channels that the model leaves unexplained.
        That is √(1/m − 1/M), if M snapshots scatter as much as m would.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import bayesdoa as bd
    >>> bd.Priors(environment="field", steering_error=dist.HalfNormal(0.1))
    Priors(environment='field', steering_error=HalfNormal(scale=0.1))
    """

    noise_variance: Prior | None = None
    noise_precision: Prior | None = None
    source_power: Prior | None = None
    source_precision: Prior | None = None
    coupling: Coupling | _Choice | Sequence[Coupling | _Choice] | None = None
    offset: Prior | None = None
    direction: Prior | None = None
    correlation: Prior | SpikeAndSlab | None = None
    gains: Gains | _Choice | Sequence[Gains | _Choice] | None = None
    noise: Noise | _Choice | Sequence[Noise | _Choice] | None = None
    source: Source | _Choice | Sequence[Source | _Choice] | None = None
    elevation: Prior | None = None
    count: dist.Distribution | Mapping[str, Any] | None = None
    environment: str | Mapping[str, float] | None = None
    steering_error: _Choice | None = None
    separation: Separation | dist.Distribution | Mapping[str, Any] | None = None
    strongest_power: dist.Distribution | SpikeAndSlab | Mapping[str, Any] | None = None
    relative_power: dist.Distribution | SpikeAndSlab | Mapping[str, Any] | None = None
    misfit: dist.Distribution | SpikeAndSlab | Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        for name, prior in stated(self).items():
            if name not in SLOTS:
                check_field(name, prior)
                continue
            if isinstance(prior, list):
                object.__setattr__(self, name, prior := tuple(prior))
            rivals(self, name)
            check_optional(SLOTS[name], prior)
        for pair in VARIANCES.items():
            if set(pair) <= stated(self).keys():
                raise InputError(f"Give a prior on {pair[0]} or on {pair[1]}, not on both.")
            for name in pair:
                check_positive(name, getattr(self, name))

    @staticmethod
    def default(array: Array) -> Priors:
        """Return every default prior of the source model, for narrowband data on an array.

        Parameters
        ----------
        array : Array
            The geometry, which sets the range of directions and the couplings that are weighed.

        Returns
        -------
        Priors
            They print with one prior a line. Passing them as ``model``, or any one of their
            fields, gives the same fit as passing none.

        Examples
        --------
        >>> import bayesdoa as bd
        >>> bd.Priors.default(bd.ULA(8)).source_power.scale
        3.0
        """
        if not isinstance(array, Array):
            raise InputError(f"Priors.default needs an array, such as bd.ULA(8), not {array!r}.")
        return Priors(**default_fields(array))

    def __repr__(self) -> str:
        return describe_call("Priors", stated(self))


def stated(priors: Priors) -> dict[str, Any]:
    """Return the fields that were given."""
    return {name: value for name, value in vars(priors).items() if value is not None}


def prior_or_default(priors: Priors, name: str) -> Any:
    """Return a field, or its default if it was left out. It must not be a slot."""
    prior = getattr(priors, name)
    return SOURCE_DEFAULTS[name] if prior is None else prior


def may_be_independent(priors: Priors) -> bool:
    """Tell whether the prior on correlation also allows for none."""
    return isinstance(prior_or_default(priors, "correlation"), SpikeAndSlab)


def rivals(priors: Priors, slot: str) -> tuple[Any, ...]:
    """Return the fully specified parts that were asked for in one slot, if any."""
    return SLOTS[slot].candidates(getattr(priors, slot))


def is_plain(priors: Priors, slot: str) -> bool:
    """Tell whether a slot is left out, or holds only the part that changes nothing."""
    is_definite = not optional_in(priors, slot)
    return is_definite and all(
        type(each) is type(SLOTS[slot].plain) for each in rivals(priors, slot)
    )


def optional_in(priors: Priors, slot: str) -> tuple[SpikeAndSlab, ...]:
    """Return the components that were asked for in one slot as ones that may be absent."""
    return SLOTS[slot].optional(getattr(priors, slot))


def one_part(priors: Priors, slot: str, default: Any = None) -> Any:
    """Return the part in a slot. An empty slot holds ``default``, or else the plain part."""
    if optional_in(priors, slot):
        raise InputError(
            f"A NumPyro model holds one hypothesis, so it cannot serve a SpikeAndSlab for {slot}. "
            "Give the component itself, or use bd.estimate, which weighs its absence too."
        )
    found = rivals(priors, slot) or (default or SLOTS[slot].plain,)
    if len(found) > 1:
        raise InputError(
            f"A NumPyro model takes one {slot}, and these priors name several. Pick one"
            f"{', and give Impedance a sign' * (slot == 'coupling')}; bd.estimate chooses among "
            "rivals by itself."
        )
    return found[0]


def unserved(priors: Priors, form: Form) -> list[str]:
    """Return the stated fields that a form of model has no place for."""
    if form == "source":
        return ["offset"] * (priors.offset is not None)
    names = [name for name in _SOURCE_ONLY if name in stated(priors)]
    names += [slot for slot in ("noise", "source", "steering_error") if not is_plain(priors, slot)]
    return names + [slot for slot in ("coupling", "gains") if optional_in(priors, slot)]


def check_form(priors: Priors, form: Form) -> None:
    """Refuse by name what a form of model would ignore."""
    fix = "refined, or the source model" if form == "grid" else 'dfsmc, or Model("grid", ...)'
    for name in unserved(priors, form):
        if name in ("noise", "source", "steering_error"):
            raise InputError(
                f"The grid model, which dfsmc runs on, has point sources in white noise, so it "
                f"cannot serve {name}={describe(getattr(priors, name))}. Leave that out, or use "
                f"{fix}."
            )
        if name in SLOTS:
            one_part(priors, name)
        raise InputError(
            f"The {form} model has no {name} site, so it cannot serve the prior on {name}. "
            f"Leave that prior out, or use {fix}."
        )


def sample_variance(
    priors: Priors,
    defaults: Priors,
    name: str,
    shape: tuple[int, ...] = (),
    plate: str | None = None,
) -> jax.Array:
    """Draw "noise_variance" or "source_power", from a prior on it or on its precision."""
    inverse = VARIANCES[name]
    chosen = priors if {name, inverse} & stated(priors).keys() else defaults
    if getattr(chosen, name) is not None:
        return sample(name, getattr(chosen, name), shape, plate)
    precision = sample(inverse, getattr(chosen, inverse), shape, plate)
    return numpyro.deterministic(name, 1 / precision)


def sample_mixing(priors: Priors, array: Array, default_coupling: Coupling) -> jax.Array:
    """Draw diag(g) C, the matrix that the gains and the coupling put on a steering vector."""
    default = Uncoupled() if isinstance(array, Measured) else default_coupling
    coupling, gains = one_part(priors, "coupling", default), one_part(priors, "gains")
    check_distances((coupling,), array)
    matrix = checked(coupling, coupling.sample(array), (array.sensors,) * 2)
    if not is_plain(priors, "gains"):
        matrix = checked(gains, gains.sample(array), (array.sensors,))[:, None] * matrix
    return matrix + 0j


def gamma_priors(rate: float) -> Priors:
    """Return the paper's hierarchy, with this rate and a shape of 1 + rate."""
    gamma = dist.Gamma(1 + rate, rate, validate_args=False)
    return Priors(noise_precision=gamma, source_precision=gamma, coupling=Toeplitz(precision=gamma))
