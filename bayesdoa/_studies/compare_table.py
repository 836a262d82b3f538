"""Every variable of a model, as each method estimates it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayesdoa._inference.density.cells import soaked_noise
from bayesdoa._results.fit import Fit
from bayesdoa._results.tables import Columns

_FIRST = ("direction", "source_power", "noise_variance", "coupling_terms", "impedance_wave")
_MOST_ENTRIES = 8


def summarise(fits: dict[str, Fit]) -> pd.DataFrame:
    """Return a row for each entry of each variable, for each method."""
    table = pd.DataFrame([row for name, fit in fits.items() for row in _rows(name, fit)])
    key = ["variable", "entry"]
    nuts = table.loc[table["method"] == "nuts", [*key, "mean", "sd"]]
    table = nuts.merge(table, on=key, suffixes=("_nuts", ""))
    distance = (table["mean"] - table.pop("mean_nuts")) / table.pop("sd_nuts")
    return table.assign(from_nuts_sd=distance)


def _rows(method: str, fit: Fit) -> Iterator[dict[str, Any]]:
    point = fit._posterior.kind == "point"
    posterior = fit.to_arviz(shape=(1, 1) if point else None)["posterior"].to_dataset()
    if (target := fit._posterior.target).model.form == "grid":
        # The methods share the noise differently between 1/α and the empty cells, so add them up.
        soaked = soaked_noise(
            target, fit.coupling, np.deg2rad(fit.directions), posterior["cell_power"].values
        )
        posterior["noise_variance"] = posterior["noise_variance"] + soaked
        if "noise_precision" in posterior:
            posterior["noise_precision"] = 1 / posterior["noise_variance"]
    for name in dict.fromkeys([*_FIRST, *posterior.data_vars]):
        if name not in posterior or "cell" in posterior[name].dims:
            continue
        axes = [str(axis) for axis in posterior[name].dims[2:]]
        draws = np.concatenate(posterior[name].values)
        for entry, values in zip(
            product(*(posterior[axis].values for axis in axes)),
            draws.reshape(len(draws), -1).T.astype(float),
            strict=True,
        ):
            spread = [np.nan] * 3
            if not point:
                spread = [values.std(ddof=1), *np.quantile(values, [0.025, 0.975])]
            yield {
                "variable": name,
                "entry": ", ".join(map(str, entry)),
                "method": method,
                "axes": ", ".join(axis.removeprefix(f"{name}_") for axis in axes),
                "mean": values.mean(),
            } | dict(zip(("sd", "low", "high"), spread, strict=True))


def brief(table: pd.DataFrame) -> pd.DataFrame:
    """Return what is printed and drawn beside the directions: each variable's first entries."""
    names = table["variable"]
    shown = table[(names != "direction") & ~names.str.endswith("_precision")]
    early = shown.groupby(["variable", "method"]).cumcount() < _MOST_ENTRIES
    return shown[early | (shown["variable"] == "source_power")]


def side_by_side(table: pd.DataFrame) -> Columns:
    """Lay the rows out as text, with a column for each method."""
    columns: Columns = {}
    for method, rows in table.groupby("method", sort=False):
        labels = zip(rows["variable"], rows["entry"], strict=True)
        columns["variable"] = [f"{name}[{entry}]" if entry else name for name, entry in labels]
        columns[str(method)] = [
            f"{row.mean:.4g}"
            + ("" if np.isnan(row.sd) else f" ± {row.sd:.2g}")
            + ("" if method == "nuts" else f" ({row.from_nuts_sd:+.1f})")
            for row in rows.itertuples()
        ]
    return columns
