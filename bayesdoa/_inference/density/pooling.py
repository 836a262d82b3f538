"""Draws from several models, as one set of variables.

The modes of a posterior may differ in their parts, and so in their sites. In a draw whose model
lacks a site, or has fewer entries of it, those are 0. For a built-in part that is no effect.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa._inference.density.target import Target

Sites = dict[str, Any]
Labels = NDArray[np.intp]  # chains × draws: the member that each draw is from


@dataclass(frozen=True)
class Pool:
    """The members' models, and the shapes of their own sites."""

    targets: Sequence[Target]
    shapes: Sequence[dict[str, tuple[int, ...]]]

    def own(self, member: int, sites: Sites, labels: Labels) -> Sites:
        """Return one member's draws as one chain, with its own sites alone."""
        return {
            name: sites[name][labels == member][None, :, *map(slice, shape)]
            for name, shape in self.shapes[member].items()
        }

    def map(self, work: Callable[[Target, Sites], Sites], sites: Sites, labels: Labels) -> Sites:
        """Work something out from each draw under its own model, and pool the results."""
        results = {
            member: work(self.targets[member], self.own(member, sites, labels))
            for member in np.unique(labels).tolist()
        }
        return pooled(results, labels)


def pooled(members: dict[int, Sites], labels: Labels) -> Sites:
    """Deal each member's draws out in order, chain by chain, to the places that have its label."""
    joined = {}
    for name in dict.fromkeys(name for sites in members.values() for name in sites):
        held = {
            member: np.asarray(sites[name]) for member, sites in members.items() if name in sites
        }
        shape = np.max([value.shape[2:] for value in held.values()], axis=0).astype(int)
        joined[name] = np.zeros((*labels.shape, *shape), np.result_type(*held.values()))
        for member, value in held.items():
            own = value.shape[2:]
            joined[name][labels == member, *map(slice, own)] = np.concatenate(value)
    return joined
