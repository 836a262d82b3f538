"""The result that every method returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import stdtrit

from bayesdoa._arrays.angles import Floats, Sector, is_whole_turn, nearest_turn
from bayesdoa._arrays.base import Array, convention
from bayesdoa._arrays.sectors import as_searched, limits
from bayesdoa._arrays.stored import geometry_keys
from bayesdoa._results.alternatives import Alternative, to_json
from bayesdoa._results.beam import Beam
from bayesdoa._results.compass import Compass
from bayesdoa._results.mixture import Mixture
from bayesdoa._results.spectrum import Spectrum
from bayesdoa._results.tables import fit_dataframe, fit_report
from bayesdoa._util.errors import InputError, finite_number
from bayesdoa._util.files import PathLike
from bayesdoa._util.findings import Finding
from bayesdoa._util.notices import Notice, as_notices, warnings_to_json
from bayesdoa._util.text import strict_json

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame
    from xarray import DataTree

    from bayesdoa._results.predictive import PredictiveCheck

JSON_VERSION = 1


class History(NamedTuple):
    """The objective, and the directions in degrees, after each iteration."""

    objective: Floats
    directions: Floats | None


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit:
    """Where the sources are, how sure that is, and what was learnt about the array.

    Angles are in degrees, and the directions, which are azimuths, ascend.
    Powers and variances are in the units of the data.
    An attribute that a method does not estimate is None.
    """

    method: str
    array: Array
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
    warnings: list[Notice] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    history: History | None = None
    # What was assumed beyond the plain model, in words, by topic: "noise", "dc" and so on.
    explanations: dict[str, str] = field(default_factory=dict)
    effective_snapshots: int | None = None  # how many independent ones the fit counts
    elevations: Floats | None = None
    elevation_sd: Floats | None = None
    # The elevations that were searched. The ends are equal if it was given, and None means 0.
    elevation_range: Sector | None = None
    band: tuple[float, float] | None = None  # Hz, if the data has frequencies
    count_probabilities: Floats | None = None  # indexed by the count; None if that was given
    probabilities: Floats | None = None  # for each source, the chance that one is there
    alternatives: list[Alternative] = field(default_factory=list)  # likeliest first
    log_evidence: float | None = None  # of the unit-power data, under the whole model

    # The angles follow the draws, or else the mixture, or else Student's t with the sd as scale.
    _mixture: Mixture | None = None
    _elevation_mixture: Mixture | None = None
    _degrees_of_freedom: float = 1e6
    _direction_draws: Floats | None = None  # draws × sources, in the order of `directions`
    _elevation_draws: Floats | None = None
    # What a Bayesian method leaves for `to_arviz`, or a call that puts that together.
    _inferred: Any = None
    _beam: Beam | None = None  # the data's covariance, for plots
    _findings: tuple[Finding, ...] = ()  # the method's own explanations, as records; not saved

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", as_notices(self.warnings))

    def interval(self, probability: float = 0.95) -> Floats | None:
        """Return each source's central credible interval as (sources, 2), in degrees.

        It covers every mode of the reported count, and is stretched if need be to hold the
        estimate. On an array that sees all round, it may run past the sector's ends, as from 178°
        to 181°.
        """
        tails, mixture = _tails(probability), self._direction_marginals
        if self._direction_draws is not None:
            low, high = np.quantile(self._direction_draws, tails, axis=0)
            return np.column_stack(
                [np.minimum(low, self.directions), np.maximum(high, self.directions)]
            )
        if mixture is None:
            return None
        if self.elevations is not None:
            mixture = _as_discs(mixture, tails[1])
        reach = np.clip(mixture.quantiles(tails).T, [-180, 0], [0, 180])
        return np.clip(self.directions[:, None] + reach, *limits(self.array, self.sector))

    def elevation_interval(self, probability: float = 0.95) -> Floats | None:
        """Return the same for each source's elevation, if that was estimated."""
        tails, mixture = _tails(probability), self._elevation_marginals
        if self.elevations is None or self.elevation_range is None:
            return None
        if self._elevation_draws is not None:
            ends = np.quantile(self._elevation_draws, tails, axis=0)
        elif mixture is not None:
            ends = self.elevations + mixture.quantiles(tails)
        else:
            return None
        # Draws about the zenith all lie below their mean.
        low, high = np.clip(ends, *self.elevation_range)
        return np.column_stack(
            [np.minimum(low, self.elevations), np.maximum(high, self.elevations)]
        )

    @property
    def _direction_marginals(self) -> Mixture | None:
        return self._mixture or self._student(self.direction_sd)

    @property
    def _elevation_marginals(self) -> Mixture | None:
        return self._elevation_mixture or self._student(self.elevation_sd)

    @property
    def _arc_sds(self) -> Floats:
        """The sds, in radians, of a Gaussian with each source's intervals, as sources × arcs."""
        ends = [each for each in (self.interval(), self.elevation_interval()) if each is not None]
        sds = np.deg2rad(np.column_stack([np.ptp(each, axis=1) for each in ends])) / (2 * 1.96)
        if self.elevations is not None:  # Near the zenith, a wide range of azimuth is a short arc.
            sds[:, 0] *= np.maximum(np.cos(np.deg2rad(self.elevations)), sds[:, 1])
        return sds

    def _student(self, sd: Floats | None) -> Mixture | None:
        return None if sd is None else Mixture.single(np.asarray(sd), self._degrees_of_freedom)

    @cached_property
    def _posterior(self) -> Any:
        return self._inferred() if callable(self._inferred) else self._inferred

    @property
    def _searched(self) -> Array:
        """The array as the method took it."""
        return as_searched(self.array, self.elevation_range)

    def density(self, angles: ArrayLike) -> Floats | None:
        """Return the expected number of sources per degree at each angle."""
        if self._direction_marginals is None:
            return None
        at = np.asarray(angles, dtype=float)
        each = (self._density_of(source, at) for source in range(len(self.directions)))
        return sum(each, np.zeros(at.shape))

    def _density_of(self, source: int, at: Floats) -> Floats:
        if self._direction_draws is None:
            mixture = self._direction_marginals
            assert mixture is not None
            return mixture.density(source, at - self.directions[source], is_whole_turn(self.sector))
        if is_whole_turn(self.sector):
            at = nearest_turn(at, self.directions[source])
        return _smoothed(self._direction_draws[:, source]).density(0, at)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        truth: ArrayLike | None = None,
        heading: float | None = None,
        clockwise: bool = True,
    ) -> Axes:
        """Draw the directions over the data's beam power, and return those axes.

        Without ``ax``, the new figure also has a close-up of each source's posterior. It is polar
        for an array that sees all round, and maps the sky where elevation is estimated. ``truth``
        may then have rows of azimuth and elevation. With a ``heading``, as a `Station` has, the
        plot is a compass dial; ``truth`` is still in the array's own directions.
        """
        from bayesdoa._results.fit_plot import plot_fit

        return plot_fit(self, ax, truth, Compass.of(heading, clockwise))

    def to_arviz(
        self,
        *,
        prior: bool = False,
        posterior_predictive: bool = False,
        log_likelihood: bool = False,
        shape: tuple[int, int] | None = None,
    ) -> DataTree:
        """Return the posterior for ArviZ, with the further groups that are asked for.

        ArviZ overlays only trees of one ``shape``, (chains, draws). With its default settings,
        every method gives (4, 1000). A sampler's draws are thinned to a smaller shape.
        """
        from bayesdoa._results.arviz import to_arviz

        return to_arviz(self, prior, posterior_predictive, log_likelihood, shape)

    def predictive_check(self, *, replicates: int = 500, seed: int = 0) -> PredictiveCheck:
        """Compare the data's eigenvalues and beam power with those of data drawn from the fit.

        The result prints as a table. It has ``passed``, ``p_values``, ``plot()`` and
        ``to_dataframe()``.
        """
        from bayesdoa._results.predictive import predictive_check

        return predictive_check(self, replicates, seed)

    def save(
        self,
        path: PathLike,
        *,
        prior: bool = False,
        posterior_predictive: bool = False,
        log_likelihood: bool = False,
    ) -> None:
        """Write the result to netCDF, with the same groups as `to_arviz`."""
        from bayesdoa._results.storage import save_fit

        save_fit(self, path, prior, posterior_predictive, log_likelihood)

    @staticmethod
    def load(path: PathLike) -> Fit:
        """Read a result that `save` wrote."""
        from bayesdoa._results.storage import load_fit

        return load_fit(path)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as strict JSON types: what ``--json`` prints."""
        return strict_json(
            {
                "format_version": JSON_VERSION,
                "method": self.method,
                "angle_convention": convention(self._searched),
                **geometry_keys(self.array),
                "snapshots": self.snapshots,
                "sector_deg": self.sector,
                "directions_deg": self.directions,
                "intervals_deg": self.interval(0.95),
                "elevations_deg": self.elevations,
                "elevation_intervals_deg": self.elevation_interval(0.95),
                "elevation_range_deg": self.elevation_range,
                "band_hz": self.band,
                "speed_m_s": getattr(self.array, "speed", None),
                "interval_probability": 0.95,
                "count_probabilities": self.count_probabilities,
                "probabilities": self.probabilities,
                "alternatives": [to_json(each) for each in self.alternatives],
                "log_evidence": self.log_evidence,
                "powers": self.powers,
                "noise_variance": self.noise_variance,
                "coupling_kind": self.coupling_kind,
                "coupling_weights": self.coupling_weights,
                "misfit": self.misfit,
                "effective_snapshots": self.effective_snapshots,
                "explanations": self.explanations,
                "diagnostics": self.diagnostics,
                "converged": self.converged,
                **warnings_to_json(self.warnings),
            }
        )

    def to_dataframe(self, probability: float = 0.95) -> DataFrame:
        """Return a pandas table with a row for each source. What is not estimated is NaN.

        Its columns are direction_deg, sd_deg, the interval's low_deg and high_deg, and power. Where
        elevation is estimated, elevation_deg and its sd and interval follow.
        """
        return fit_dataframe(self, probability)

    def __repr__(self) -> str:
        return fit_report(self).text(self.warnings)

    def _repr_html_(self) -> str:
        return fit_report(self).html(self.warnings)

    def _table(self, truth: Floats | None = None, compass: Compass | None = None) -> str:
        return fit_report(self, truth, compass).text()


def _tails(probability: float) -> Floats:
    """Return the levels of the quantiles that end a central interval."""
    return 0.5 + check_probability(probability) * np.array([-0.5, 0.5])


def check_probability(probability: float) -> float:
    if not 0 < finite_number("The probability", probability) < 1:
        raise InputError(f"The probability must be between 0 and 1, not {probability:g}.")
    return float(probability)


def _smoothed(draws: Floats) -> Mixture:
    """Return a kernel density. Its width is Scott's, for the main peak alone."""
    ascending, quarter, sd = np.sort(draws), len(draws) // 4, draws.std()
    # A Gaussian's densest quarter is 0.64 sd wide, so this is a little over its sd.
    local = 2 * (ascending[quarter:] - ascending[: len(draws) - quarter]).min()
    width = len(draws) ** -0.2 * float(np.clip(local, 1e-3 * sd, sd))
    # Draws that are far nearer to each other than that share one kernel.
    _, bins, counts = np.unique(
        np.round(8 * draws / width), return_inverse=True, return_counts=True
    )
    centres, ones = np.bincount(bins, draws) / counts, np.ones(len(counts))
    return Mixture(counts / len(draws), centres[:, None], width * ones[:, None], 1e6 * ones)


def _as_discs(azimuths: Mixture, level: float) -> Mixture:
    """Widen each component to the azimuths that its disc on the sphere spans, out to this level.

    A disc that holds a pole has every azimuth.
    """
    reach = azimuths.scales * stdtrit(azimuths.freedom, level)[:, None]
    sine = np.deg2rad(reach).clip(min=1e-12)
    spanned = np.where(sine < 1, np.arcsin(sine.clip(max=1)), np.pi)
    return azimuths._replace(scales=azimuths.scales * spanned / sine)
