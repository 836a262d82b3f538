"""The result that every method returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import gammaln, stdtrit

from bayesdoa._array import CONVENTION, ULA, Sector
from bayesdoa._errors import InputError, finite_number
from bayesdoa._files import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataTree

JSON_VERSION = 1

Floats = NDArray[np.float64]


class Spectrum(NamedTuple):
    """A curve over angle. ``quantity`` is "power", "pseudo-spectrum" or "density" (per degree)."""

    angles: Floats
    values: Floats
    quantity: str


class History(NamedTuple):
    """The objective, and the directions in degrees, after each iteration."""

    objective: Floats
    directions: Floats | None


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit:
    """Where the sources are, how sure that is, and what was learnt about the array.

    Angles are in degrees and ascend. Powers and variances are in the units of the data.
    An attribute that a method does not estimate is None.
    """

    method: str
    array: ULA
    sector: Sector
    snapshots: int
    directions: Floats
    direction_sd: Floats | None = None
    powers: Floats | None = None
    noise_variance: float | None = None
    spectrum: Spectrum | None = None
    coupling: NDArray[np.complex128] | None = None
    coupling_kind: str | None = None
    coupling_weights: dict[str, float] | None = None
    misfit: float | None = None  # τ: 1 when the model explains the data down to the noise
    converged: bool = True
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    history: History | None = None

    # Directions follow Student's t with `direction_sd` as its scale, unless there are draws.
    _degrees_of_freedom: float = 1e6
    _direction_draws: Floats | None = None  # draws × sources, each row ascending
    # What a Bayesian method leaves for `to_arviz`.
    _posterior: Any = None

    def interval(self, probability: float = 0.95) -> Floats | None:
        """Return each source's central credible interval as (sources, 2), in degrees."""
        if not 0 < finite_number("The probability", probability) < 1:
            raise InputError(f"The probability must be between 0 and 1, not {probability:g}.")
        tails = np.array([1 - probability, 1 + probability]) / 2
        if self._direction_draws is not None:
            return np.quantile(self._direction_draws, tails, axis=0).T
        if self.direction_sd is None:
            return None
        reach = self.direction_sd[:, None] * stdtrit(self._degrees_of_freedom, tails)
        return np.clip(self.directions[:, None] + reach, -90, 90)

    def density(self, angles: ArrayLike) -> Floats | None:
        """Return the expected number of sources per degree at each angle."""
        at = np.asarray(angles, dtype=float)
        if self._direction_draws is not None and self.directions.size:
            from scipy.stats import gaussian_kde

            kernels = (gaussian_kde(draws)(at.ravel()) for draws in self._direction_draws.T)
            return np.sum(list(kernels), axis=0).reshape(at.shape)
        if self.direction_sd is None:
            return None
        dof = self._degrees_of_freedom
        z = (at[..., None] - self.directions) / self.direction_sd
        peak = gammaln((dof + 1) / 2) - gammaln(dof / 2) - np.log(np.pi * dof) / 2
        each = np.exp(peak - (dof + 1) / 2 * np.log1p(z**2 / dof)) / self.direction_sd
        return each.sum(axis=-1)

    def plot(self, ax: Axes | None = None, *, truth: ArrayLike | None = None) -> Axes:
        """Draw the spectrum, with the directions and their intervals."""
        from bayesdoa._plots import plot_fit

        return plot_fit(self, ax, truth)

    def to_arviz(
        self,
        *,
        prior: bool = False,
        posterior_predictive: bool = False,
        log_likelihood: bool = False,
    ) -> DataTree:
        """Return the posterior for ArviZ, with the further groups that are asked for."""
        from bayesdoa._arviz import to_arviz

        return to_arviz(self, prior, posterior_predictive, log_likelihood)

    def save(
        self,
        path: PathLike,
        *,
        prior: bool = False,
        posterior_predictive: bool = False,
        log_likelihood: bool = False,
    ) -> None:
        """Write the result to netCDF, with the same groups as `to_arviz`."""
        from bayesdoa._storage import save_fit

        save_fit(self, path, prior, posterior_predictive, log_likelihood)

    @staticmethod
    def load(path: PathLike) -> Fit:
        """Read a result that `save` wrote."""
        from bayesdoa._storage import load_fit

        return load_fit(path)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as strict JSON types: what ``--json`` prints."""
        return strict_json(
            {
                "format_version": JSON_VERSION,
                "method": self.method,
                "angle_convention": CONVENTION,
                "sensors": self.array.sensors,
                "spacing_wavelengths": self.array.spacing,
                "snapshots": self.snapshots,
                "sector_deg": self.sector,
                "directions_deg": self.directions,
                "intervals_deg": self.interval(0.95),
                "interval_probability": 0.95,
                "powers": self.powers,
                "noise_variance": self.noise_variance,
                "coupling_kind": self.coupling_kind,
                "coupling_weights": self.coupling_weights,
                "misfit": self.misfit,
                "diagnostics": self.diagnostics,
                "converged": self.converged,
                "warnings": self.warnings,
            }
        )

    def __repr__(self) -> str:
        return "\n".join([self._table(), *(f"warning: {text}" for text in self.warnings)])

    def _table(self, truth: Floats | None = None) -> str:
        count = len(self.directions)
        lines = [
            f"{self.method}: {count} source{'s' * (count != 1)}, {self.array.sensors} sensors, "
            f"{self.snapshots} snapshot{'s' * (self.snapshots != 1)}"
            + ("" if self.converged else ", NOT CONVERGED")
        ]
        columns = {"direction (°)": [f"{angle:.3f}" for angle in self.directions]}
        if truth is not None:
            columns["truth (°)"] = [f"{angle:.3f}" for angle in truth]
        if (interval := self.interval(0.95)) is not None:
            columns["95% interval (°)"] = [f"{low:.3f} to {high:.3f}" for low, high in interval]
        if self.powers is not None:
            columns["power"] = [f"{power:.3g}" for power in self.powers]
        if count:
            lines += aligned(columns)
        notes = []
        if self.noise_variance is not None:
            notes.append(f"noise variance {self.noise_variance:.3g}")
        if self.coupling_kind is not None:
            weight = (self.coupling_weights or {}).get(self.coupling_kind)
            share = "" if weight is None else f" (weight {weight:.2f})"
            notes.append(f"coupling {self.coupling_kind}{share}")
        if self.misfit is not None:
            notes.append(f"misfit {self.misfit:.2f}")
        if notes:
            lines.append(", ".join(notes))
        return "\n".join([*lines, f"angles: {CONVENTION}"])


def aligned(columns: dict[str, list[str]]) -> list[str]:
    """Lay out titled columns as right-aligned lines of text."""
    cells = [[title, *values] for title, values in columns.items()]
    padded = [[cell.rjust(max(map(len, column)) + 2) for cell in column] for column in cells]
    return [" ".join(row) for row in zip(*padded, strict=True)]


def strict_json(value: Any) -> Any:
    """Convert to plain Python types, with None for a number that JSON cannot hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
