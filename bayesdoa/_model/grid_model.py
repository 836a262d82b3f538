"""The grid model: the hierarchy of Chen, Chen, Zhang and Liu (2018)."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bayesdoa._arrays.angles import Sector
from bayesdoa._arrays.base import Array, steering_at
from bayesdoa._arrays.sectors import Grid, as_searched, check_elevation, check_sector, estimated
from bayesdoa._arrays.sky_grid import SkyGrid, grid_of
from bayesdoa._data.observations import Covariance
from bayesdoa._model.likelihood import Draw, check_data, observe_integrated, product, stack, unstack
from bayesdoa._model.priors import (
    Priors,
    check_form,
    gamma_priors,
    one_part,
    sample_mixing,
    sample_variance,
)
from bayesdoa._model.sites import sample
from bayesdoa._util.errors import InputError

# The paper's rate of 1e-3 keeps so much power in each empty cell that they soak up the noise.
DEFAULTS = gamma_priors(1e-5)
DEFAULT_COUPLING = one_part(DEFAULTS, "coupling")


def grid_model(
    array: Array,
    y: Any = None,
    *,
    priors: Priors | None = None,
    sector: Sector | None = None,
    step: float | None = None,
    centred: bool = True,
    explicit: bool = False,
    snapshots: int | None = None,
    response: Any = None,
    elevation: float | Sector | None = None,
) -> Draw:
    """A NumPyro model: Y = C (A + B diag ν) X + noise, with one row of X for each grid cell.

    Args:
        array: The geometry.
        y: Snapshots as sensors × snapshots, or a `Covariance`. Scale it to unit mean power,
            which the default priors assume. With None, the model generates the site "y".
        priors: The priors to replace.
        sector, step: The grid, in degrees.
        centred: Expand the steering vector about the middle of the array, not element 0.
        explicit: Keep X as the site "signal". By default it is integrated out.
        snapshots: How many to generate, when there is no data.
        response: A known matrix that multiplies C, such as a calibration.
        elevation: A number of degrees if it is known. A range lays the cells over the sky, and
            gives each two offsets: across and upward. The default is 0.
    """
    priors = priors or Priors()
    check_form(priors, "grid")
    sector = check_sector(array, sector)
    heights = None if elevation is None else check_elevation(array, elevation)
    array = array if heights is None else as_searched(array, heights)
    grid = grid_of(array, sector, estimated(heights), step)
    steering, slope = dictionary(array, grid, centred)
    cells = steering.shape[1]

    noise_variance = sample_variance(priors, DEFAULTS, "noise_variance")  # 1/α
    power = sample_variance(priors, DEFAULTS, "source_power", (cells,), "cell")  # 1/ι
    offset = sample_offset(priors, grid.angles.shape)  # ν, in cell widths
    coupling = sample_mixing(priors, array, DEFAULT_COUPLING)
    mixing = coupling if response is None else response @ coupling
    atoms = product(mixing, shifted(steering, slope, offset))  # T

    draw = Draw(atoms * jnp.sqrt(power), noise_variance, coupling)
    if explicit:
        _observe_explicit(atoms, power, noise_variance, y, snapshots)
    else:
        observe_integrated(draw, y, snapshots)
    return draw


def dictionary(array: Array, grid: Grid | SkyGrid, centred: bool) -> tuple[Any, Any]:
    """Return the cells' steering vectors A, and B, their change across one cell."""
    steering, derivative = steering_at(array, grid.angles, centred)
    return steering, derivative * np.deg2rad(grid.step)


def shifted(steering: Any, slopes: Any, offset: Any) -> Any:
    """Return A + B diag ν. On the sky, B and ν have a last axis for the two arcs."""
    change = slopes * offset
    return steering + (change if change.ndim == 2 else change.sum(axis=-1))


def sample_offset(priors: Priors, shape: tuple[int, ...]) -> jax.Array:
    """Draw each cell's offset."""
    prior = dist.Uniform(-0.5, 0.5) if priors.offset is None else priors.offset
    return sample("offset", prior, shape, "cell")


def _observe_explicit(
    atoms: jax.Array, power: jax.Array, noise_variance: jax.Array, y: Any, snapshots: int | None
) -> None:
    if isinstance(y, Covariance):
        raise InputError("The explicit model needs snapshots. Pass them, or explicit=False.")
    check_data(y, len(atoms), snapshots)
    with numpyro.plate("snapshot", snapshots if y is None else y.shape[1]):
        prior = dist.Normal(0.0, jnp.tile(jnp.sqrt(power / 2), 2)).to_event(1)
        signal = numpyro.sample("signal", prior)  # X
        noisy = dist.Normal(stack(atoms @ unstack(signal)), jnp.sqrt(noise_variance / 2))
        parts = numpyro.sample("y_parts", noisy.to_event(1), obs=None if y is None else stack(y))
    if y is None:
        numpyro.deterministic("y", unstack(parts))
