"""A sweep as an xarray Dataset: its layout, its summaries, its file and its plot."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdoa._array import CONVENTION
from bayesdoa._errors import InputError
from bayesdoa._files import PathLike, atomic
from bayesdoa._studies.trials import QUANTITIES, Plan, Trial

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT = "bayesdoa-sweep"
FORMAT_VERSION = 1
SUMMARIES = ("rmse", "rmse_se", "median_error", "failure_rate", "coverage", "time", "bound")
FAILURE_DEG = 1.0


def empty_table(plan: Plan) -> xr.Dataset:
    """Lay out a sweep in which no trial is done."""
    # "method" cannot name a dimension: it is a keyword of Dataset.sel.
    sizes = {
        "estimator": len(plan.methods),
        plan.vary: len(plan.values),
        "trial": plan.trials,
        "source": len(plan.draw(0, 0).directions),
        "end": 2,
    }

    def filled(value: Any, *dims: str) -> tuple[tuple[str, ...], Any]:
        kind = object if isinstance(value, str) else None
        return dims, np.full([sizes[dim] for dim in dims], value, dtype=kind)

    draw = (plan.vary, "trial")
    variables = {
        "done": filled(False, *draw),
        "truth": filled(np.nan, *draw, "source"),
        "sector": filled(np.nan, plan.vary, "end"),
        "draw_bound": filled(np.nan, *draw, "source"),
        "estimate": filled(np.nan, "estimator", *draw, "source"),
        "interval": filled(np.nan, "estimator", *draw, "source", "end"),
        "seconds": filled(np.nan, "estimator", *draw),
        "exception": filled("", "estimator", *draw),
    }
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "angle_convention": CONVENTION,
        "vary": plan.vary,
        "settings": plan.fingerprint(),
    }
    return xr.Dataset(
        variables, {"estimator": list(plan.methods), plan.vary: list(plan.values)}, attrs
    )


def record(table: xr.Dataset, trial: Trial) -> None:
    """Enter one trial."""
    at = trial.point, trial.number
    table["truth"].values[at], table["draw_bound"].values[at] = trial.truth, trial.bound
    table["sector"].values[trial.point] = trial.sector
    for method, outcome in enumerate(trial.outcomes):
        for name, value in zip(
            ("estimate", "interval", "seconds", "exception"), outcome, strict=True
        ):
            table[name].values[(method, *at)] = value
    table["done"].values[at] = True


def summarise(table: xr.Dataset) -> xr.Dataset:
    """Add each draw's error, and the summaries over the trials. Every draw counts in each."""
    estimate, truth, interval = (table[name].values for name in ("estimate", "truth", "interval"))
    whole = np.isfinite(estimate).all(axis=-1, keepdims=True)
    # A source that was missed is charged its distance to the nearest direction that was given;
    # with none given, that is the middle of the sector.
    given = estimate.copy()
    middle = table["sector"].values.mean(axis=-1)[:, None]
    given[..., 0] = np.where(np.isnan(given[..., 0]), middle, given[..., 0])
    nearest = np.nanmin(np.abs(given[..., None, :] - truth[..., None]), axis=-1)
    error = np.where(whole, estimate - truth, nearest)

    square = (error**2).mean(axis=-1)
    rmse, trials = np.sqrt(square.mean(axis=-1)), table.sizes["trial"]
    spread = square.std(axis=-1) / np.sqrt(trials - 1) if trials > 1 else np.nan * rmse
    failed = ~whole[..., 0] | (np.abs(error).max(axis=-1) > FAILURE_DEG)
    held = ((interval[..., 0] <= truth) & (truth <= interval[..., 1])).mean(axis=(-2, -1))
    has_intervals = np.isfinite(interval).any(axis=(-3, -2, -1))
    curve = ("estimator", table.attrs["vary"])
    return table.assign(
        error=((*curve, "trial", "source"), error),
        rmse=(curve, rmse),
        rmse_se=(curve, spread / np.maximum(2 * rmse, 1e-300)),
        median_error=(curve, np.median(np.sqrt(square), axis=-1)),
        failure_rate=(curve, failed.mean(axis=-1)),
        coverage=(curve, np.where(has_intervals, held, np.nan)),
        time=(curve, np.median(table["seconds"].values, axis=-1)),
        bound=(curve[1], np.sqrt((table["draw_bound"].values ** 2).mean(axis=(-2, -1)))),
    )


def save(table: xr.Dataset, path: PathLike) -> None:
    """Write the sweep as netCDF."""
    with atomic(path) as scratch:
        table.to_netcdf(scratch, engine="h5netcdf")


def resume(path: Path, plan: Plan) -> xr.Dataset:
    """Read a saved sweep, if it was made with this plan."""
    try:
        table = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError):
        table = xr.Dataset()
    if table.attrs.get("format") != FORMAT:
        raise InputError(f"{path} exists and is not a sweep. Remove it, or choose another name.")
    if table.attrs["format_version"] != FORMAT_VERSION:
        raise InputError(f"{path} was written by a later release. Upgrade bayesdoa.")
    saved, wanted = json.loads(table.attrs["settings"]), json.loads(plan.fingerprint())
    if changed := [name for name in wanted if json.dumps(saved[name]) != json.dumps(wanted[name])]:
        raise InputError(
            f"{path} was made with other settings: its {changed[0]} is {saved[changed[0]]}. "
            "Use the same settings to resume it, or choose another file."
        )
    return table.assign(exception=table["exception"].astype(object))


def summary_csv(table: xr.Dataset) -> str:
    """Return the summaries, with a row for each method and point."""
    frame = table[list(SUMMARIES)].to_dataframe(["estimator", table.attrs["vary"]])
    return frame.to_csv(float_format="%.6g", lineterminator="\n")


def plot_sweep(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw each method's RMSE, with its standard error, and the Cramér-Rao bound."""
    from bayesdoa._plots import PALETTE, axes_or_new

    ax, vary = axes_or_new(ax, (7.0, 4.2)), result.attrs["vary"]
    result = result.sortby(vary)
    for index, label in enumerate(result["estimator"].values):
        curve = result.sel(estimator=label)
        ax.errorbar(
            result[vary].values,
            curve["rmse"].values,
            np.nan_to_num(curve["rmse_se"].values),
            color=PALETTE[index % len(PALETTE)],
            marker="osD^vP<X>"[index % 9],
            markersize=4,
            linewidth=1.2,
            label=label,
        )
    if np.isfinite(result["bound"].values).any():
        ax.plot(result[vary].values, result["bound"].values, "k--", label="Cramér-Rao bound")
    ax.set(xlabel=QUANTITIES[vary], ylabel="RMSE (degrees)", yscale="log")
    if vary == "snapshots":
        ax.set_xscale("log")
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax
