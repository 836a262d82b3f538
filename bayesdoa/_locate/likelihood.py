"""The likelihood of a place, given all the stations.

Real bearings are often worse than they claim, and some are wild. So the stations share two
unknowns, which are summed over: how large their errors are, and what share of them is wild. The
values of the first are the *rungs* of a ladder. On some, each station's whole curve stands in for
its lobes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats, is_whole_turn, namespace
from bayesdoa._locate.curves import SHARPNESSES
from bayesdoa._locate.ground import Plane
from bayesdoa._locate.lobes import Cones, Lobes, SkyLobes
from bayesdoa._locate.sightings import Sighting
from bayesdoa._locate.station import Station

# The sds, in degrees, of an error that is not stated, and their chances.
_SIZES = {
    0.1: 0.02,
    0.3: 0.05,
    0.6: 0.08,
    1.1: 0.15,
    2: 0.22,
    3.3: 0.22,
    5.2: 0.15,
    8: 0.08,
    13: 0.03,
}
_TRUSTED = 0.98  # the chance that the stated errors are the whole of it
_WILD, _WILD_CHANCES = np.array([0.002, 0.25]), np.array([0.95, 0.05])  # shares of the bearings
_BESIDE_CURVES = 5.2  # degrees, the error of a station that has no curve where others use theirs
_MOST_TERMS = 2**21  # that are held in memory at once


class Rung(NamedTuple):
    chance: float
    size: float  # degrees
    is_trusted: bool = False  # If so, only bearings with no stated error have this one.


class Doubts(NamedTuple):
    """What the stations' errors turned out to be."""

    wild: Floats  # the probability that each station's bearing is
    understated: float  # the probability that the stated errors are too small


class PlaceLikelihood:
    """It takes places as 3 × places, in NumPy or JAX."""

    def __init__(
        self, sightings: Sequence[Sighting], stations: Sequence[Station], ground: Plane
    ) -> None:
        self.sightings, self.ground = sightings, ground
        places = [np.append(ground.place(each.position), each._height) for each in stations]
        self.places = np.transpose(places)
        self.origins = ground.in_space(self.places).T[..., None]
        self.turns = np.array([ground.axes(place) for place in places])
        self.rotations = np.array([each.rotation for each in stations])
        self._groups = [
            shape(lobes, len(stations))
            for shape in (Lobes, Cones, SkyLobes)
            if (lobes := [lobe for each in sightings if each.shape is shape for lobe in each.lobes])
        ]
        self._tables = {
            index: each.curve.tempered() if each.lobes else each.curve.of_faint_source()
            for index, each in enumerate(sightings)
            if each.curve is not None
        }
        self.rungs = _ladder(self._groups, any(sightings[n].lobes for n in self._tables))
        sizes = np.deg2rad([[rung.size] for rung in self.rungs]) ** 2
        is_trusted = np.array([[rung.is_trusted] for rung in self.rungs])
        self._added = [sizes * ~(is_trusted & group.is_stated) for group in self._groups]
        self._log_chances = np.log(np.outer(_WILD_CHANCES, [rung.chance for rung in self.rungs]))
        self._is_blank = np.array([[not each.lobes] for each in sightings])

    def log_likelihood(self, places: Any, blurs: Any = 0.0, heading_errors: Any = None) -> Any:
        """``blurs`` spread each place by a variance. Errors of heading are radians, clockwise."""
        xp, count = namespace([places, heading_errors]), places.shape[1]
        if count > 1 and count * self._log_chances.size * len(self.origins) > _MOST_TERMS:
            halves = zip(
                np.array_split(places, 2, axis=1),
                np.array_split(np.broadcast_to(blurs, count), 2),
                strict=True,
            )
            return np.concatenate([self.log_likelihood(*half) for half in halves])
        views = self._views(places, heading_errors)
        logs = self._by_hypothesis(self._mixed(views, blurs)).reshape(-1, count)
        top = logs.max(axis=0)
        return top + xp.log(xp.exp(logs - top).sum(axis=0)) + self._log_unsearched(views)

    def doubts(self, places: Floats) -> Doubts:
        """Average over some draws of the place."""
        mixed = self._mixed(self._views(places, None), 0.0)
        logs = self._by_hypothesis(mixed)
        shares = np.exp(logs - logs.max(axis=(0, 1)))
        shares /= shares.sum(axis=(0, 1)) * places.shape[1]
        wild = np.einsum("wrp,w,wrsp->s", shares, _WILD, 1 / mixed)
        is_distrusted = [not rung.is_trusted for rung in self.rungs]
        return Doubts(wild, float(shares.sum(axis=(0, 2)) @ is_distrusted))

    def _views(self, places: Any, heading_errors: Any) -> Any:
        """Return the vector to each place in each array's axes, as stations × 3 × places."""
        views = self.turns.mT @ (self.ground.in_space(places) - self.origins)
        if heading_errors is not None:
            xp, (east, north, up) = namespace(heading_errors), views.swapaxes(0, 1)
            cos, sin = xp.cos(heading_errors)[:, None], xp.sin(heading_errors)[:, None]
            views = xp.stack([east * cos - north * sin, north * cos + east * sin, up], axis=1)
        return self.rotations.mT @ views

    def _mixed(self, views: Any, blurs: Any) -> Any:
        """Return the likelihood ratios, as shares that are wild × rungs × stations × places."""
        xp = namespace(views)
        ratios = xp.zeros((len(self.rungs), *views[:, 0].shape)) + self._is_blank
        for group, added in zip(self._groups, self._added, strict=True):
            ratios = ratios + group.ratios(views, blurs, added)
        for index, tables in self._tables.items():
            sighting = self.sightings[index]
            assert sighting.curve is not None
            rungs = slice(-len(tables) if sighting.lobes else 0, None)
            values = xp.exp(sighting.curve.at(tables, views[index]))
            if xp is np:
                ratios[rungs, index] = values
            else:
                ratios = ratios.at[rungs, index].set(values)
        wild = _WILD[:, None, None, None]
        return wild + (1 - wild) * ratios

    def _by_hypothesis(self, mixed: Any) -> Any:
        return namespace(mixed).log(mixed).sum(axis=2) + self._log_chances[..., None]

    def _log_unsearched(self, views: Any) -> Any:
        """The stations share this prior, so that a long drive does not make it a certainty."""
        xp, logs = namespace(views), []
        for each, (x, y, z) in zip(self.sightings, views, strict=True):
            if is_whole_turn(each.sector) and each.sky is None:
                continue
            low, high = np.deg2rad(each.sector)
            is_outside = (xp.arctan2(y, x) - low) % (2 * math.pi) > high - low
            if each.sky is not None:
                up = xp.rad2deg(xp.arctan2(z, xp.hypot(x, y)))
                is_outside |= (up < each.sky[0]) | (up > each.sky[1])
            logs.append(each.log_outside * is_outside)
        return sum(logs) / max(len(logs), 1)


def _ladder(groups: Sequence[Lobes], has_curves: bool) -> list[Rung]:
    """Return the rungs that differ for these lobes. Those of the curves come last."""
    is_stated = np.concatenate([np.zeros(0, bool), *(group.is_stated for group in groups)])
    sizes = {0.0: 1.0} if is_stated.all() else _SIZES
    trust = _TRUSTED if is_stated.any() else 0.5 if has_curves else 1.0
    rungs = [Rung(trust * chance, size, True) for size, chance in sizes.items()]
    rest = (1 - trust) / max(int(is_stated.any()) + has_curves, 1)
    if is_stated.any():
        rungs += [Rung(rest * chance, size) for size, chance in _SIZES.items()]
    if has_curves:
        rungs += [Rung(rest / len(SHARPNESSES), _BESIDE_CURVES)] * len(SHARPNESSES)
    return rungs
