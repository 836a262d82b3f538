"""Products with the grid's atoms, A + B diag ν.

A fast path of the uniform line never forms them. There, atom u is a_n(ζ_u) (1 + j x_n β_u), with
x_n the element's index from the phase centre and β_u proportional to the offset. A sum over cells
then depends on the elements n and m only through the lag n − m, x_n and x_m. That takes each
product from N² U operations to N U.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.line import ULA
from bayesdoa._arrays.sectors import Grid
from bayesdoa._arrays.sky_grid import SkyGrid
from bayesdoa._model.grid_model import dictionary, shifted
from bayesdoa._model.likelihood import product

Cells = Float[jax.Array, " cells"]


class DenseAtoms(NamedTuple):
    """The grid's steering vectors on any array. Offsets are in cell widths."""

    steering: Complex[jax.Array, "sensors cells"]  # A
    slopes: Complex[jax.Array, "sensors cells *arcs"]  # B

    @property
    def size(self) -> int:
        return self.steering.shape[1]

    def columns(self, cells: Int[jax.Array, " some"], offset: Cells) -> tuple[jax.Array, jax.Array]:
        """Return a few atoms, and their derivatives by the offset."""
        slopes = self.slopes[:, cells]
        return shifted(self.steering[:, cells], slopes, offset[cells]), slopes

    def covariance(self, power: Cells, offset: Cells) -> Complex[jax.Array, "sensors sensors"]:
        """Return the sum over cells of power · t tᴴ."""
        atoms = shifted(self.steering, self.slopes, offset)
        return product(atoms * power, atoms.conj().T)

    def quadratic(self, matrices: jax.Array, offset: Cells) -> Float[jax.Array, "k cells"]:
        """Return tᴴ W t for each Hermitian W and each cell."""
        atoms = shifted(self.steering, self.slopes, offset)
        seen = product(matrices.reshape(-1, len(atoms)), atoms).reshape(-1, *atoms.shape)
        return (atoms.conj() * seen).real.sum(axis=1)


class LineAtoms(NamedTuple):
    """The grid's steering vectors, stored by lag. Offsets are in cell widths."""

    waves: Float[
        jax.Array, "2*sensors cells"
    ]  # exp(j l ω_u) at each lag l: real rows, then imaginary
    rate: Cells  # β for an offset of one cell
    place: Float[jax.Array, " sensors"]  # x

    @property
    def size(self) -> int:
        return len(self.rate)

    def columns(
        self, cells: Int[jax.Array, " some"], offset: Cells
    ) -> tuple[Complex[jax.Array, "sensors some"], Complex[jax.Array, "sensors some"]]:
        """Return a few atoms, and their derivatives by the offset, each up to a shared phase."""
        real, imag = jnp.split(self.waves[:, cells], 2)
        steering = real + 1j * imag
        slopes = 1j * self.place[:, None] * self.rate[cells] * steering
        return steering + slopes * offset[cells], slopes

    def covariance(self, power: Cells, offset: Cells) -> Complex[jax.Array, "sensors sensors"]:
        """Return the sum over cells of power · t tᴴ."""
        slope = self.rate * offset
        weights = jnp.stack([power, power * slope, power * slope**2], axis=1)
        real, imag = jnp.split(self.waves @ weights, 2)
        lag = np.subtract.outer(*[np.arange(len(self.place))] * 2)
        sums = real[np.abs(lag)] + 1j * np.sign(lag)[..., None] * imag[np.abs(lag)]
        square = jnp.outer(self.place, self.place)
        return sums[..., 0] + 1j * lag * sums[..., 1] + square * sums[..., 2]

    def quadratic(
        self, matrices: Complex[jax.Array, "k sensors sensors"], offset: Cells
    ) -> Float[jax.Array, "k cells"]:
        """Return tᴴ W t for each Hermitian W and each cell."""
        sensors = len(self.place)
        lag = np.arange(sensors)
        row, column = np.minimum(lag[:, None] + lag, sensors - 1), lag
        # Entry (l, m) is W[m + l, m]. The diagonals above the main one double those below it.
        count = np.where(lag[:, None] + lag < sensors, 2 - (lag[:, None] == 0), 0)
        diagonals = count * matrices[:, row, column]
        plain = diagonals.sum(axis=-1)
        weighted = (diagonals * (self.place[row] * self.place)).sum(axis=-1)
        sums = jnp.concatenate([plain, -1j * lag * plain, weighted])
        products = jnp.concatenate([sums.real, sums.imag], axis=1) @ self.waves
        constant, linear, square = jnp.split(products, 3)
        slope = self.rate * offset
        return constant + slope * (linear + slope * square)


Atoms = DenseAtoms | LineAtoms


def atoms_of(array: Array, grid: Grid | SkyGrid, centred: bool = True) -> Atoms:
    """Tabulate the atoms that the NumPyro model uses for the same arguments."""
    if not isinstance(array, ULA):
        return DenseAtoms(*map(jnp.asarray, dictionary(array, grid, centred)))
    steering, slopes = dictionary(array, grid, centred=False)
    index = np.arange(array.sensors) - centred * (array.sensors - 1) / 2
    waves = np.concatenate([steering.real, steering.imag])
    return LineAtoms(*map(jnp.asarray, (waves, (slopes[1] / steering[1]).imag, index)))
