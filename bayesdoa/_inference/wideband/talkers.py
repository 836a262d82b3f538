"""The mixture of talkers, as a kernel."""

from __future__ import annotations

import math
from collections.abc import Container
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats, azimuths, nearest_turn
from bayesdoa._data.bins import Bins
from bayesdoa._inference.wideband.kernel import Expansion, Kernel, Levels, Responses
from bayesdoa._model import mixture
from bayesdoa._model.mixture import BACKGROUNDS, CLARITIES

# A room's echoes are true waves, and the same all through a recording, so more onsets only show
# them more clearly. The evidence counts at most this many points, over the sensors less one.
MOST_POINTS = 1500.0
# The floor's and the ceiling's echoes have a talker's own azimuth. So the prior falls steeply for
# two talkers within about this many degrees of one upright plane.
ECHO_GAP = 14.0
# The clearer the talkers, the clearer their echoes. So each further one has to add this share of
# what they all gain, beyond its own cost.
ECHO_SHARE = 0.015
_STEEPEST_ECHO = math.radians(70)
_SHARES = np.array([0.03, 0.12, 0.4])  # that a further talker is tried with
_SCAN_CLARITY = np.array([10.0], np.float32)
_SCAN_POINTS = 16  # of each bin's sharpest
_ROUNDS = 30  # of EM for the shares


@dataclass(frozen=True)
class _Work:
    classes: mixture.Classes
    overlaps: mixture.Overlaps
    members: Floats  # a point's chance of a class: clarities × bins × talkers × points
    log_mixed: Floats  # the mixture's log density, as bins × points

    @cached_property
    def gradients(self) -> Any:
        """Each point's g, such that its log density changes by 2 Re g δh."""
        whitened, inner, pulls, left = self.overlaps
        rates = whitened.shape[1] * pulls / (left * self.classes.lengths[:, None])
        by_point = inner * (self.members * rates).sum(axis=0)
        by_size = (self.members * pulls * (1 + rates * np.abs(inner) ** 2)).sum(axis=0)
        gradients = self.classes.whitened.conj()[:, :, None] * by_point[:, None]
        gradients -= whitened.conj()[..., None] * by_size[:, None]
        return gradients.reshape(len(inner), -1, inner.shape[2]).mT


class Talkers(Kernel):
    def __init__(self, bins: Bins) -> None:
        assert bins.onsets is not None
        self.classes, self.weights = mixture.classes_of(bins), bins.onsets.weights
        self.points, self.sensors = float(self.weights.sum()), len(bins.channels)
        self.misfit = 1 + self.points * (self.sensors - 1) / MOST_POINTS
        # Each of a talker's shares is known to about one over the root of the points that count.
        self._share_cost = len(CLARITIES) / 2 * math.log1p(self.points / self.misfit)
        none = np.zeros((len(self.weights), self.sensors, 0), complex)
        self._background = self.settle(none, (), None).log_likelihood

    def settle(self, responses: Responses, sites: Container[str], start: Levels | None) -> Levels:
        at = mixture.overlaps(self.classes, responses)
        logs = mixture.log_densities(self.classes, at).reshape(-1, self.weights.size)
        top, weights = logs.max(axis=0), self.weights.ravel() / self.points
        densities = np.exp(logs - top)
        shares = np.full(len(logs), 1 / len(logs)) if start is None else start.values
        for _ in range(_ROUNDS):
            before, shares = shares, shares * (densities @ (weights / (shares @ densities))) + 1e-6
            if np.abs(shares - before).max() < 1e-3:
                break
        shares = shares / shares.sum()
        log_mixed = np.log(mixed := shares @ densities) + top
        members = (shares[:, None] * densities / mixed)[len(BACKGROUNDS) :]
        members = members.reshape(-1, len(CLARITIES), *self.weights.shape).transpose(1, 2, 0, 3)
        work = _Work(self.classes, at, members, log_mixed.reshape(self.weights.shape))
        return Levels(shares, self.points * float(weights @ log_mixed), work)

    def expand(self, at: Levels, changes: Any) -> Expansion:
        """The information is the sum of the outer products of the points' scores."""
        scores = 2 * (at.work.gradients @ changes.reshape(len(changes), -1, changes.shape[3])).real
        weighted = self.weights[..., None] * scores
        return Expansion(weighted.sum(axis=1), np.tensordot(weighted, scores, ((0, 1), (0, 1))))

    def integrate(self, at: Levels) -> tuple[float, float]:
        talkers, gain = at.work.overlaps.inner.shape[1], at.log_likelihood - self._background
        cost = talkers * self._share_cost + max(talkers - 1, 0) * ECHO_SHARE * gain / self.misfit
        return at.log_likelihood / self.misfit, at.log_likelihood / self.misfit - cost

    def gains(self, at: Levels, responses: Responses) -> tuple[Floats, Floats]:
        """It serves to choose starts, so single precision and the sharpest points are enough."""
        some, (inverse, whitened, lengths, logs) = slice(_SCAN_POINTS), self.classes
        few = (
            inverse.astype("c8"),
            whitened[..., some].astype("c8"),
            lengths[:, some].astype("f4"),
        )
        seen = mixture.overlaps(mixture.Classes(*few, None), responses.astype("c8"), _SCAN_CLARITY)
        ratios = np.log(seen.pulls[0] / _SCAN_CLARITY) - self.sensors * np.log(seen.left[0] + 1e-6)
        ratios += (logs[0] - at.work.log_mixed)[:, None, some].astype("f4")
        ratios = np.exp(np.minimum(ratios, 50))
        weights = self.weights[:, some] * self.points / self.misfit / self.weights[:, some].sum()
        gains = np.array(
            [
                (np.log1p(share * (ratios - 1)) @ weights[..., None].astype("f4")).sum(axis=0)[:, 0]
                for share in _SHARES.tolist()
            ],
            float,
        )
        return gains.max(axis=0).clip(0), np.logaddexp.reduce(gains) - self._share_cost

    def losses(self, at: Levels) -> Floats:
        shares, members = mixture.talker_shares(at.values)[:, None], at.work.members.sum(axis=0)
        # Another class would take over a talker's points, and so no point loses everything.
        left = np.maximum((1 - members) / (1 - shares + 1e-6), 0.2)
        return np.maximum(-np.einsum("fkl,fl->k", np.log(left), self.weights) / self.misfit, 0)

    def log_distinct(self, first: Floats, second: Floats) -> Floats:
        gaps = nearest_turn(np.rad2deg(np.subtract.outer(azimuths(first), azimuths(second))), 0)
        if first.ndim == 2:  # The arc counts, at the higher one's elevation.
            higher = np.maximum.outer(np.abs(first[:, 1]), np.abs(second[:, 1]))
            gaps *= np.cos(np.minimum(higher, _STEEPEST_ECHO))
        return -((ECHO_GAP / (np.abs(gaps) + 0.5)) ** 3)

    def sites(self, at: Levels) -> dict[str, Floats]:
        return {"class_share": at.values, "source_power": mixture.talker_shares(at.values)}
