"""The map from unconstrained numbers to a site's values.

It is NumPyro's own, except on a circle. NumPyro would cut the circle open and stretch it over the
line, so that no fit or sampler could pass through the cut. Here the line is wound round it.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from bayesdoa._model.circular import inner, is_circular


class _Wound(transforms.ParameterFreeTransform):
    """To an angle from −π to π."""

    codomain = constraints.circular

    def __call__(self, x: Any) -> Any:
        return (x + jnp.pi) % (2 * jnp.pi) - jnp.pi

    def _inverse(self, y: Any) -> Any:
        return y

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return jnp.zeros_like(x)


class _UnitVector(_Wound):
    """To a point on the unit circle."""

    codomain = constraints.sphere

    def __call__(self, x: Any) -> Any:
        return jnp.stack([jnp.cos(x), jnp.sin(x)], axis=-1)

    def _inverse(self, y: Any) -> Any:
        return jnp.arctan2(y[..., 1], y[..., 0])

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[:-1]


def chart(distribution: dist.Distribution) -> Any:
    """Return the transform from unconstrained numbers to this distribution's values."""
    own = inner(distribution)
    if is_circular(own):
        return _Wound()
    if isinstance(own, dist.TransformedDistribution) and is_circular(own.base_dist):
        return transforms.ComposeTransform([_Wound(), *own.transforms])
    if own.support is constraints.sphere and own.event_shape == (2,):
        return _UnitVector()
    return dist.biject_to(distribution.support)
