"""The names of the axes of a model's sites, which ArviZ shows."""

from typing import Any

import jax
from numpyro import handlers

from bayesdoa._inference.density.flat import site_values
from bayesdoa._inference.density.target import Target
from bayesdoa._util.precision import double_precision

Axes = tuple[str, ...]

_PER_SOURCE: dict[str, Axes] = dict.fromkeys(
    ("direction", "elevation", "source_power"), ("source",)
)
_BUILT_IN: dict[str, Axes] = _PER_SOURCE | {
    "source_precision": ("source",),
    "spread": ("source",),
    "cluster_shape": ("source", "moment"),
    "pattern_errors": ("source", "sensor", "part"),
    "calibration_errors": ("source", "calibration_axis"),
    **dict.fromkeys(("bin_source_power", "bin_source_precision"), ("frequency", "source")),
    "position_errors": ("sensor", "axis"),
    "class_share": ("class",),
    "correlation": ("pair", "part"),
    "offset": ("cell",),
    "coupling_terms": ("lag", "part"),
    "coupling_precision": ("lag",),
    "impedance_wave": ("order", "part"),
    "impedance_residual": ("lag", "part"),
    "gains": ("sensor", "unit"),
    "noise_levels": ("sensor",),
    "noise_correlation": ("part",),
}
_GRID = _PER_SOURCE | {"cell_power": ("cell",), "cell_precision": ("cell",)}


@double_precision
def site_dimensions(target: Target) -> dict[str, Axes]:
    """Name every axis of every site: as the built-in parts do, by its plate, or by its number."""
    named: dict[str, Axes] = {}

    def read(target: Target) -> None:
        trace = handlers.trace(handlers.seed(target, 0)).get_trace()
        of_sources = [
            frame.name for frame in trace.get("direction", {}).get("cond_indep_stack", ())
        ]
        for name, value in site_values(trace).items():
            axes = _from_plates(name, trace[name], jax.numpy.shape(value))
            named[name] = tuple("source" if axis in of_sources else axis for axis in axes)
            known = (_PER_SOURCE if callable(target.model.form) else _BUILT_IN).get(name)
            if known is not None and _suits(known, jax.numpy.shape(value), target):
                named[name] = known

    jax.eval_shape(read, target)
    if target.model.form != "grid":
        return _PER_SOURCE | named
    return named | _GRID | ({} if target.sky is None else {"offset": ("cell", "arc")})


def _from_plates(name: str, site: dict[str, Any], shape: tuple[int, ...]) -> Axes:
    axes = [f"{name}_dim_{axis}" for axis in range(len(shape))]
    batch = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    for frame in site["cond_indep_stack"]:
        if 0 <= (axis := batch + frame.dim) < len(shape) and shape[axis] == frame.size:
            axes[axis] = frame.name
    return tuple(axes)


def _suits(axes: Axes, shape: tuple[int, ...], target: Target) -> bool:
    """Tell a built-in site from a user's that only shares its name."""
    sizes = {"source": target.sources, "sensor": target.array.sensors, "part": 2, "unit": 2}
    pairs = zip(axes, shape, strict=False)
    return len(axes) == len(shape) and all(sizes.get(axis, size) == size for axis, size in pairs)
