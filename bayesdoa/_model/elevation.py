"""The default prior on elevation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist


class OnSphere(dist.Distribution):
    """The elevation, in degrees, of a point that is uniform on a band of the sphere."""

    pytree_data_fields = ("low", "high")

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = low, high
        super().__init__(batch_shape=(), validate_args=False)

    @property
    def support(self) -> Any:
        return dist.constraints.interval(self.low, self.high)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return jnp.rad2deg(jnp.arcsin(jax.random.uniform(key, sample_shape, float, *self._sines())))

    def log_prob(self, value: Any) -> jax.Array:
        low, high = self._sines()
        return jnp.log(jnp.deg2rad(jnp.cos(jnp.deg2rad(value))) / (high - low))

    def _sines(self) -> tuple[Any, Any]:
        return jnp.sin(jnp.deg2rad(self.low)), jnp.sin(jnp.deg2rad(self.high))
