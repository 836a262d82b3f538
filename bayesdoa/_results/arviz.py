"""A `Fit` in ArviZ's schema."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import convention
from bayesdoa._arrays.sectors import Grid
from bayesdoa._util.errors import InputError, whole_number
from bayesdoa._util.version import __version__

if TYPE_CHECKING:
    from xarray import Dataset, DataTree

    from bayesdoa._results.fit import Fit


_MOST_DRAWS = 10**6
_OF_DATA = ("snapshot", "sensor", "part")
# These keep their names in the built-in sites, whatever a user's sites do with them.
_FOLLOWS: dict[Any, tuple[Any, ...]] = {"source": (), "lag": (), "part": ("lag",)}
_DESCRIPTIONS = {
    "point": "a point estimate, repeated; not draws",
    "laplace": "independent draws from a Laplace approximation",
    "variational": "independent draws from a variational approximation",
    "mcmc": "Markov chains",
    "particles": "the particles of sequential Monte Carlo, with an independent run as each chain",
}


def to_arviz(
    fit: Fit, prior: bool, posterior_predictive: bool, log_likelihood: bool, shape: Any
) -> DataTree:
    """Return the groups of `Fit.to_arviz`."""
    from xarray import DataTree

    if fit._posterior is None:
        raise InputError(
            f"{fit.method} has no posterior. For ArviZ, use refined, dfsmc, svi, nuts or smc."
        )
    if shape is not None:
        if not isinstance(shape, tuple | list) or len(shape) != 2:
            raise InputError(f"The shape must be (chains, draws), not {shape!r}.")
        chains = whole_number("The number of chains", shape[0], 1, _MOST_DRAWS)
        shape = chains, whole_number("The number of draws", shape[1], 1, _MOST_DRAWS // chains)
    asked = {
        "prior": prior,
        "posterior_predictive": posterior_predictive,
        "log_likelihood": log_likelihood,
    }
    if isinstance(fit._posterior, DataTree):
        for name in asked:
            if asked[name] and name not in fit._posterior.children:
                raise InputError(
                    f"This result was saved without the group {name}, and a file does not hold "
                    f"the model. Estimate again, and save with {name}=True."
                )
        groups = {name: node.to_dataset().copy(deep=True) for name, node in fit._posterior.items()}
        if shape not in (None, saved := groups["posterior"]["direction"].shape[:2]):
            raise InputError(f"This result was saved with the shape {saved}. Leave shape out.")
    else:
        drawn = fit._posterior.groups(fit, shape, **asked)
        groups = {name: _dataset(fit, name, values) for name, values in drawn.items()}
    for name in groups.keys() & {"posterior", "prior"}:
        groups[name] = _with_one_order(groups[name])
    if (evidence := _evidence(fit)).data_vars:
        groups["evidence"] = evidence
    return DataTree.from_dict(groups)


def _evidence(fit: Fit) -> Dataset:
    """Return what the search weighed. It is no draws, so it keeps out of ArviZ's own groups."""
    from xarray import Dataset

    variables: dict[str, Any] = {
        "log_evidence": ((), fit.log_evidence),
        "count_probability": (("count",), fit.count_probabilities),
        "source_probability": (("source",), fit.probabilities),
    }
    if others := fit.alternatives:
        each, each_source = ("alternative",), ("alternative", "alternative_source")
        variables |= {
            "alternative_probability": (each, [other.probability for other in others]),
            "alternative_count": (each, [len(other.directions) for other in others]),
            "alternative_explanations": (
                each,
                [json.dumps(other.explanations) for other in others],
            ),
            "alternative_direction": (
                each_source,
                _padded([other.directions for other in others]),
                {"units": "degrees"},
            ),
        }
        if fit.elevations is not None:
            table = _padded([other.elevations for other in others])
            variables["alternative_elevation"] = (each_source, table, {"units": "degrees"})
    dataset = Dataset({name: held for name, held in variables.items() if held[1] is not None})
    coordinates = {name: np.arange(size) for name, size in dataset.sizes.items()}
    return dataset.assign_coords(coordinates).copy(deep=True)


def _padded(rows: list[Floats | None]) -> Floats:
    """Return rows of unequal lengths as a table, with NaN after the end of each."""
    filled = [np.zeros(0) if row is None else row for row in rows]
    table = np.full((len(filled), max(map(len, filled))), np.nan)
    for index, row in enumerate(filled):
        table[index, : len(row)] = row
    return table


def _with_one_order(dataset: Dataset) -> Dataset:
    """Rename dimensions so that each follows the same ones in every variable that has it.

    ArviZ's `summary` takes values in the order in which a dataset first meets its dimensions, and
    labels in each variable's own order. Given correlation(pair, part) and coupling_terms(lag,
    part), it would read the second as (part, lag). So the first gets "correlation_part".
    """
    from xarray import Dataset

    follows = dict(_FOLLOWS)
    variables: dict[Any, Any] = {}
    for name, variable in dataset.data_vars.items():
        for axis in range(2, variable.ndim):
            dimension, before = variable.dims[axis], variable.dims[2:axis]
            while follows.setdefault(dimension, before) != before:
                dimension = f"{name}_{dimension}"
            variable = variable.rename({variable.dims[axis]: dimension})
        variables[name] = variable
    return Dataset(variables, attrs=dataset.attrs)


def _cell_coordinates(grid: Any) -> dict[str, Any]:
    """Name the cells by their azimuths, or on the sky give each its two angles."""
    if isinstance(grid, Grid):
        return {"cell": grid.cells}
    around, up = np.rad2deg(grid.angles).T
    return {"cell_direction": ("cell", around), "cell_elevation": ("cell", up)}


def _dataset(fit: Fit, group: str, values: dict[str, Any]) -> Dataset:
    from xarray import Dataset

    kind, target = fit._posterior.kind, fit._posterior.target
    leading = () if group == "observed_data" else ("chain", "draw")
    of_sites = group in ("posterior", "prior")
    variables: dict[str, Any] = {}
    for name, value in values.items():
        count = value.ndim - len(leading)
        own = (fit._posterior.dimensions.get(name, ()) if of_sites else _OF_DATA)[:count]
        # A point estimate is repeated, and its file need not grow for that.
        variables[name] = (leading + own, value, {}, {"zlib": True} if kind == "point" else {})
    dataset = Dataset(variables)

    coordinates: dict[Any, Any] = {
        name: np.arange(size) + (name in ("lag", "order")) for name, size in dataset.sizes.items()
    }
    for name, labels in (
        ("part", ["real", "imag"]),
        ("unit", ["dB", "degrees"]),
        ("arc", ["across", "upward"]),
    ):
        if dataset.sizes.get(name) == len(labels):
            coordinates[name] = labels
    if "pair" in coordinates and target.model.form == "source":
        pairs = zip(*np.tril_indices(target.sources, -1), strict=True)
        coordinates["pair"] = [f"{first}-{second}" for second, first in pairs]
    if "cell" in coordinates and target.model.form == "grid":
        coordinates |= _cell_coordinates(target.grid)
    if "direction" in dataset and of_sites:
        dataset["direction"].attrs.update(units="degrees", convention=convention(fit._searched))
    if "elevation" in dataset and of_sites:
        dataset["elevation"].attrs.update(units="degrees")
    dataset.attrs.update(inference_library="bayesdoa", inference_library_version=__version__)
    if group == "posterior":
        dataset.attrs.update(
            fit._posterior.attributes, method=fit.method, kind=kind, description=_DESCRIPTIONS[kind]
        )
    return dataset.assign_coords(coordinates)
