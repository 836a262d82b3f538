"""A `Fit` as a netCDF file: ArviZ's groups, and one more, "fit", for the result itself."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesdoa._arrays.base import convention
from bayesdoa._arrays.corrections import Remainder
from bayesdoa._arrays.stored import array_from_json, array_to_json
from bayesdoa._results.alternatives import from_json, to_json
from bayesdoa._results.beam import Beam
from bayesdoa._results.fit import Fit, History, Spectrum
from bayesdoa._results.mixture import Mixture
from bayesdoa._util.errors import InputError
from bayesdoa._util.files import PathLike, check_writable
from bayesdoa._util.netcdf import write_netcdf
from bayesdoa._util.notices import warnings_from_json, warnings_to_json
from bayesdoa._util.version import __version__

FORMAT = "bayesdoa-fit"
FORMAT_VERSION = 3

_SUMMARY = (
    "method",
    "snapshots",
    "noise_variance",
    "coupling_kind",
    "coupling_weights",
    "misfit",
    "converged",
    "diagnostics",
    "explanations",
    "effective_snapshots",
    "log_evidence",
)
_REMAINDER_AXES = {
    "centres": ("bump", "axis"),
    "widths": ("bump",),
    "weights": ("row", "feature", "part"),
}
_MIXTURE_AXES = {"weights": (), "offsets": ("source",), "scales": ("source",), "freedom": ()}


def save_fit(
    fit: Fit, path: PathLike, prior: bool, posterior_predictive: bool, log_likelihood: bool
) -> None:
    """Write the file of `Fit.save`."""
    check_writable(path)
    tree = xr.DataTree()
    if fit._posterior is not None or prior or posterior_predictive or log_likelihood:
        tree = fit.to_arviz(
            prior=prior,
            posterior_predictive=posterior_predictive,
            log_likelihood=log_likelihood,
        )
        tree = tree if fit.band is None or fit._beam is not None else _without_bins(tree)
    tree["fit"] = xr.DataTree(_as_dataset(fit))
    tree.attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "bayesdoa_version": __version__,
        "angle_convention": convention(fit._searched),
    }
    write_netcdf(tree, path)


def _without_bins(tree: xr.DataTree) -> xr.DataTree:
    """Leave out the draws of each frequency's own levels, which would be nearly all of a file."""
    groups = {name: node.to_dataset() for name, node in tree.items()}
    return xr.DataTree.from_dict(
        {name: group.drop_dims("frequency", errors="ignore") for name, group in groups.items()}
    )


def load_fit(path: PathLike) -> Fit:
    """Read the file of `Fit.save`."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Give one that Fit.save or --save wrote.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as opened:
            if opened.attrs.get("format") != FORMAT:
                raise ValueError("it is not marked as one")
            if (version := opened.attrs["format_version"]) not in (1, 2, FORMAT_VERSION):
                raise InputError(
                    f"{path} has format version {version}, and this release reads up to "
                    f"version {FORMAT_VERSION}. Upgrade bayesdoa."
                )
            groups = {name: node.to_dataset().load() for name, node in opened.children.items()}
        stored = groups.pop("fit")
        return _as_fit(stored, xr.DataTree.from_dict(groups) if groups else None)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a whole bayesdoa result ({type(error).__name__}: {error}). Give a "
            "file that Fit.save or --save wrote."
        ) from None


def _as_dataset(fit: Fit) -> xr.Dataset:
    angles, values, quantity = fit.spectrum or (None, None, None)
    objective, path = fit.history or (None, None)
    covariance, scale, response, remainder = fit._beam or (None, None, None, None)
    arrays: dict[str, Any] = {
        "directions": (("source",), fit.directions),
        "direction_sd": (("source",), fit.direction_sd),
        "direction_draws": (("sample", "source"), fit._direction_draws),
        "elevations": (("source",), fit.elevations),
        "elevation_sd": (("source",), fit.elevation_sd),
        "elevation_draws": (("sample", "source"), fit._elevation_draws),
        "powers": (("source",), fit.powers),
        "probabilities": (("source",), fit.probabilities),
        "count_probabilities": (("count",), fit.count_probabilities),
        "spectrum_angles": (("angle",), angles),
        "spectrum_values": (("angle",), values),
        "history_objective": (("iteration",), objective),
        "history_directions": (("iteration", "source"), path),
    }
    matrices = {"coupling": fit.coupling, "covariance": covariance, "response": response}
    for name, matrix in matrices.items():
        if matrix is not None:
            arrays[f"{name}_real"] = (("row", "column"), matrix.real)
            arrays[f"{name}_imag"] = (("row", "column"), matrix.imag)
    for part, axes in _REMAINDER_AXES.items():
        arrays[f"remainder_{part}"] = (axes, remainder and getattr(remainder, part))
    for name, mixture in {"direction": fit._mixture, "elevation": fit._elevation_mixture}.items():
        if mixture is not None:
            for part, axes in _MIXTURE_AXES.items():
                arrays[f"{name}_{part}"] = ((f"{name}_component", *axes), getattr(mixture, part))
    summary = {name: getattr(fit, name) for name in _SUMMARY} | {
        **warnings_to_json(fit.warnings),
        "alternatives": [to_json(each) for each in fit.alternatives],
        "band_hz": fit.band,
        "elevation_range_deg": fit.elevation_range,
        "sector_deg": fit.sector,
        "spectrum_quantity": quantity,
        "mean_power": scale,
        "degrees_of_freedom": fit._degrees_of_freedom,
    }
    return xr.Dataset(
        {name: pair for name, pair in arrays.items() if pair[1] is not None},
        attrs={
            "array": json.dumps(array_to_json(fit.array)),
            "summary": json.dumps(summary, default=lambda value: value.tolist()),
        },
    )


def _as_fit(stored: xr.Dataset, posterior: xr.DataTree | None) -> Fit:
    since_version_2: dict[str, Any] = {"explanations": {}, "effective_snapshots": None}
    since_version_3: dict[str, Any] = {"alternatives": [], "log_evidence": None}
    summary = since_version_2 | since_version_3 | json.loads(stored.attrs["summary"])
    arrays: dict[Any, Any] = {name: np.array(stored[name]) for name in stored.data_vars}
    spectrum = history = beam = None
    if (quantity := summary["spectrum_quantity"]) is not None:
        spectrum = Spectrum(arrays["spectrum_angles"], arrays["spectrum_values"], quantity)
    coupling, covariance, response = (
        arrays[f"{name}_real"] + 1j * arrays[f"{name}_imag"] if f"{name}_real" in arrays else None
        for name in ("coupling", "covariance", "response")
    )
    if covariance is not None:
        parts = [
            arrays[name] for part in _REMAINDER_AXES if (name := f"remainder_{part}") in arrays
        ]
        beam = Beam(
            covariance, summary["mean_power"], response, Remainder(*parts) if parts else None
        )
    if "history_objective" in arrays:
        history = History(arrays["history_objective"], arrays.get("history_directions"))
    low, high = summary["sector_deg"]
    return Fit(
        **{name: summary[name] for name in _SUMMARY},
        array=array_from_json(json.loads(stored.attrs.get("array", stored.attrs["summary"]))),
        sector=(low, high),
        directions=arrays["directions"],
        direction_sd=arrays.get("direction_sd"),
        elevations=arrays.get("elevations"),
        elevation_sd=arrays.get("elevation_sd"),
        elevation_range=tuple(ends) if (ends := summary.get("elevation_range_deg")) else None,
        band=tuple(ends) if (ends := summary.get("band_hz")) else None,
        _elevation_draws=arrays.get("elevation_draws"),
        powers=arrays.get("powers"),
        warnings=warnings_from_json(summary),
        count_probabilities=arrays.get("count_probabilities"),
        probabilities=arrays.get("probabilities"),
        alternatives=[from_json(each) for each in summary["alternatives"]],
        _mixture=_mixture_of("direction", arrays),
        _elevation_mixture=_mixture_of("elevation", arrays),
        spectrum=spectrum,
        coupling=coupling,
        history=history,
        _degrees_of_freedom=summary["degrees_of_freedom"],
        _direction_draws=arrays.get("direction_draws"),
        _inferred=posterior,
        _beam=beam,
    )


def _mixture_of(name: str, arrays: dict[str, Any]) -> Mixture | None:
    if f"{name}_weights" not in arrays:
        return None
    return Mixture(**{part: arrays[f"{name}_{part}"] for part in _MIXTURE_AXES})
