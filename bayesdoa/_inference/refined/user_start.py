"""Where the fit of a user's own NumPyro function starts: at the default fit's directions."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa._inference.density.curvature import curvature_of
from bayesdoa._inference.density.target import Target, point_at, run_at

Floats = NDArray[np.float64]


def function_start(target: Target, default: dict[str, Any]) -> Floats:
    """Return a start with these directions, powers and noise, as far as the model has them.

    Its other sites start at their priors' medians. The directions ascend, unless the prior
    clearly lists the sources in another order.
    """
    ascending = np.argsort(default["direction"])
    medians = np.asarray(run_at(target, point_at(target, {})).sites["direction"])
    starts = []
    for order in (ascending, ascending[np.argsort(np.argsort(medians))]):
        values = {name: default[name][order] for name in ("direction", "source_power")}
        point = point_at(target, values | {"noise_variance": default["noise_variance"]})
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
        step = np.linalg.lstsq(curvature_of(target, point)[0](point).direction_slopes, miss)[0]
        point = point + step
    return best
