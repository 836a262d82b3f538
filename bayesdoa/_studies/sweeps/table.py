"""A sweep as an xarray Dataset: its layout and its summaries."""

from __future__ import annotations

import numpy as np
import xarray as xr

from bayesdoa._arrays.angles import nearest_turn
from bayesdoa._arrays.base import convention
from bayesdoa._studies.sweeps.plan import Plan
from bayesdoa._studies.sweeps.trials import Trial
from bayesdoa._util.errors import InputError
from bayesdoa._util.text import csv_text, printable

FORMAT = "bayesdoa-sweep"
FORMAT_VERSION = 2
SUMMARIES = (
    "rmse",
    "rmse_se",
    "median_error",
    "failure_rate",
    "coverage",
    "time",
    "bound",
    "interval_width",
    "exception_rate",
)
FAILURE_DEG = 1.0

_MAX_ESTIMATES = 2**24  # With their intervals, errors and the file's image, about 3 GB.


def empty_table(plan: Plan) -> xr.Dataset:
    """Lay out a sweep in which no trial is done."""
    # "method" cannot name a dimension: it is a keyword of Dataset.sel.
    scene = plan.draw(0, 0)
    sizes = {
        "estimator": len(plan.methods),
        "point": len(plan.values),
        "trial": plan.trials,
        "source": len(scene.directions),
    }
    if (count := np.prod(list(sizes.values()), dtype=float)) > _MAX_ESTIMATES:
        raise InputError(
            f"The sweep would hold {count:.3g} estimates, and the limit is {_MAX_ESTIMATES:.3g}, "
            "which takes about 3 GB of memory. Use fewer trials, or split it by value or method."
        )
    sizes["end"] = 2

    def filled(value: object, *dims: str) -> tuple[list[str], np.ndarray]:
        kind = object if isinstance(value, str) else None
        values = np.full([sizes[dim] for dim in dims], value, dtype=kind)
        return [plan.vary if dim == "point" else dim for dim in dims], values

    draw = ("point", "trial")
    variables = {
        "done": filled(False, *draw),
        "truth": filled(np.nan, *draw, "source"),
        "sector": filled(np.nan, "point", "end"),
        "draw_bound": filled(np.nan, *draw, "source"),
        "estimate": filled(np.nan, "estimator", *draw, "source"),
        "interval": filled(np.nan, "estimator", *draw, "source", "end"),
        "seconds": filled(np.nan, "estimator", *draw),
        "exception": filled("", "estimator", *draw),
    }
    if scene.elevations is not None:
        variables["true_elevation"] = filled(np.nan, *draw, "source")
        variables["elevation"] = filled(np.nan, "estimator", *draw, "source")
    if plan.vary in (*variables, *SUMMARIES, "error", "estimator", "trial", "source", "end"):
        raise InputError(f"The result has its own {plan.vary!r}. Rename the quantity to vary.")
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "angle_convention": convention(scene.array),
        "vary": plan.vary,
    }
    return xr.Dataset(
        variables, {"estimator": list(plan.methods), plan.vary: list(plan.values)}, attrs
    )


def record(table: xr.Dataset, trial: Trial) -> xr.Dataset:
    """Enter one trial. The table is changed in place, unless it must grow for more sources."""
    if (lacking := len(trial.truth) - table.sizes["source"]) > 0:
        table = table.pad(source=(0, lacking), keep_attrs=True)
    draw = trial.point, trial.number
    sources = (*draw, slice(len(trial.truth)))
    table["truth"].values[sources], table["draw_bound"].values[sources] = trial.truth, trial.bound
    sector = table["sector"].values[trial.point]
    sector[:] = np.fmin(sector[0], trial.sector[0]), np.fmax(sector[1], trial.sector[1])
    for method, outcome in enumerate(trial.outcomes):
        table["estimate"].values[method][sources] = outcome.estimate
        table["interval"].values[method][sources] = outcome.interval
        table["seconds"].values[method][draw] = outcome.seconds
        # netCDF cannot hold every character that a message may.
        table["exception"].values[method][draw] = printable(outcome.exception[:500])
    if "elevation" in table:
        table["true_elevation"].values[sources] = trial.elevations
        table["elevation"].values[:, *sources] = [each.elevations for each in trial.outcomes]
    table["done"].values[draw] = True
    return table


def summarise(table: xr.Dataset) -> xr.Dataset:
    """Add each draw's error, and the summaries over the trials. Every draw counts in each."""
    estimate, truth, interval = (table[name].values for name in ("estimate", "truth", "interval"))
    present = np.isfinite(truth)  # Scenes may differ in their number of sources.
    whole = (np.isfinite(estimate) | ~present).all(axis=-1)
    # A source that was missed is charged its distance to the nearest direction that was given;
    # with none given, that is the middle of the sector.
    middle = table["sector"].values.mean(axis=-1)[:, None]
    given = estimate.copy()
    given[..., 0] = np.where(np.isnan(given[..., 0]), middle, given[..., 0])
    nearest = np.full(estimate.shape, np.nan)
    for source in range(truth.shape[-1]):
        nearest = np.fmin(nearest, np.abs(nearest_turn(given[..., [source]] - truth, 0)))
    error = np.where(whole[..., None], estimate - truth, nearest)
    raised = table["exception"].values != ""
    # A method that never answered has no error to measure: the charges would describe the sector.
    error[raised.all(axis=-1)] = np.nan

    square = np.mean(error**2, axis=-1, where=present)
    rmse, trials = np.sqrt(square.mean(axis=-1)), table.sizes["trial"]
    spread = square.std(axis=-1) / np.sqrt(trials - 1) if trials > 1 else np.nan * rmse
    failed = ~whole | (np.abs(error) > FAILURE_DEG).any(axis=-1)
    low, high = np.moveaxis(interval, -1, 0)
    held = np.mean((low <= truth) & (truth <= high), axis=(-2, -1), where=present)
    bound = np.mean(table["draw_bound"].values ** 2, axis=-1, where=present).mean(axis=-1)
    widths = np.ma.masked_array(high - low, np.isnan(low)).reshape(*rmse.shape, -1)
    curve = ("estimator", table.attrs["vary"])
    if "elevation" in table:
        upward = table["elevation"].values - table["true_elevation"].values
        mean_square = np.mean(upward**2, axis=(-2, -1), where=present)
        table = table.assign(elevation_rmse=(curve, np.sqrt(mean_square)))
    return table.assign(
        error=((*curve, "trial", "source"), error),
        rmse=(curve, rmse),
        rmse_se=(curve, spread / np.maximum(2 * rmse, 1e-300)),
        median_error=(curve, np.median(np.sqrt(square), axis=-1)),
        failure_rate=(curve, failed.mean(axis=-1)),
        coverage=(curve, np.where(widths.count(axis=-1), held, np.nan)),
        time=(curve, np.median(table["seconds"].values, axis=-1)),
        bound=(curve[1], np.sqrt(bound)),
        interval_width=(curve, np.ma.median(widths, axis=-1).filled(np.nan)),
        exception_rate=(curve, raised.mean(axis=-1)),
    )


def exception_warnings(table: xr.Dataset) -> list[str]:
    """Say which methods raised, how often, and what that did to their figures."""
    found = []
    for label, messages in zip(table["estimator"].values, table["exception"].values, strict=True):
        if (raised := messages != "").any():
            effect = "Each such draw is charged as a miss"
            if raised.all(axis=-1).any():
                effect = "It has no RMSE where every draw raised"
            found.append(
                printable(
                    f"{label} raised on {raised.sum()} of {raised.size} draws. {effect}. "
                    f"The first was {messages[raised][0]}"
                )
            )
    return found


def summary_csv(table: xr.Dataset) -> str:
    """Return the summaries, with a row for each method and point."""
    vary = table.attrs["vary"]
    frame = table[[*SUMMARIES, *({"elevation_rmse"} & table.keys())]].to_dataframe(
        ["estimator", vary]
    )
    frame = frame.rename(index=csv_text, level=0).rename_axis(["estimator", csv_text(vary)])
    return frame.to_csv(float_format="%.6g", lineterminator="\n")
