"""Call a user's NumPyro function, and say plainly what is wrong with one that cannot be used."""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpyro
from numpyro import handlers
from numpyro.primitives import Messenger

from bayesdoa._data.observations import Covariance
from bayesdoa._inference.density.charts import chart
from bayesdoa._inference.density.flat import is_latent, log_terms, observations
from bayesdoa._model.circular import is_circular
from bayesdoa._model.describe import describe
from bayesdoa._model.likelihood import Draw, observing
from bayesdoa._model.wavefronts import AcrossBand
from bayesdoa._util.errors import InputError

if TYPE_CHECKING:
    from bayesdoa._inference.density.target import Target

_LIBRARIES = [Path(name).parent for name in (jax.__file__, numpyro.__file__)]
_LIBRARIES.append(Path(__file__).parents[2])


def call_function(function: Callable[..., Any], target: Target) -> Draw | None:
    """Run a model function on a target's data. Return the covariance that it gives all of it."""
    parameters = inspect.signature(function).parameters
    options: dict[str, Any] = {"sources": target.sources or 1, "sector": target.sector}
    run = _Weighed(function if target.sources else _silenced(function, target), target)
    if "response" in parameters:
        options["response"] = target.response
    elif target.response is not None:
        raise InputError(
            f"The model {describe(function)} would ignore the calibration. Give it the argument "
            "`response=None`, and multiply its steering vectors by that matrix."
        )
    if "elevation" in parameters:
        options["elevation"] = target.sky
    elif target.sky is not None:
        raise InputError(
            f"The model {describe(function)} cannot estimate elevation. Give it the argument "
            '`elevation=None`, for the range, and the site "elevation"; or give a known elevation.'
        )
    wanted = parameters.get("frequencies")
    is_required = wanted is not None and wanted.default is wanted.empty
    if wanted is None if target.bins is not None else is_required:
        raise InputError(
            f"The model {describe(function)} cannot serve a wide band. Give it the argument "
            "`frequencies`, and observe a covariance for each; or choose a narrow band."
            if target.bins is not None
            else f"The model {describe(function)} takes `frequencies`, so it cannot serve a narrow "
            "band. Give wideband data on an array in metres, or another model."
        )
    if (bins := target.bins) is not None:
        data = Covariance(bins.covariances.sum(axis=1), bins.snapshots)
        array, hertz = AcrossBand(target.array, bins.scales), bins.scales * bins.frequency
        with handlers.trace() as trace, observing(data, data, target.misfit):
            run(array, data, frequencies=hertz, **options)
        notes = (site.get("infer", {}) for site in trace.values())
        draws = [note["bins"] for note in notes if "bins" in note]
        return draws[0] if len(draws) == 1 else None
    y = target.samples
    if y is None:
        y = Covariance(target.data.matrix, target.data.snapshots * target.misfit)
    with handlers.trace() as trace, observing(y, target.data, target.misfit):
        run(target.array, y, **options)
    found = observations(trace)
    whole = len(found) == 1 and found[0].data.matrix is target.data.matrix
    return found[0].draw if whole else None


def _silenced(function: Callable[..., Any], target: Target) -> Callable[..., Any]:
    """A NumPyro plate cannot be empty. So no source is one source that has no power."""
    fixed = {"source_power": 0.0, "direction": sum(target.sector) / 2}
    fixed["elevation"] = sum(target.sky or ()) / 2

    def value(site: dict[str, Any]) -> Any:
        if is_latent(site) and site["name"] in fixed:
            shape = site["fn"].shape(site["kwargs"]["sample_shape"])
            return jnp.full(shape, fixed[site["name"]])
        return None

    return handlers.block(handlers.substitute(function, substitute_fn=value), hide=list(fixed))


class _Weighed(Messenger):
    """Make a likelihood that the user wrote count the independent snapshots alone."""

    def __init__(self, function: Callable[..., Any], target: Target) -> None:
        super().__init__(function)
        self._target = target

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] in self._target.weighted:
            own = 1.0 if msg["scale"] is None else msg["scale"]
            msg["scale"] = own * self._target.weight_of(msg["name"])


def sites_of_samples(target: Target) -> frozenset[str]:
    """Name the observed sites that depend on the snapshots, by following those through the trace.

    A factor that is part of the prior, or that holds other data, does not. Nor does `observe` on
    the whole data, which takes its covariance.
    """
    traced = _observed_terms.trace(target.samples, replace(target, samples=None))
    graph = traced.jaxpr.jaxpr
    reached = {id(graph.invars[0])}
    for equation in graph.eqns:
        if reached.intersection(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    outputs = zip(sorted(traced.out_info), graph.outvars, strict=True)
    return frozenset(name for name, output in outputs if id(output) in reached)


@jax.jit
def _observed_terms(samples: Any, target: Target) -> dict[str, Any]:
    trace = _trace_of(replace(target, samples=samples))
    return {name: term for name, term in log_terms(trace).items() if not is_latent(trace[name])}


def _trace_of(target: Target) -> dict[str, Any]:
    def start(site: dict[str, Any]) -> Any:
        if not is_latent(site):
            return None
        if site["fn"].support.is_discrete:
            raise InputError(
                f"The site {site['name']} is discrete, and every method here needs gradients. "
                "Sum it out, or give it a continuous prior."
            )
        transform = chart(site["fn"])
        shape = transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"]))
        return transform(jnp.zeros(shape))

    return handlers.trace(
        handlers.substitute(handlers.seed(target, 0), substitute_fn=start)
    ).get_trace()


def check_user_code(target: Target, sources: int | None) -> None:
    """Trace a model that holds a user's code. With ``sources``, it is a whole model function."""
    try:
        trace = _trace_of(target)
    except InputError:
        raise
    except Exception as error:
        raise InputError(_failure(error, sources is not None and target.samples is None)) from error
    if parameters := [name for name, site in trace.items() if site["type"] == "param"]:
        raise InputError(
            f"The model has the parameter {parameters[0]}, which no method here would fit. Give "
            "it a prior with numpyro.sample."
        )
    if sources:
        _check_site(trace, "direction", "sector", sources)
        if target.sky is not None:
            _check_site(trace, "elevation", "elevation", sources)
        if not any(each["type"] == "sample" and each["is_observed"] for each in trace.values()):
            raise InputError(
                "The model never uses the data. End it with bd.observe(y, covariance)."
            )


def _check_site(trace: dict[str, Any], wanted: str, within: str, sources: int) -> None:
    site = trace.get(wanted)
    if site is None or not (is_latent(site) or site["type"] == "deterministic"):
        latent = ", ".join(name for name, each in trace.items() if is_latent(each)) or "none"
        raise InputError(
            f'The model has no site "{wanted}" (its sites: {latent}). Add numpyro.sample('
            f'"{wanted}", dist.Uniform(*{within}).expand([sources])), in degrees.'
        )
    if is_latent(site) and is_circular(site["fn"]):
        raise InputError(
            f'The site "{wanted}" is in degrees, and its prior is over radians. Sample the angle '
            f'under another name, and add numpyro.deterministic("{wanted}", jnp.rad2deg(angle)).'
        )
    if (shape := jnp.shape(site["value"])) != (sources,):
        raise InputError(
            f'The model\'s site "{wanted}" has shape {shape}, but it must have shape '
            f"({sources},), one for each source. Expand its prior with .expand([sources])."
        )


def _failure(error: Exception, only_covariance: bool) -> str:
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not any(Path(frame.filename).is_relative_to(folder) for folder in _LIBRARIES)
    ]
    where = f" in {frames[-1].name}, at line {frames[-1].lineno}" if frames else ""
    text = f"The model failed{where}: {type(error).__name__}: {str(error).partition(chr(10))[0]}"
    if isinstance(error, jax.errors.JAXTypeError):
        return (
            f"{text} Sampled values are traced by JAX, so use jax.numpy on them, not NumPy or if."
        )
    if only_covariance:
        return f"{text} (Here y is a bd.Covariance, as the snapshots are not in memory.)"
    return text
