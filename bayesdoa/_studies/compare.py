"""`compare`: EM, SVI and NUTS on one and the same model."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdoa._array import CONVENTION, ULA
from bayesdoa._calibration import Calibration
from bayesdoa._errors import InputError
from bayesdoa._estimate import estimate
from bayesdoa._files import PathLike
from bayesdoa._fit import Fit, aligned, strict_json
from bayesdoa._inference.nuts import NUTS
from bayesdoa._inference.svi import SVI
from bayesdoa._model.files import resolve_model
from bayesdoa._model.priors import Model, Priors, model_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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

    def to_dict(self) -> dict[str, Any]:
        """Return the comparison as strict JSON types: what ``--json`` prints."""
        methods = {
            name: fit.to_dict()
            | {"distance_from_nuts_sd": self.distances[name], "seconds": self.seconds[name]}
            for name, fit in self.fits.items()
        }
        return strict_json(
            {
                "format_version": JSON_VERSION,
                "angle_convention": CONVENTION,
                "model": self.model.form,
                "methods": methods,
            }
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Overlay the posteriors, with one row for each source, centred on the mean of NUTS."""
        from bayesdoa._plots import PALETTE, axes_or_new

        ax, centres = axes_or_new(ax), self.fits["nuts"].directions
        for row, centre in enumerate(centres):
            curves = {name: _marginal(fit, row) for name, fit in self.fits.items()}
            top = max(curve[1].max() for curve in curves.values() if curve is not None)
            for (name, curve), colour in zip(curves.items(), PALETTE, strict=False):
                label = "" if row else name
                if curve is None:
                    at = self.fits[name].directions[row] - centre
                    ax.vlines(at, row, row + 0.9, color=colour, label=label)
                    continue
                x, height = curve[0] - centre, row + 0.9 * curve[1] / top
                ax.plot(x, height, color=colour, label=label)
                ax.fill_between(x, row, height, color=colour, alpha=0.15, linewidth=0)
        ax.set_yticks(range(len(centres)), [f"{centre:.3f}°" for centre in centres])
        ax.set(xlabel="direction minus the mean of NUTS (degrees)", ylabel="density, by source")
        ax.set_title(f"{self.model.form} model", loc="left")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
        return ax

    def __repr__(self) -> str:
        return "\n".join([self._table(), *(f"warning: {text}" for text in self._warnings())])

    def _warnings(self) -> list[str]:
        """Return each warning once, with the methods that gave it."""
        givers: dict[str, list[str]] = {}
        for name, fit in self.fits.items():
            for text in fit.warnings:
                givers.setdefault(text, []).append(name)
        return [f"{', '.join(names)}: {text}" for text, names in givers.items()]

    def _table(self) -> str:
        count = len(self.fits["nuts"].directions)
        rows = [self._row(name, source) for name in self.fits for source in range(count)]
        columns = {title: [row[title] for row in rows] for title in rows[0]}
        lines = [line.rstrip() for line in aligned(columns)]
        return "\n".join([f"{self.model.form} model", *lines, f"angles: {CONVENTION}"])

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
    array: ULA | None = None,
    *,
    sources: int | None = None,
    sector: tuple[float, float] | None = None,
    model: Model | Priors | PathLike | None = None,
    calibration: Calibration | PathLike | None = None,
    svi: SVI | None = None,
    nuts: NUTS | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Comparison:
    """Run a point fit, SVI and NUTS on one model. Other arguments are those of `estimate`.

    Args:
        model: The default is the paper's grid model, with dfsmc's default priors. The point fit
            is dfsmc there, and refined on the source model. Bare priors go with the grid, if they
            suit it.
        svi, nuts: Settings for those two methods.
    """
    for name, settings, kind in (("svi", svi, SVI), ("nuts", nuts, NUTS)):
        if settings is not None and not isinstance(settings, kind):
            raise InputError(f"{name} must be bd.{kind.__name__}(...), not {settings!r}.")
    chosen = Model() if model is None else resolve_model(model)
    suits_grid = chosen.priors.direction is None and chosen.priors.correlation is None
    chosen = model_for("compare", chosen, ("grid", "source") if suits_grid else ("source",))
    shared: dict[str, Any] = {
        "sector": sector,
        "calibration": calibration,
        "seed": seed,
        "progress": progress,
    }

    def run(method: Any, model: Model, sources: int | None) -> tuple[Fit, float]:
        start = time.perf_counter()
        fit = estimate(y, array, method=method, model=model, sources=sources, **shared)
        return fit, time.perf_counter() - start

    first, seconds = run("dfsmc" if chosen.form == "grid" else "refined", chosen, sources)
    if not (sources := len(first.directions)):
        raise InputError("There is no source to compare the methods on. Give sources, 1 or more.")
    if chosen.form == "source":
        # Left to itself, refined averages over couplings, which the other two cannot.
        chosen = first._posterior.target.model
        first, more = run("refined", chosen, sources)
        seconds += more
    runs = [(first, seconds), *(run(m, chosen, sources) for m in (svi or SVI(), nuts or NUTS()))]
    return Comparison(
        chosen, {fit.method: fit for fit, _ in runs}, {fit.method: took for fit, took in runs}
    )


def _marginal(fit: Fit, source: int) -> tuple[Any, Any] | None:
    """Return angles and one source's density at them, or None for a point estimate."""
    if fit.direction_sd is None or (interval := fit.interval(0.998)) is None:
        return None
    low, high = interval[source]
    angles, draws = np.linspace(low - (high - low) / 10, high + (high - low) / 10, 200), None
    if fit._direction_draws is not None:
        draws = fit._direction_draws[:, [source]]
    alone = replace(
        fit,
        directions=fit.directions[[source]],
        direction_sd=fit.direction_sd[[source]],
        _direction_draws=draws,
    )
    return angles, alone.density(angles)
