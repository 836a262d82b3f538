"""Where the fit of a user's own NumPyro function starts: at the default fit's directions."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import is_whole_turn, nearest_turn
from bayesdoa._inference.density.curvature import curvature_of
from bayesdoa._inference.density.target import Target, point_at, run_at

Floats = NDArray[np.float64]


def function_start(target: Target, default: dict[str, Any]) -> Floats:
    """Return a start with these directions, powers and noise, as far as the model has them.

    Its other sites start at their priors' medians. The directions ascend, unless the prior
    clearly lists the sources in another order.
    """
    medians = np.asarray(run_at(target, point_at(target, {})).sites["direction"])
    if is_whole_turn(target.sector):  # Its prior may be on a turn of its own.
        middle = (medians.min() + medians.max()) / 2
        if abs(middle - np.mean(target.sector)) > 45:
            default = default | {"direction": nearest_turn(default["direction"], middle)}
    ascending = np.argsort(default["direction"])
    names = default.keys() & {"direction", "elevation", "source_power"}
    starts = []
    for order in (ascending, ascending[np.argsort(np.argsort(medians))]):
        values = {name: default[name][order] for name in names}
        values |= {name: default[name] for name in default if name.endswith("noise_variance")}
        if "bin_source_power" in default:
            values["bin_source_power"] = default["bin_source_power"][:, order]
        point = point_at(target, values)
        starts.append(_steered(target, np.asarray(point), values["direction"]))
    plain, listed = (_log_density(target, point) for point in starts)
    return starts[1] if listed > plain + 1 else starts[0]


def _log_density(target: Target, point: Floats) -> float:
    run = run_at(target, point)
    return float(np.nan_to_num(run.log_density + sum(run.log_jacobians.values()), nan=-np.inf))


def _steered(target: Target, point: Floats, directions: Floats) -> Floats:
    """Solve for the directions by Newton's method, where they are a function of other sites."""
    best, least = point, np.inf
    for _ in range(20):
        miss = directions - np.asarray(run_at(target, point).sites["direction"])
        if not np.abs(miss).max() < least:
            break
        best, least = point, np.abs(miss).max()
        if least < 1e-3:
            break
        slopes = curvature_of(target, point)[0](point).direction_slopes
        point = point + np.linalg.lstsq(slopes if slopes.ndim == 2 else slopes[:, 0], miss)[0]
    return best
