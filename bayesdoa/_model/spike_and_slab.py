"""A prior under which something may be absent."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bayesdoa._model.environment import each_environment
from bayesdoa._model.laws import Law
from bayesdoa._model.sites import check_positive
from bayesdoa._util.deferred import dist
from bayesdoa._util.errors import InputError, finite_number


@dataclass(frozen=True, eq=False)
class SpikeAndSlab:
    """A prior under which a component, or an effect, may be absent.

    `refined` sums the posterior over its presence and its absence, and over any scale.

    Parameters
    ----------
    slab : component, list of components, or distribution
        What holds if it is present. The components of a list are of one class, and are equally
        likely. A distribution serves the fields ``correlation``, ``strongest_power``,
        ``relative_power`` and ``misfit`` of `Priors`.
    odds : float or dict
        The probability that it is present, over the probability that it is absent. A dict gives
        the odds for each environment, by the keys "ideal" and "field".
    scale : distribution or dict, optional
        For a component: the prior on a positive factor that multiplies its standard deviations.

    Examples
    --------
    Gain errors at even odds, whose size is probably between 0.1 and 1 dB:

    >>> import numpyro.distributions as dist
    >>> import bayesdoa as bd
    >>> gains = bd.SpikeAndSlab(bd.Gains(db=1, degrees=7), odds=1, scale=dist.LogNormal(-1, 0.6))
    >>> priors = bd.Priors(gains=gains)
    """

    slab: Any
    odds: float | Mapping[str, float]
    scale: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.slab, list):
            object.__setattr__(self, "slab", tuple(self.slab))
        for odds in each_environment("the odds", self.odds):
            if finite_number("The odds", odds) < 0:
                raise InputError(f"The odds are {odds:g}. Give 0 or more.")
        for scale in () if self.scale is None else each_environment("the scale", self.scale):
            check_scale("the scale", scale)

    @property
    def variants(self) -> tuple[Any, ...]:
        """The components of the slab."""
        return self.slab if isinstance(self.slab, tuple) else (self.slab,)


def check_scalar(name: str, prior: Any, example: str) -> None:
    """Refuse what is not a continuous distribution over one number."""
    if isinstance(prior, Law):
        return
    if not isinstance(prior, dist.Distribution) or prior.shape() != () or prior.support.is_discrete:
        raise InputError(
            f"The prior on {name} must be a NumPyro distribution over one real number, such as "
            f"{example}; it is {prior!r}."
        )


def check_scale(name: str, prior: Any) -> None:
    """Refuse what is not a distribution over one positive number."""
    check_scalar(name, prior, "dist.LogNormal(-2, 1)")
    if not isinstance(prior, Law):
        check_positive(name, prior)
