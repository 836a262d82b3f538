"""The priors and parts of both models, as one object."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.measured import Measured
from bayesdoa._model.circular import check_radians
from bayesdoa._model.component import checked
from bayesdoa._model.coupling import COUPLING, Coupling, Toeplitz, Uncoupled, check_distances
from bayesdoa._model.describe import describe
from bayesdoa._model.gains import GAINS, Gains
from bayesdoa._model.noise import NOISE, Noise
from bayesdoa._model.sites import Prior, check_positive, check_prior, fixed_value, sample
from bayesdoa._model.source import SOURCE, Source
from bayesdoa._util.deferred import dist, jax, numpyro
from bayesdoa._util.errors import InputError

Form = Literal["grid", "source"]

SLOTS = {slot.name: slot for slot in (COUPLING, GAINS, NOISE, SOURCE)}
VARIANCES = {"noise_variance": "noise_precision", "source_power": "source_precision"}


@dataclass(frozen=True, kw_only=True, repr=False)
class Priors:
    """The priors and parts to replace. Those left out keep the model's defaults.

    A prior is a NumPyro distribution, or a function that takes the site's shape, samples any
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
        gains: Likewise: "equal", "unequal" or `Gains`. A bare prior is ``Gains(prior=...)``.
        noise: Source model only, likewise: "white", "unequal", "correlated" or a `Noise`. A bare
            prior is ``UnequalNoise(prior=...)``.
        source: Source model only, likewise: "point", "cluster", "distorted" or a `Source`. A bare
            prior is ``Cluster(prior=...)``.
        offset: Grid model only: ν, in cell widths from the centre of each cell.
        direction: Source model only: degrees, the same for all sources or one for each. A
            circular distribution, such as ``dist.VonMises``, is in radians, as NumPyro defines it.
        elevation: Source model only, where elevation is estimated: degrees, likewise.
        correlation: Source model only: for each pair of sources, the real and imaginary parts
            of Fisher's z of their partial correlation.
        count: For `refined` and the samplers: a discrete distribution over the number of sources,
            such as ``dist.Poisson(1.5)``, where that number is not given.
    """

    noise_variance: Prior | None = None
    noise_precision: Prior | None = None
    source_power: Prior | None = None
    source_precision: Prior | None = None
    coupling: Coupling | str | Prior | Sequence[Coupling | str] | None = None
    offset: Prior | None = None
    direction: Prior | None = None
    correlation: Prior | None = None
    gains: Gains | str | Prior | Sequence[Gains | str] | None = None
    noise: Noise | str | Prior | Sequence[Noise | str] | None = None
    source: Source | str | Prior | Sequence[Source | str] | None = None
    elevation: Prior | None = None
    count: dist.Distribution | None = None

    def __post_init__(self) -> None:
        for name, prior in stated(self).items():
            if name not in SLOTS:
                check_prior(name, prior)
            elif isinstance(prior, list):
                object.__setattr__(self, name, tuple(prior))
        _check_count(self.count)
        check_radians("direction", self.direction)
        check_radians("elevation", self.elevation)
        for name in SLOTS:
            rivals(self, name)
        for pair in VARIANCES.items():
            if set(pair) <= stated(self).keys():
                raise InputError(f"Give a prior on {pair[0]} or on {pair[1]}, not on both.")
            for name in pair:
                check_positive(name, getattr(self, name))

    def __repr__(self) -> str:
        return f"Priors({', '.join(f'{name}={describe(p)}' for name, p in stated(self).items())})"


def _check_count(prior: Any) -> None:
    if prior is None:
        return
    is_distribution = isinstance(prior, dist.Distribution) and prior.shape() == ()
    if not is_distribution or not (prior.support.is_discrete or fixed_value(prior) is not None):
        raise InputError(
            "The prior on count must be a distribution over one whole number, such as "
            f"dist.Poisson(1.5) or dist.Categorical(probs); it is {describe(prior)}."
        )


def stated(priors: Priors) -> dict[str, Any]:
    """Return the fields that were given."""
    return {name: value for name, value in vars(priors).items() if value is not None}


def rivals(priors: Priors, slot: str) -> tuple[Any, ...]:
    """Return the fully specified parts that were asked for in one slot, if any."""
    return SLOTS[slot].candidates(getattr(priors, slot))


def is_plain(priors: Priors, slot: str) -> bool:
    """Tell whether a slot is left out, or holds only the part that changes nothing."""
    return all(type(part) is type(SLOTS[slot].plain) for part in rivals(priors, slot))


def one_part(priors: Priors, slot: str, default: Any = None) -> Any:
    """Return the part in a slot. An empty slot holds ``default``, or else the plain part."""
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
    names = ("direction", "elevation", "correlation", "count")
    sites = [name for name in names if name in stated(priors)]
    return sites + [slot for slot in ("noise", "source") if not is_plain(priors, slot)]


def check_form(priors: Priors, form: Form) -> None:
    """Refuse by name what a form of model would ignore."""
    fix = "refined, or the source model" if form == "grid" else 'dfsmc, or Model("grid", ...)'
    for name in unserved(priors, form):
        if name in SLOTS:
            raise InputError(
                f"The grid model, which dfsmc runs on, has point sources in white noise, so it "
                f"cannot serve {name}={describe(getattr(priors, name))}. Leave that out, or use "
                f"{fix}."
            )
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
