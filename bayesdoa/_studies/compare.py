"""`compare`: EM, SVI and NUTS on one and the same model."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bayesdoa._arrays.base import Array, convention
from bayesdoa._arrays.sectors import check_elevation, estimated
from bayesdoa._data.constant import DC
from bayesdoa._data.transform import Transform
from bayesdoa._estimate.bands import select, with_rate
from bayesdoa._estimate.estimate import estimate
from bayesdoa._estimate.posing import resolve_array
from bayesdoa._estimate.seam import counted_like
from bayesdoa._inference.dfsmc.method import DFSMC
from bayesdoa._inference.sampling.nuts import NUTS
from bayesdoa._inference.sampling.smc import SMC
from bayesdoa._inference.sampling.svi import SVI
from bayesdoa._model.choice import Model, ModelLike, form_name, model_for, resolve_model
from bayesdoa._model.priors import unserved
from bayesdoa._results.calibration import Calibration
from bayesdoa._results.fit import Fit
from bayesdoa._results.tables import Report, sampled_notes
from bayesdoa._studies.compare_table import brief, side_by_side, summarise
from bayesdoa._util.errors import InputError
from bayesdoa._util.files import PathLike
from bayesdoa._util.notices import Notice
from bayesdoa._util.text import strict_json

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame
    from xarray import DataTree

JSON_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Each method's `Fit` and its time in seconds, compilation included, by the method's name."""

    model: Model
    fits: dict[str, Fit]
    seconds: dict[str, float]

    @property
    def distances(self) -> dict[str, Any]:
        """Each method's directions minus those of NUTS, in NUTS's posterior standard deviations."""
        nuts = self.fits["nuts"]
        sd = np.asarray(nuts.direction_sd)
        return {name: (fit.directions - nuts.directions) / sd for name, fit in self.fits.items()}

    def to_arviz(self, **groups: bool) -> dict[str, DataTree]:
        """Return each method's tree, all of one shape, for plots such as ``az.plot_forest``.

        The arguments ask for further groups, as those of `Fit.to_arviz` do.
        """
        chains, draws = self.fits["nuts"]._posterior.shape
        independent = math.prod(self.fits["svi"]._posterior.shape)
        if "smc" in self.fits:
            runs, particles = self.fits["smc"]._posterior.shape
            chains, draws = min(chains, runs), min(draws, particles)
        shape = chains, min(draws, independent // chains)
        return {name: fit.to_arviz(shape=shape, **groups) for name, fit in self.fits.items()}

    def to_dataframe(self) -> DataFrame:
        """Return each method's mean, sd and 95% interval of every variable but the grid's cells.

        The index is (variable, entry, method). "from_nuts_sd" is as in `distances`.
        """
        return self._summary.drop(columns="axes").set_index(["variable", "entry", "method"])

    def to_dict(self) -> dict[str, Any]:
        """Return the comparison as strict JSON types: what ``--json`` prints."""
        variables = self.to_dataframe()
        methods = {
            name: fit.to_dict()
            | {
                "distance_from_nuts_sd": self.distances[name],
                "seconds": self.seconds[name],
                "variables": variables.xs(name, level="method").reset_index().to_dict("records"),
            }
            for name, fit in self.fits.items()
        }
        return strict_json(
            {
                "format_version": JSON_VERSION,
                "angle_convention": convention(self.fits["nuts"]._searched),
                "model": form_name(self.model),
                "methods": methods,
            }
        )

    def plot(self, ax: Axes | None = None, *, truth: ArrayLike | None = None) -> Axes:
        """Overlay the posteriors of the directions, with the powers, noise and coupling below.

        ``ax`` gets the directions alone. ``truth`` marks the true ones, in degrees.
        """
        from bayesdoa._studies.compare_plot import plot_comparison, plot_directions

        title = f"{form_name(self.model)} model"
        if ax is not None:
            return plot_directions(title, self.fits, ax, truth)
        return plot_comparison(title, self.fits, brief(self._summary), truth)

    def __repr__(self) -> str:
        return self._report().text(self._warnings())

    def _repr_html_(self) -> str:
        return self._report().html(self._warnings())

    @cached_property
    def _summary(self) -> DataFrame:
        return summarise(self.fits)

    def _warnings(self) -> list[Notice]:
        """Return each warning once, with the methods that gave it."""
        givers: dict[Notice, list[str]] = {}
        for name, fit in self.fits.items():
            for warning in fit.warnings:
                givers.setdefault(warning, []).append(name)
        return [warning.about(", ".join(names)) for warning, names in givers.items()]

    def _table(self) -> str:
        return self._report().text()

    def _report(self) -> Report:
        count = len(self.fits["nuts"].directions)
        rows = [self._row(name, source) for name in self.fits for source in range(count)]
        tables = [{title: [row[title] for row in rows] for title in rows[0]}]
        assumed = self.fits["nuts"].explanations.items()
        angles = convention(self.fits["nuts"]._searched)
        notes = [f"{topic}: {text}" for topic, text in assumed] + sampled_notes(self.fits["nuts"])
        if "smc" in self.fits:
            evidence, error = (
                self.fits["smc"].log_evidence,
                self.fits["smc"].diagnostics["log_evidence_sd"],
            )
            notes.append(
                f"smc: log evidence {evidence:.2f} ± {error:.2f}; no misfit widens its intervals"
            )
        notes.append(f"angles: {angles}")
        if len(others := brief(self._summary)):
            tables.append(side_by_side(others))
            notes.insert(0, "The second table has mean ± sd, and the distance from NUTS in its sd.")
        return Report(f"{form_name(self.model)} model", tables, notes)

    def _row(self, name: str, source: int) -> dict[str, str]:
        fit, interval = self.fits[name], self.fits[name].interval(0.95)

        def diagnostic(key: str, form: str) -> str:
            value = fit.diagnostics.get(key)
            if isinstance(value, list):
                return format(value[source], form)
            return "" if value is None or source else format(value, form)

        return {
            "method": "" if source else name,
            "direction (°)": f"{fit.directions[source]:.3f}",
            "95% interval (°)": ""
            if interval is None
            else "{:.3f} to {:.3f}".format(*interval[source]),
            "from NUTS (sd)": "" if name == "nuts" else f"{self.distances[name][source]:+.2f}",
            "ESS": diagnostic("ess_bulk", ".0f"),
            "R-hat": diagnostic("r_hat", ".3f"),
            "divergences": diagnostic("divergences", "d"),
            "k-hat": diagnostic("pareto_k", ".2f"),
            "converged": "" if source else "yes" if fit.converged else "no",
            "time (s)": "" if source else f"{self.seconds[name]:.1f}",
        }


def compare(
    y: Any,
    array: Array | None = None,
    *,
    sources: int | None = None,
    sector: tuple[float, float] | None = None,
    model: ModelLike | None = None,
    calibration: Calibration | PathLike | None = None,
    dfsmc: DFSMC | None = None,
    svi: SVI | None = None,
    nuts: NUTS | None = None,
    seed: int = 0,
    progress: bool | None = None,
    dc: DC = "auto",
    elevation: float | tuple[float, float] | None = None,
    band: tuple[float, float] | None = None,
    sample_rate: float | None = None,
    smc: SMC | bool | None = None,
) -> Comparison:
    """Run a point fit, SVI and NUTS on one model. Other arguments are those of `estimate`.

    Args:
        model: The default is the paper's grid model, with dfsmc's default priors. The point fit
            is dfsmc there, and refined on the source model. Bare priors go with the grid, if they
            suit it. With elevation or a wide band, the source model is the default.
        dfsmc, svi, nuts: Settings for those methods.
        smc: True, or its settings, to run that too. It is slow on the grid.
    """
    smc = SMC() if smc is True else smc or None
    for settings, kind in ((dfsmc, DFSMC), (svi, SVI), (nuts, NUTS), (smc, SMC)):
        if settings is not None and not isinstance(settings, kind):
            raise InputError(f"{kind.name} must be bd.{kind.__name__}(...), not {settings!r}.")
    chosen = Model() if model is None else resolve_model(model)
    y = with_rate(y, sample_rate)
    part = select(y, resolve_array(y, array), band)
    has_sky = estimated(check_elevation(part.array, elevation)) is not None
    if has_sky and chosen.form == "grid":
        raise InputError(
            "On the grid, svi and nuts find azimuth alone. Give the elevation as one number, or "
            "compare on the source model."
        )
    suits_grid = not (
        has_sky or isinstance(part.data, Transform) or unserved(chosen.priors, "grid")
    )
    chosen = model_for("compare", chosen, ("grid", "source") if suits_grid else ("source",))
    if dfsmc is not None and chosen.form != "grid":
        raise InputError(
            f"dfsmc runs only on the grid, and this is the {form_name(chosen)} model. Leave out "
            "one of the two."
        )
    shared: dict[str, Any] = {
        "sector": sector,
        "calibration": calibration,
        "seed": seed,
        "progress": progress,
        "dc": dc,
        "elevation": elevation,
        "band": band,
    }

    def run(method: Any, model: Model, sources: int | None) -> tuple[Fit, float]:
        start = time.perf_counter()
        fit = estimate(y, array, method=method, model=model, sources=sources, **shared)
        return fit, time.perf_counter() - start

    first, seconds = run(
        (dfsmc or DFSMC()) if chosen.form == "grid" else "refined", chosen, sources
    )
    if not (sources := len(first.directions)):
        raise InputError("There is no source to compare the methods on. Give sources, 1 or more.")
    if chosen.form == "source":
        # The methods are compared site by site, so all are held to the likeliest parts.
        chosen = first._posterior.model
        first, more = run("refined", chosen, sources)
        seconds += more
    samplers = [svi or SVI(), nuts or NUTS(), *([smc] if smc else [])]
    runs = [(first, seconds), *(run(method, chosen, sources) for method in samplers)]
    runs = [(counted_like(fit, runs[2][0]), took) for fit, took in runs]
    return Comparison(
        chosen, {fit.method: fit for fit, _ in runs}, {fit.method: took for fit, took in runs}
    )
