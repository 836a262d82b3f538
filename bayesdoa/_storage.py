"""A `Fit` as a netCDF file: ArviZ's groups, and one more, "fit", for the result itself."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesdoa import __version__
from bayesdoa._array import CONVENTION, ULA
from bayesdoa._errors import InputError
from bayesdoa._files import PathLike, atomic
from bayesdoa._fit import Fit, History, Spectrum

FORMAT = "bayesdoa-fit"
FORMAT_VERSION = 1

_SUMMARY = (
    "method",
    "snapshots",
    "noise_variance",
    "coupling_kind",
    "coupling_weights",
    "misfit",
    "converged",
    "warnings",
    "diagnostics",
)


def save_fit(
    fit: Fit, path: PathLike, prior: bool, posterior_predictive: bool, log_likelihood: bool
) -> None:
    """Write the file of `Fit.save`."""
    with atomic(path) as scratch:
        tree = xr.DataTree()
        if fit._posterior is not None or prior or posterior_predictive or log_likelihood:
            tree = fit.to_arviz(
                prior=prior,
                posterior_predictive=posterior_predictive,
                log_likelihood=log_likelihood,
            )
        tree["fit"] = xr.DataTree(_as_dataset(fit))
        tree.attrs = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "bayesdoa_version": __version__,
            "angle_convention": CONVENTION,
        }
        tree.to_netcdf(scratch, engine="h5netcdf")


def load_fit(path: PathLike) -> Fit:
    """Read the file of `Fit.save`."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Give one that Fit.save or --save wrote.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as opened:
            if opened.attrs.get("format") != FORMAT:
                raise ValueError("it is not marked as one")
            if (version := opened.attrs["format_version"]) != FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this release reads version "
                    f"{FORMAT_VERSION}. Upgrade bayesdoa."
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
    coupling = fit.coupling
    arrays = {
        "directions": (("source",), fit.directions),
        "direction_sd": (("source",), fit.direction_sd),
        "direction_draws": (("sample", "source"), fit._direction_draws),
        "powers": (("source",), fit.powers),
        "spectrum_angles": (("angle",), angles),
        "spectrum_values": (("angle",), values),
        "coupling_real": (("row", "column"), None if coupling is None else coupling.real),
        "coupling_imag": (("row", "column"), None if coupling is None else coupling.imag),
        "history_objective": (("iteration",), objective),
        "history_directions": (("iteration", "source"), path),
    }
    summary = {name: getattr(fit, name) for name in _SUMMARY} | {
        "sensors": fit.array.sensors,
        "spacing_wavelengths": fit.array.spacing,
        "sector_deg": fit.sector,
        "spectrum_quantity": quantity,
        "degrees_of_freedom": fit._degrees_of_freedom,
    }
    return xr.Dataset(
        {name: pair for name, pair in arrays.items() if pair[1] is not None},
        attrs={"summary": json.dumps(summary, default=lambda value: value.tolist())},
    )


def _as_fit(stored: xr.Dataset, posterior: xr.DataTree | None) -> Fit:
    summary = json.loads(stored.attrs["summary"])
    arrays: dict[Any, Any] = {name: np.array(stored[name]) for name in stored.data_vars}
    spectrum = coupling = history = None
    if (quantity := summary["spectrum_quantity"]) is not None:
        spectrum = Spectrum(arrays["spectrum_angles"], arrays["spectrum_values"], quantity)
    if "coupling_real" in arrays:
        coupling = arrays["coupling_real"] + 1j * arrays["coupling_imag"]
    if "history_objective" in arrays:
        history = History(arrays["history_objective"], arrays.get("history_directions"))
    low, high = summary["sector_deg"]
    return Fit(
        **{name: summary[name] for name in _SUMMARY},
        array=ULA(summary["sensors"], summary["spacing_wavelengths"]),
        sector=(low, high),
        directions=arrays["directions"],
        direction_sd=arrays.get("direction_sd"),
        powers=arrays.get("powers"),
        spectrum=spectrum,
        coupling=coupling,
        history=history,
        _degrees_of_freedom=summary["degrees_of_freedom"],
        _direction_draws=arrays.get("direction_draws"),
        _posterior=posterior,
    )
