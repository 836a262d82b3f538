"""Refuse a field of `Priors` that cannot be used, and say what would serve."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from bayesdoa._model.built_in import built_in_pieces
from bayesdoa._model.circular import check_radians
from bayesdoa._model.component import Slot
from bayesdoa._model.describe import describe
from bayesdoa._model.environment import each_environment, environment_probabilities
from bayesdoa._model.interactions import Separation
from bayesdoa._model.sites import check_prior, fixed_value, gaussian
from bayesdoa._model.spike_and_slab import SpikeAndSlab, check_scalar, check_scale
from bayesdoa._util.deferred import dist
from bayesdoa._util.errors import InputError


def check_field(name: str, prior: Any) -> None:
    """Check any field but the slots for components."""
    if name == "environment":
        environment_probabilities(prior)
    elif name in _BY_ENVIRONMENT:
        for each in each_environment(name, prior):
            _BY_ENVIRONMENT[name](each)
    elif name == "correlation" and isinstance(prior, SpikeAndSlab):
        if gaussian(_slab(name, prior), (1, 2)) is None:
            raise InputError("The slab of a prior on correlation must be a dist.Normal.")
    else:
        check_prior(name, prior)
        if name in ("direction", "elevation"):
            check_radians(name, prior)


def check_optional(slot: Slot, given: Any) -> None:
    """Check the components of a slot that may be absent."""
    for prior in slot.optional(given):
        variants = slot.variants(prior)
        if any(len(built_in_pieces(each) or ()) != 1 for each in variants):
            raise InputError(
                f"The slab for {slot.name} must be one built-in component that has an effect, and "
                f"it is {describe(prior.slab)}. To weigh your own class against the plain model, "
                f'give a list such as [yours, "{slot.plain.kind}"].'
            )
        if len({type(each) for each in variants}) > 1:
            raise InputError(
                f"The slab for {slot.name} mixes classes. Give each its own SpikeAndSlab."
            )
        if prior.scale is not None and not variants[0]._scale_fields:
            raise InputError(
                f"{type(variants[0]).__name__} takes no scale in a SpikeAndSlab. Leave the scale "
                "out, and list the sizes that you mean."
            )


def _slab(name: str, prior: Any) -> Any:
    if not isinstance(prior, SpikeAndSlab):
        return prior
    if prior.scale is not None:
        raise InputError(f"A SpikeAndSlab for {name} takes no scale. Leave that out.")
    return prior.slab


def _check_count(prior: Any) -> None:
    check_prior("count", prior)
    is_distribution = isinstance(prior, dist.Distribution) and prior.shape() == ()
    if not is_distribution or not (prior.support.is_discrete or fixed_value(prior) is not None):
        raise InputError(
            "The prior on count must be a distribution over one whole number, such as "
            f"dist.Poisson(1.5) or dist.Categorical(probs); it is {describe(prior)}."
        )


def _check_density(name: str, prior: Any, example: str) -> None:
    check_scalar(name, prior, example)
    if fixed_value(prior) is not None:
        raise InputError(f"The prior on {name} needs a density. Give one such as {example}.")


def _check_separation(prior: Any) -> None:
    if not isinstance(prior, Separation):
        _check_density("separation", prior, "dist.Uniform(1, 100), or a bd.Separation")


def _check_decibels(name: str, prior: Any) -> None:
    _check_density(name, _slab(name, prior), "dist.Normal(0, 6)")


_BY_ENVIRONMENT: dict[str, Callable[[Any], None]] = {
    "count": _check_count,
    "separation": _check_separation,
    "strongest_power": partial(_check_decibels, "strongest_power"),
    "relative_power": partial(_check_decibels, "relative_power"),
    "misfit": lambda prior: check_scale("misfit", _slab("misfit", prior)),
}
