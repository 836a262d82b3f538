"""What a Bayesian method leaves in its `Fit`, and the draws behind each of ArviZ's groups."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Literal

import jax
import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import Floats, cyclic_order, in_turn, is_whole_turn, joined
from bayesdoa._arrays.sectors import limits
from bayesdoa._data.observations import Observations
from bayesdoa._inference.density.covariances import untempered_covariances
from bayesdoa._inference.density.dimensions import site_dimensions
from bayesdoa._inference.density.draws import leading_shape, read_sources, sites_at, source_order
from bayesdoa._inference.density.entrywise import entrywise_likelihood
from bayesdoa._inference.density.laplace import laplace
from bayesdoa._inference.density.pooling import Pool
from bayesdoa._inference.density.predictive import (
    MAX_VALUES,
    has_covariance,
    log_priors,
    pointwise_likelihood,
    predict,
    replay,
)
from bayesdoa._inference.density.target import Target, point_at
from bayesdoa._inference.density.wide_predictive import (
    as_rows,
    observed_bins,
    pointwise_bins,
    predict_bins,
)
from bayesdoa._model.choice import Model, form_name
from bayesdoa._model.signals import correlation_root, correlation_site
from bayesdoa._model.sites import to_pairs
from bayesdoa._results.fit import Fit
from bayesdoa._results.mixture import Mixture
from bayesdoa._results.predictive import Predicted
from bayesdoa._util.errors import InputError
from bayesdoa._util.precision import double_precision

Sites = dict[str, Any]
Shape = tuple[int, int]  # chains, draws

_SHAPE = (4, 1000)  # as NUTS has by default
_PRIOR_DRAWS = 500
# The power of the data's scale that takes a site from unit-power terms to the data's units.
_UNITS = {"noise_variance": 1, "source_power": 1, "noise_precision": -1, "source_precision": -1}


@dataclass(frozen=True)
class Posterior:
    """What a Bayesian method leaves in its `Fit`, so that ArviZ's groups can be made later.

    For "point" and "laplace", ``sites`` holds one value of each site, at or near the mode.
    For the other kinds it holds draws, with chain and draw as the leading axes. Those may come from
    several models: ``pool`` has them all, and the statistic "member" says which gave each draw.
    """

    kind: Literal["point", "laplace", "variational", "mcmc", "particles"]
    model: Model  # as the user would write it, with one part in each slot
    target: Target
    data: Observations
    sites: dict[str, Any]
    seed: int
    stats: dict[str, Any] = field(default_factory=dict)  # of each draw, by ArviZ's names
    pool: Pool | None = None

    def groups(self, fit: Fit, shape: Shape | None, **asked: bool) -> dict[str, Sites]:
        """Return the variables of the posterior, and of the further groups that are asked for."""
        return _make_groups(fit, shape or self.shape, **asked)

    @property
    def shape(self) -> Shape:
        """The chains and draws that ArviZ gets by default. All methods' defaults agree."""
        if self.kind in ("point", "laplace"):
            return _SHAPE
        chains, draws = leading_shape(self.sites)
        cut = self.kind == "variational" and draws % _SHAPE[0] == 0
        return (_SHAPE[0], draws // _SHAPE[0]) if cut else (chains, draws)

    @double_precision
    def covariances(self, count: int, rng: np.random.Generator) -> Predicted:
        """Return the best fitting Σ, and ``count`` draws of Σ, none of them widened by τ."""
        target, sites, mode = self.target, self.sites, [self.sites]
        if self.kind == "point":
            return untempered_covariances(target, mode, count, rng)
        if self.kind == "laplace":
            target = target.tempered(1.0)
            sites = _laplace_draws(target, sites, (1, count), rng)
        if self.pool is not None:  # The check is of the likeliest model.
            sites = self.pool.own(0, sites, self.stats["member"])
        every = list(np.ndindex(leading_shape(sites)))
        some = rng.permutation(every)[:count]
        draws = [{name: value[*at] for name, value in sites.items()} for at in some]
        return untempered_covariances(target, draws + mode * (self.kind == "laplace"), count, rng)

    @cached_property
    def dimensions(self) -> dict[str, tuple[str, ...]]:
        """The names of each site's leading axes, as far as the model gives them."""
        targets = self.pool.targets if self.pool is not None else [self.target]
        return {name: axes for each in targets for name, axes in site_dimensions(each).items()}

    @property
    def attributes(self) -> dict[str, Any]:
        """What a reader needs to know of how the draws were made."""
        own = "in the function" if callable(self.model.form) else repr(self.model.priors)
        return {
            "model": form_name(self.model),
            "priors": own,
            "misfit": float(self.target.misfit),
            "seed": self.seed,
        }


@double_precision
def _make_groups(
    fit: Fit, shape: Shape, *, prior: bool, posterior_predictive: bool, log_likelihood: bool
) -> dict[str, Sites]:
    """Return each group's variables, with chain and draw as the leading axes."""
    posterior: Posterior = fit._posterior
    target, data = posterior.target, posterior.data
    length = data.snapshots if data.samples is None else data.samples.shape[1]
    streams = np.random.default_rng(posterior.seed).spawn(3)
    sites = _draws(posterior, shape, streams[0])
    members: Any = posterior.stats.get("member")

    def each_draw(work: Callable[..., Sites], *more: Any) -> Sites:
        """Work something out from the present draws, each under its own model."""
        if posterior.pool is None:
            return work(target, sites, *more)
        return posterior.pool.map(lambda own, drawn: work(own, drawn, *more), sites, members)

    groups = {"posterior": _as_fitted(fit, _named(fit, sites)), "log_prior": each_draw(log_priors)}
    if posterior.stats:
        groups["sample_stats"] = dict(posterior.stats)
    cut = partial(np.take, indices=_chosen(posterior.kind, leading_shape(sites), shape), axis=0)

    def recut(values: Sites) -> Sites:
        return {name: cut(np.concatenate(value)) for name, value in values.items()}

    sites, groups = recut(sites), {name: recut(group) for name, group in groups.items()}
    members = groups.get("sample_stats", {}).get("member")
    if prior:
        drawn = _prior(target, streams[1])
        groups["prior"] = _named(fit, drawn)
        if is_whole_turn(fit.sector):
            groups["prior"]["direction"] = in_turn(groups["prior"]["direction"], fit.sector)
        # A long recording would not fit, and snapshots are independent anyway.
        most = MAX_VALUES // (16 * _PRIOR_DRAWS * fit.array.sensors)
        snapshots = min(length, most)
        if has_covariance(target) and target.bins is None:
            groups["prior_predictive"] = predict(target, drawn, snapshots, data.scale, streams[1])
    if target.bins is not None:
        if posterior_predictive:
            groups["posterior_predictive"] = each_draw(predict_bins, streams[2])
            groups["observed_data"] = {"y": as_rows(observed_bins(target))}
        return groups | ({"log_likelihood": each_draw(pointwise_bins)} if log_likelihood else {})
    if posterior_predictive:
        groups["posterior_predictive"] = each_draw(predict, length, data.scale, streams[2])
    if log_likelihood:
        split = posterior_predictive and data.samples is not None
        terms = entrywise_likelihood if split else pointwise_likelihood
        groups["log_likelihood"] = each_draw(terms, data.samples, data.scale)
    if (prior or posterior_predictive or log_likelihood) and data.samples is not None:
        groups["observed_data"] = {"y": to_pairs(data.samples.T)}
    return groups


def _draws(posterior: Posterior, shape: Shape, rng: np.random.Generator) -> Sites:
    if posterior.pool is not None:
        return posterior.sites
    if posterior.kind == "point":
        # The sites are kept as they are: an offset on its cell's edge has no unconstrained value.
        values = jax.device_get(replay(posterior.target, posterior.sites).sites)
        return {name: value[None, None] for name, value in values.items()}
    return _laplace_draws(posterior.target, posterior.sites, (1, shape[0] * shape[1]), rng)


def _laplace_draws(target: Target, near: Sites, shape: Shape, rng: np.random.Generator) -> Sites:
    mode, root, *_ = laplace(target, point_at(target, near))
    return sites_at(target, mode + rng.standard_normal((*shape, len(mode))) @ root.T)[0]


def _chosen(kind: str, held: tuple[int, ...], shape: Shape) -> NDArray[np.intp]:
    """Return which draw goes to each place in ``shape``, counting through all chains in turn."""
    if kind == "point":
        return np.zeros(shape, int)
    # Chains and runs stay apart and are thinned. Independent draws can be cut anywhere.
    chains, draws = shape if kind in ("mcmc", "particles") else (1, shape[0] * shape[1])
    if chains > held[0] or draws > held[1]:
        raise InputError(
            f"This result has {held[0]} chain(s) of {held[1]} draws, too few for the shape "
            f"{shape}. Ask for a smaller one."
        )
    thinned = np.arange(draws) * held[1] // draws
    return (np.arange(chains)[:, None] * held[1] + thinned).reshape(shape)


def _as_fitted(fit: Fit, sites: Sites) -> Sites:
    """Replace the draws of the angles by ones that agree with the fit's own intervals."""

    def agreeing(
        drawn: Floats, centre: Floats, mixture: Mixture | None, own: Floats | None
    ) -> Floats:
        if own is not None:
            return own.reshape(drawn.shape).copy()
        if mixture is None or not drawn.size:
            return np.broadcast_to(centre, drawn.shape).copy()
        # The fit averages over modes. Ranks carry over the dependence on the other sites.
        ranks = drawn.argsort(axis=1, stable=True).argsort(axis=1)
        return centre + mixture.even_quantiles(drawn.shape[1])[ranks, np.arange(len(centre))]

    direction = agreeing(
        sites["direction"], fit.directions, fit._direction_marginals, fit._direction_draws
    )
    if fit._direction_draws is None:
        direction = np.clip(direction, *limits(fit.array, fit.sector))
    if fit.elevations is None or fit.elevation_range is None:
        # A faint source may lie on either side of another, and a sort would mix the two up.
        is_paired = fit._mixture is not None or fit._direction_draws is not None
        return sites | {"direction": direction if is_paired else np.sort(direction, axis=-1)}
    elevation = agreeing(
        sites["elevation"], fit.elevations, fit._elevation_marginals, fit._elevation_draws
    )
    return sites | {"direction": direction, "elevation": np.clip(elevation, *fit.elevation_range)}


def _named(fit: Fit, sites: Sites) -> Sites:
    """Put the sources in the fit's order, and the variances in the units of the data."""
    posterior, like = fit._posterior, joined(fit.directions, fit.elevations)
    target, scale = posterior.target, posterior.data.scale
    sites = {name: value * scale ** _UNITS.get(name, 0) for name, value in sites.items()}
    read, turn = read_sources(target, sites, like), np.arange(target.sources)
    if like.ndim == 1 and like.size and is_whole_turn(fit.sector):  # The two seams may differ.
        turn = cyclic_order(np.median(read.directions, axis=(0, 1)), fit.directions)
    if target.model.form == "grid":
        sites = {_on_grid(name): value for name, value in sites.items()}
    elif target.sources > 1:
        order = source_order(target, sites, like)[..., turn]
        for name, axes in posterior.dimensions.items():
            if "source" in axes and name in sites:
                shape = [*order.shape[:2], *[1] * (sites[name].ndim - 2)]
                shape[axis := 2 + axes.index("source")] = target.sources
                sites[name] = np.take_along_axis(sites[name], order.reshape(shape), axis)
        if target.model.form == "source" and np.any(sites.get("correlation")):
            sites["correlation"] = _reordered(sites["correlation"], order)
    names = ("direction", "elevation", "source_power")
    sources = {
        n: draws[..., turn] for n, draws in zip(names, read, strict=True) if draws is not None
    }
    return sources | {name: value for name, value in sites.items() if name not in sources}


def _on_grid(name: str) -> str:
    return name.replace("source", "cell") if name in _UNITS else name


def _reordered(correlation: Floats, order: NDArray[np.intp]) -> Floats:
    """Return the site "correlation" for the sources in their new order."""
    sources, result = order.shape[-1], correlation.copy()
    for index in zip(*np.nonzero((order != np.arange(sources)).any(axis=-1)), strict=True):
        root = np.asarray(_correlation_root(correlation[index], sources))[order[index]]
        result[index] = correlation_site(root @ root.conj().T)
    return result


_correlation_root = jax.jit(correlation_root, static_argnums=1)


def _prior(target: Target, rng: np.random.Generator) -> Sites:
    seeds = rng.integers(2**62, size=_PRIOR_DRAWS)
    draws = [jax.device_get(replay(target, {}, seed).sites) for seed in seeds]
    return jax.tree.map(lambda *values: np.stack(values)[None], *draws)
