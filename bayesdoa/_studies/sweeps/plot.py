"""The curves of a sweep."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdoa._results.plots import axes_or_new, legend_beside, plain_text, series_style
from bayesdoa._studies.sweeps.plan import QUANTITIES
from bayesdoa._util.errors import InputError

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.container import Container

_LABELS = {
    "rmse": "RMSE (degrees)",
    "median_error": "median error (degrees)",
    "failure_rate": "share of draws that failed",
    "coverage": "coverage of the 95% intervals",
    "interval_width": "median width of the 95% intervals (degrees)",
    "time": "median time (s)",
}


def plot_sweep(result: xr.Dataset, ax: Axes | None = None, *, summary: str = "rmse") -> Axes:
    """Draw each method's RMSE, with its standard error, and the Cramér-Rao bound.

    A share of the draws, such as the coverage, has Wilson's 95% interval.

    Args:
        summary: Or "median_error", "failure_rate", "coverage", "interval_width" or "time".
    """
    if summary not in _LABELS or summary not in result:
        known = ", ".join(name for name in _LABELS if name in result)
        raise InputError(f"Cannot plot {summary!r}. This sweep has {known or 'not finished'}.")
    ax, vary = axes_or_new(ax, (7.0, 4.2)), result.attrs["vary"]
    result = result.sortby(vary)
    x = result[vary].values
    shown: list[Artist | Container] = []
    for index, label in enumerate(result["estimator"].values):
        curve = result.isel(estimator=index)
        if np.isfinite(curve[summary].values).any():
            error = _error_bars(curve, summary)
            style = series_style(index)
            style.update(markersize=4, linewidth=1.2)
            shown.append(
                ax.errorbar(x, curve[summary].values, error, label=plain_text(label), **style)
            )
    if summary == "rmse" and np.isfinite(result["bound"].values).any():
        shown += ax.plot(x, result["bound"].values, "k--", label="Cramér-Rao bound")
    if summary == "coverage":
        shown.append(ax.axhline(0.95, color="k", linestyle="--", label="95%"))
    if summary not in ("failure_rate", "coverage") and (result[summary] > 0).any():
        ax.set_yscale("log")
    if vary == "snapshots" or (vary not in QUANTITIES and 0 < 30 * x[0] <= x[-1]):
        ax.set_xscale("log")
    ax.set(xlabel=QUANTITIES.get(vary, plain_text(vary)), ylabel=_LABELS[summary])
    ax.grid(alpha=0.3)
    legend_beside(ax, shown)
    return ax


def _error_bars(curve: xr.Dataset, summary: str) -> Any:
    if summary == "rmse":
        return np.nan_to_num(curve["rmse_se"].values)
    if summary not in ("failure_rate", "coverage"):
        return None
    # The sources of one draw may miss together, so only the draws are counted.
    share, weight = curve[summary].values, 1.96**2 / curve.sizes["trial"]
    middle = (share + weight / 2) / (1 + weight)
    reach = np.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
    return np.nan_to_num(np.abs([middle - reach - share, middle + reach - share]))
