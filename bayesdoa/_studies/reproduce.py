"""The tables and figures of Chen, Chen, Zhang and Liu (2018), with our methods added."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bayesdoa._estimate.estimate import estimate
from bayesdoa._inference.dfsmc.method import DFSMC
from bayesdoa._inference.refined.method import Refined
from bayesdoa._results.fit import Fit
from bayesdoa._results.plots import PALETTE, axes_or_new, save_drawing
from bayesdoa._studies.simulate import PAPER_DIRECTIONS, paper_scene
from bayesdoa._studies.sweeps.plan import make_plan
from bayesdoa._studies.sweeps.plot import plot_sweep
from bayesdoa._studies.sweeps.run import attempt_all, check_outputs, run_plan, write_text, writers
from bayesdoa._studies.sweeps.table import exception_warnings
from bayesdoa.baselines import CSSBL, MUSIC, OGSBI, RARE

METHODS: dict[str, Any] = {
    "refined": Refined(),
    "dfsmc": DFSMC(),
    "dfsmc, paper's preset": DFSMC.paper(),
    "ogsbi": OGSBI(),
    "cs-sbl": CSSBL(),
    "music, 1° grid": MUSIC(step=1.0),
    "music": MUSIC(),
    "rare": RARE(),
}

# The paper's Tables 2 and 3, by coupling in dB.
PRINTED = {
    -8: {
        "dfsmc, paper's preset": (-8.254, 18.13, 30.27),
        "ogsbi": (-8.267, 17.69, 30.02),
        "cs-sbl": (-8, 18, 30),
        "music, 1° grid": (-8, 18, 30),
    },
    -5: {
        "dfsmc, paper's preset": (-8.260, 18.11, 30.66),
        "ogsbi": (-8.222, 17.29, 31.99),
        "cs-sbl": (-8, 17, 32),
        "music, 1° grid": (-8, 18, 33),
    },
}
_CURVES = {
    "snr_db": (-10, -5, 0, 5, 10, 15, 20, 25),
    "coupling_db": (-16, -14, -12, -10, -8, -6, -5, -4, -2),
}
_QUICK_CURVES = {"snr_db": (0, 10, 20), "coupling_db": (-16, -8, -5, -2)}


def reproduce(
    folder: Path, quick: bool, seed: int, warn: Callable[[str], None], **cluster: Any
) -> tuple[str, list[Callable[[], None]]]:
    """Return the report, and a function for each file in the folder, which writes it.

    Only unfinished sweeps are saved meanwhile, so a full disk cannot cost the report.
    """
    curves, files = {}, []
    for vary, values in (_QUICK_CURVES if quick else _CURVES).items():
        stem = folder / ("rmse_" + vary.removesuffix("_db") + "_quick" * quick)
        path, csv, figure = (stem.with_suffix(suffix) for suffix in (".nc", ".csv", ".png"))
        check_outputs(path, csv, figure)
        plan = make_plan(vary, values, METHODS, None, 6 if quick else 100, None, seed)
        curves[vary] = run_plan(plan, path, progress=None, warn=warn, **cluster)
        # Saved now, a finished sweep outlives an interruption. What fails is tried again later.
        if attempt_all(steps := writers(curves[vary], path, csv)):
            files += steps
        files.append(partial(save_drawing, figure, partial(plot_sweep, curves[vary])))
        for text in exception_warnings(curves[vary]):
            warn(text)

    sections = []
    for table, coupling_db in enumerate(PRINTED, start=2):
        fits = one_draw(coupling_db, seed)
        for name, plot in (("iterations", plot_iterations), ("spectrum", plot_spectra)):
            draw = partial(_titled, partial(plot, fits), f"coupling of {coupling_db} dB")
            files.append(partial(save_drawing, folder / f"{name}_{-coupling_db}db.png", draw))
        many = curves["coupling_db"].sel(coupling_db=coupling_db)
        sections.append(f"## Table {table}: coupling of {coupling_db} dB")
        sections.append(directions_table(coupling_db, fits, many))
    for vary, curve in curves.items():
        sections += [f"## RMSE in degrees against {vary}", _curve_table(curve), _verdict(curve)]
    report = "\n\n".join(sections) + "\n"
    return report, [*files, partial(write_text, report, folder / "report.md")]


def _titled(plot: Callable[[Axes], Axes], title: str, ax: Axes | None) -> Axes:
    ax = plot(axes_or_new(ax))
    ax.set_title(title, loc="left")
    return ax


def one_draw(coupling_db: float, seed: int) -> dict[str, Fit]:
    """Run every method on one draw of the paper's scene, keeping the iterations."""
    scene = paper_scene(seed=seed, coupling_db=coupling_db)
    return {
        label: estimate(
            scene.y,
            scene.array,
            sources=len(scene.directions),
            sector=scene.sector,
            method=replace(method, history=True) if hasattr(method, "history") else method,
        )
        for label, method in METHODS.items()
    }


def directions_table(coupling_db: int, fits: dict[str, Fit], many: xr.Dataset) -> str:
    """Lay one draw, and the summaries of many, beside the paper's printed draw."""
    trials = many.sizes["trial"]
    rows = [
        ["method", "paper", "its e₁", "one draw", "its e₁", f"median e₁ of {trials}", "RMSE"],
    ]
    for label, fit in fits.items():
        printed, summary = PRINTED[coupling_db].get(label), many.sel(estimator=label)
        rows.append(
            [
                label,
                "" if printed is None else ", ".join(f"{angle:g}" for angle in printed),
                "" if printed is None else f"{_error(np.array(printed)):.3f}",
                ", ".join(f"{angle:.3f}" for angle in fit.directions),
                f"{_error(fit.directions):.3f}",
                f"{summary['median_error'].item():.3f}",
                f"{summary['rmse'].item():.3f}",
            ]
        )
    return _markdown([*rows, ["Cramér-Rao bound", *[""] * 5, f"{many['bound'].item():.3f}"]])


def plot_iterations(fits: dict[str, Fit], ax: Axes) -> Axes:
    """Draw the error e₁ against iteration, and as a level for `refined`."""
    for color, (label, fit) in zip(PALETTE, fits.items(), strict=False):
        if fit.history is not None and fit.history.directions is not None:
            ax.plot(_error(fit.history.directions), color=color, label=label)
        elif label == "refined":
            ax.axhline(_error(fit.directions), color=color, linestyle="--", label=label)
    ax.set(xlabel="iteration", ylabel="error e₁ (degrees)", yscale="log", xlim=(0, 1000))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax


def plot_spectra(fits: dict[str, Fit], ax: Axes) -> Axes:
    """Draw the spectra of the methods that the paper shows, and of converged DFSMC."""
    for color, (label, fit) in zip(PALETTE, fits.items(), strict=False):
        if label in (*PRINTED[-8], "dfsmc") and fit.spectrum is not None:
            angles, values, _ = fit.spectrum
            level = 10 * np.log10(np.maximum(values / values.max(), 1e-6))
            ax.plot(angles, level, color=color, linewidth=1, label=label)
    ax.vlines(PAPER_DIRECTIONS, -60, 3, color="0.2", linestyles=":", label="truth")
    ax.set(
        xlabel="direction (degrees from broadside)",
        ylabel="spectrum (dB below its peak)",
        ylim=(-60, 3),
    )
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax


def _error(directions: Any) -> Any:
    if np.shape(directions)[-1] != len(PAPER_DIRECTIONS):
        return np.nan
    return np.sqrt(np.mean((directions - np.array(PAPER_DIRECTIONS)) ** 2, axis=-1))


def _curve_table(curve: xr.Dataset) -> str:
    rows = [["method", *(f"{value:g}" for value in curve[curve.attrs["vary"]].values)]]
    labels = [*curve["estimator"].values, "Cramér-Rao bound"]
    for label, values in zip(labels, [*curve["rmse"].values, curve["bound"].values], strict=True):
        rows.append([label, *(f"{value:.3f}" for value in values)])
    return _markdown(rows)


def _verdict(curve: xr.Dataset) -> str:
    """Name each point at which another method's RMSE is below that of `refined`."""
    vary, lines = curve.attrs["vary"], []
    for value in curve[vary].values:
        at = curve.sel({vary: value})
        best, ours = (
            at.isel(estimator=int(np.nanargmin(at["rmse"].values))),
            at.sel(estimator="refined"),
        )
        if np.isnan(ours["rmse"].item()):
            lines.append(f"At {value:g} dB, refined raised on every draw.")
        elif (gap := ours["rmse"].item() - best["rmse"].item()) > 0:
            tied = gap <= 2 * np.hypot(ours["rmse_se"].item(), best["rmse_se"].item())
            how = "within" if tied else "by more than"
            lines.append(
                f"At {value:g} dB, {best['estimator'].item()} leads, {how} 2 standard errors."
            )
    return " ".join(lines) or "refined has the lowest RMSE at every point."


def _markdown(rows: list[list[str]]) -> str:
    ruled = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join(f"| {' | '.join(row)} |" for row in ruled)
