"""The latent class of the environment, on which other priors may depend.

An *ideal* environment is a simulation or an anechoic chamber. In the *field*, every steering vector
is somewhat wrong, and there is multipath. A prior depends on the class by being a dict.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bayesdoa._util.errors import InputError, finite_number

ENVIRONMENTS = ("ideal", "field")


def in_environment(prior: Any, environment: str) -> Any:
    """Return the value that a prior has in one environment."""
    return prior[environment] if isinstance(prior, Mapping) else prior


def each_environment(name: str, prior: Any) -> list[Any]:
    """Return the values of a prior that may depend on the environment, and check its keys."""
    if not isinstance(prior, Mapping):
        return [prior]
    if set(prior) != set(ENVIRONMENTS):
        raise InputError(
            f'A dict for {name} needs exactly the keys "ideal" and "field", and this one has '
            f"{', '.join(map(repr, prior)) or 'none'}. Give both, or one value for all."
        )
    return list(prior.values())


def environment_probabilities(prior: Any) -> dict[str, float]:
    """Return the probability of each environment that `Priors.environment` allows."""
    if isinstance(prior, str) and prior in ENVIRONMENTS:
        return {prior: 1.0}
    if not isinstance(prior, Mapping):
        raise InputError(
            'The environment must be "ideal", "field", or their probabilities, as in '
            f'{{"ideal": 0.2, "field": 0.8}}; it is {prior!r}.'
        )
    each_environment("the environment", prior)
    weights = {
        each: finite_number("An environment's probability", prior[each]) for each in ENVIRONMENTS
    }
    if min(weights.values()) < 0 or not (total := sum(weights.values())):
        raise InputError(
            f"The environments' probabilities are {weights}. Give none below 0, and one above it."
        )
    return {name: weight / total for name, weight in weights.items() if weight}
