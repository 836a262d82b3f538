"""The one module that touches ArviZ: its diagnostics, and a `Fit` in its schema."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa import __version__
from bayesdoa._array import CONVENTION
from bayesdoa._errors import InputError

if TYPE_CHECKING:
    from xarray import Dataset, DataTree

    from bayesdoa._fit import Fit

Floats = NDArray[np.float64]

_DESCRIPTIONS = {
    "point": "a point estimate, not draws",
    "laplace": "independent draws from a Laplace approximation",
    "variational": "independent draws from a variational approximation",
    "mcmc": "Markov chains",
}
_DIMENSIONS = {
    "direction": ("source",),
    "source_power": ("source",),
    "source_precision": ("source",),
    "correlation": ("pair", "part"),
    "cell_power": ("cell",),
    "cell_precision": ("cell",),
    "offset": ("cell",),
    "coupling_terms": ("lag", "part"),
    "coupling_precision": ("lag",),
    "impedance_wave": ("order", "part"),
    "impedance_residual": ("lag", "part"),
    "y": ("snapshot", "sensor", "part"),
}


def mixing(draws: Floats) -> tuple[Floats, Floats, Floats]:
    """Return R̂, bulk ESS and tail ESS for each column of chains × draws × columns."""
    from arviz_stats.base import array_stats

    rows = []
    with np.errstate(all="ignore"):  # Chains that never moved give NaN.
        for column in np.moveaxis(draws, -1, 0):
            tail = array_stats.ess(column, method="tail", prob=(0.05, 0.95))
            rows.append([array_stats.rhat(column), array_stats.ess(column), tail])
    rhat, bulk, tail = np.array(rows, float).reshape(-1, 3).T
    return rhat, bulk, tail


def pareto_k(log_weights: Floats) -> float:
    """Return the shape k̂ of the upper tail of importance weights."""
    from arviz_stats.base import array_stats

    if not np.isfinite(log_weights).all():
        return np.inf
    with np.errstate(all="ignore"):
        # psislw takes log likelihoods, whose negatives are the weights of LOO.
        return float(array_stats.psislw(-log_weights)[1])


def to_arviz(fit: Fit, prior: bool, posterior_predictive: bool, log_likelihood: bool) -> DataTree:
    """Return the groups of `Fit.to_arviz`."""
    from xarray import DataTree

    if fit._posterior is None:
        raise InputError(
            f"{fit.method} has no posterior. For ArviZ, use refined, dfsmc, svi or nuts."
        )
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
        return fit._posterior.copy(deep=True)

    from bayesdoa._inference.groups import make_groups

    groups = make_groups(fit, **asked)
    return DataTree.from_dict({name: _dataset(fit, name, group) for name, group in groups.items()})


def _dataset(fit: Fit, group: str, values: dict[str, Any]) -> Dataset:
    from xarray import Dataset

    kind, target = fit._posterior.kind, fit._posterior.target
    leading = () if group == "observed_data" else ("chain", "draw")
    variables = {}
    for name, value in values.items():
        count = value.ndim - len(leading)
        own = _DIMENSIONS.get(name, ())[:count]
        if len(own) < count:  # a site of the user's
            own = tuple(f"{name}_dim_{axis}" for axis in range(count))
        variables[name] = (leading + own, value)
    dataset = Dataset(variables)

    coordinates: dict[Any, Any] = {
        name: np.arange(size) + (name in ("lag", "order")) for name, size in dataset.sizes.items()
    }
    if "part" in coordinates:
        coordinates["part"] = ["real", "imag"]
    if "pair" in coordinates:
        pairs = zip(*np.tril_indices(target.sources, -1), strict=True)
        coordinates["pair"] = [f"{first}-{second}" for second, first in pairs]
    if "cell" in coordinates:
        coordinates["cell"] = target.array._grid(target.sector, target.model.step)[0]
    if "direction" in dataset:
        dataset["direction"].attrs.update(units="degrees", convention=CONVENTION)
    dataset.attrs.update(inference_library="bayesdoa", inference_library_version=__version__)
    if group == "posterior":
        dataset.attrs.update(
            method=fit.method, model=target.model.form, kind=kind, description=_DESCRIPTIONS[kind]
        )
    return dataset.assign_coords(coordinates)
