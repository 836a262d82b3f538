"""Turn a user's prior into a NumPyro site."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from bayesdoa._model.circular import inner
from bayesdoa._util.deferred import dist, jax, jnp, numpyro
from bayesdoa._util.errors import InputError

# A function takes the shape that is wanted, may sample sites of its own, and returns either
# the distribution given those sites or the value itself. A `dist.Delta` stands for its value.
Prior: TypeAlias = "dist.Distribution | Callable[[tuple[int, ...]], Any]"

# A standard deviation that stands for none: a Normal with it is as good as a point.
NO_SPREAD = 1e-6


def fixed_value(prior: object) -> Any:
    """Return the value of a `dist.Delta`, and None for any other prior."""
    own = inner(prior)
    return own.v if isinstance(own, dist.Delta) else None


def gaussian(prior: Any, shape: tuple[int, ...]) -> tuple[Any, Any] | None:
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


def check_prior(name: str, prior: object) -> None:
    """Refuse what is neither None, a distribution nor a function."""
    if prior is not None and (isinstance(prior, type) or not callable(prior)):
        raise InputError(
            f"The prior on {name} must be a NumPyro distribution, such as dist.Normal(0, 1), or a "
            f"function of the shape; it is {prior!r}."
        )


def check_positive(name: str, prior: Prior | None) -> None:
    """Refuse a distribution that allows negative values."""
    if prior is None or not isinstance(prior, dist.Distribution):
        return
    if (value := fixed_value(prior)) is not None:
        if not np.all(np.asarray(value) > 0):
            raise InputError(f"The prior on {name} fixes it at {value}. Give a positive value.")
        return
    support = getattr(prior.support, "base_constraint", prior.support)
    bound = getattr(support, "lower_bound", None)
    if support is not dist.constraints.simplex and (bound is None or np.min(bound) < 0):
        raise InputError(
            f"The prior on {name} allows negative values. Give a positive distribution, such as "
            "dist.LogNormal or dist.Gamma."
        )


def sample(name: str, prior: Prior, shape: tuple[int, ...], plate: str | None = None) -> jax.Array:
    """Draw the site ``name``. Its first axis is the plate, where the prior is independent."""
    given = prior if isinstance(prior, dist.Distribution) else prior(shape)
    if (value := fixed_value(given)) is not None:
        given = value
    if not isinstance(given, dist.Distribution | None) and jnp.iscomplexobj(given):
        raise InputError(
            f"The prior on {name} gives complex values, but the site is real, of shape {shape}. "
            "A complex site holds real and imaginary parts on its last axis."
        )
    is_distribution = isinstance(given, dist.Distribution)
    own_shape = given.shape() if is_distribution else np.shape(given)
    event = given.event_shape if is_distribution else ()
    sizes = zip(own_shape[::-1], shape[::-1], strict=False)
    fits = len(own_shape) <= len(shape) and all(own in (1, wanted) for own, wanted in sizes)
    if given is None or not fits or event != shape[len(shape) - len(event) :]:
        raise InputError(
            f"The prior on {name} gives {'nothing' if given is None else f'shape {own_shape}'}, "
            f"but the site has shape {shape}. Give a prior that broadcasts to that shape."
        )
    if not is_distribution:
        return numpyro.deterministic(name, jnp.broadcast_to(jnp.asarray(given, float), shape))
    if given.support.is_discrete:
        raise InputError(f"The prior on {name} is discrete. Give a continuous distribution.")
    batch = shape[: len(shape) - len(event)]
    given = given.expand(batch)
    if plate is None or not batch:
        return numpyro.sample(name, given.to_event(len(batch)))
    with numpyro.plate(plate, batch[0]):
        return numpyro.sample(name, given.to_event(len(batch) - 1))


def prior_factor(name: str, log_weight: Any) -> None:
    """Add a term of the prior that is no density of one site. A mark tells it from data."""
    note = {"is_auxiliary": True, "is_prior": True}
    numpyro.sample(name, dist.Unit(log_weight), obs=jnp.empty(0), infer=note)


def check_shape(name: str, prior: Prior, shape: tuple[int, ...]) -> None:
    """Raise now what drawing the site would raise."""
    jax.eval_shape(numpyro.handlers.seed(lambda: sample(name, prior, shape), 0))


def to_complex(pairs: Any) -> Any:
    """Join real and imaginary parts that lie along the last axis. NumPyro's sites are real."""
    return pairs[..., 0] + 1j * pairs[..., 1]


def to_pairs(values: Any) -> Any:
    """Undo `to_complex`."""
    return values.__array_namespace__().stack([values.real, values.imag], axis=-1)


def real_form(matrix: Any) -> Any:
    """Return the real matrix that acts on interleaved (real, imaginary) pairs as this one does."""
    xp = matrix.__array_namespace__()
    rows = [to_pairs(matrix.conj()), to_pairs(1j * matrix.conj())]
    return xp.stack(rows, axis=1).reshape(2 * matrix.shape[0], 2 * matrix.shape[1])
