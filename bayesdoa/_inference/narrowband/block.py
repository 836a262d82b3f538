"""One block of the fitter's unknowns: a built-in component on an array, with its prior."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import Array
from bayesdoa._inference.sizes import Sizes
from bayesdoa._model.built_in import BuiltIn, NoiseStack, Stage, Waves, prior_of, site_values
from bayesdoa._model.sites import NO_SPREAD

Size = tuple[int, int]  # which variant of a block's component, and which of its scales


class Setting(NamedTuple):
    """A block's unknowns, and which Gaussian of its prior is in force."""

    x: Floats
    size: Size = (0, 0)


@dataclass(frozen=True, eq=False)
class Block:
    """The prior is a scale mixture: one Gaussian for each variant at each scale.

    The variants are of one class, and differ only in their priors. One with fewer unknowns, such
    as a narrower band of coupling, holds the others at zero.
    """

    array: Array = field(repr=False)
    variants: tuple[BuiltIn, ...]
    slot: str | None = None  # the field of `Priors` that it belongs to
    scales: Floats = field(default_factory=lambda: np.ones(1), repr=False)
    # Against the block's absence, as environments × variants × scales. One row serves them all.
    log_odds: Floats = field(default_factory=lambda: np.zeros((1, 1, 1)), repr=False)
    _priors: dict[int, Sizes] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def component(self) -> BuiltIn:
        """The variant with the most unknowns."""
        if len(self.variants) == 1:
            return self.variants[0]
        return max(self.variants, key=lambda each: len(prior_of(each, self.array).mean))

    @cached_property
    def constants(self) -> Any:
        return self.component._constants(self.array)

    @cached_property
    def stage(self) -> Stage:
        return self.component._stage

    @cached_property
    def least_sources(self) -> int:
        return self.component._least_sources

    @cached_property
    def perturbs_manifold(self) -> bool:
        return self.component._perturbs_manifold

    @cached_property
    def odds(self) -> Floats:
        """Of its presence at any size, in each environment."""
        return np.exp(self.log_odds).sum(axis=(1, 2))

    def mixed_odds(self, log_shares: Floats) -> Floats:
        """Return the log odds of each size, given the log probability of each environment."""
        return np.logaddexp.reduce(self.log_odds + log_shares[:, None, None])

    def log_totals(self, log_factors: Floats) -> Floats:
        """Return each environment's log posterior odds, given each size's log Bayes factor."""
        weights = (log_factors + self.log_odds).reshape(len(self.log_odds), -1)
        return np.logaddexp.reduce(weights, axis=1)

    @cached_property
    def first_size(self) -> Size:
        """The size at which a fit begins: the likeliest, in the environment that favours it."""
        _, variant, scale = np.unravel_index(self.log_odds.argmax(), self.log_odds.shape)
        return int(variant), int(scale)

    def prior(self, sources: int) -> Sizes:
        if sources not in self._priors:
            mean = prior_of(self.component, self.array, sources).mean
            sds = np.full((len(self.variants), len(mean)), NO_SPREAD)
            for row, variant in zip(sds, self.variants, strict=True):
                own = prior_of(variant, self.array, sources).sd
                row[: len(own)] = own
            self._priors[sources] = Sizes(mean, sds, self.scales, self.log_odds)
        return self._priors[sources]

    def initial(self, sources: int) -> Floats:
        """Return where a fit begins, if nothing better is known."""
        return self.component._initial(self.prior(sources).mean, sources)

    def on_waves(self, waves: Waves, x: Floats) -> Waves:
        return self.component._on_waves(self.constants, waves, x)

    def on_noise(self, noise: NoiseStack, x: Floats) -> NoiseStack:
        return self.component._on_noise(self.constants, noise, x)

    def mixing(self, x: Floats) -> Any:
        return self.component._mixing(self.constants, x)

    def at_size(self, size: Size) -> BuiltIn:
        """Return the component whose own prior is that Gaussian of the mixture."""
        return self.variants[size[0]]._scaled(float(self.scales[size[1]]))

    def sites(self, setting: Setting, sources: int) -> dict[str, Floats]:
        """Return the values of the NumPyro sites."""
        return site_values(self.variants[setting.size[0]], self.array, sources, setting.x)


def in_order(blocks: Iterable[Block]) -> list[Block]:
    """Return some blocks in the order in which they act."""
    return sorted(blocks, key=lambda block: block.stage)


def mixing_of(settings: Mapping[Block, Setting], with_response: bool = True) -> Any:
    """Return the matrix that some blocks put on a steering vector, or None if there is none."""
    matrix = None
    for block, (x, _) in settings.items():
        own = block.mixing(x) if with_response or block.stage != Stage.RESPONSE else None
        if own is not None:
            matrix = own if matrix is None else own @ matrix
    return matrix
