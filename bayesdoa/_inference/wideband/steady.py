"""Steady signals, as a kernel. In each bin, Σ is linear in the powers."""

from __future__ import annotations

import math
from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from bayesdoa._arrays.angles import Floats
from bayesdoa._data.bins import Bins
from bayesdoa._inference.wideband.kernel import Expansion, Kernel, Levels, Responses

_LEAST_NOISE, _LEAST_POWER = 1e-4, 1e-6  # of a bin's power
_STEEPEST_FALL = 0.05  # of a power, in one step
_STEPS = 25


class _Work(NamedTuple):
    columns: Any  # the sources' responses, and then that of any shared noise
    sources: int
    inverse: Any  # W = Σ⁻¹
    heard: Any  # W R W
    levels: Floats  # of each channel's noise, with a mean of 1


class Steady(Kernel):
    def __init__(self, bins: Bins, misfit: float = 1.0) -> None:
        self.bins, self.data, self.misfit = bins, bins.covariances.sum(axis=1), misfit
        self.common = np.tile(bins.common()[:, None], (len(self.data), 1, 1))

    @property
    def kinds(self) -> list[tuple[float, float]]:
        """The kinds of source, which are alike in probability.

        Each fills a share of the bins. In those, log(1 + SNR) is exponential with some mean. The
        first is a tone, and the last is so faint that no one bin shows it.
        """
        few, faint = (
            min(max(0.03, 1.5 / len(self.data)), 0.5),
            self.bins.snapshots.mean() / self.misfit,
        )
        return [(few, 3.0), (0.4, 3.0), (0.4, 0.7), (0.99, 3.0), (0.99, 0.7), (0.99, faint**-0.5)]

    def settle(self, responses: Responses, sites: Container[str], start: Levels | None) -> Levels:
        """Take steps of Fisher scoring in all the bins at once. Each keeps its own if it gains."""
        columns = np.dstack([responses, self.common[..., : int("shared_noise" in sites)]])
        kinds = [_LEAST_NOISE] if self.bins.diffuse is None else [_LEAST_NOISE, _LEAST_POWER]
        floors, white = np.array([_LEAST_POWER] * columns.shape[2] + kinds), columns.shape[2]
        powers = np.full((len(columns), len(floors)), 1 / len(floors))
        levels, is_uneven = np.ones(len(self.data[0])), "noise_levels" in sites
        if start is not None and start.values.shape == powers.shape:
            powers, levels = start.values, start.work.levels if is_uneven else levels
        costs, inverse = self._costs(columns, powers, levels)
        trust, snapshots = np.ones((len(columns), 1)), self.bins.snapshots
        for _ in range(_STEPS):
            before = costs
            if is_uneven:
                levels, powers = self._evened(levels, powers, white, inverse)
                costs, inverse = self._costs(columns, powers, levels)
            steps, promises = self._steps(columns, powers, levels, inverse, floors)
            if snapshots @ (trust[:, 0] * promises + before - costs) < 0.2:
                break
            tried = powers + trust * steps
            new_costs, new_inverse = self._costs(columns, tried, levels)
            is_better = (new_costs < costs)[:, None]
            powers, costs = np.where(is_better, tried, powers), np.minimum(new_costs, costs)
            inverse = np.where(is_better[..., None], new_inverse, inverse)
            trust = np.where(is_better, np.minimum(2 * trust, 1), trust / 4)
        work = _Work(columns, responses.shape[2], inverse, inverse @ self.data @ inverse, levels)
        return Levels(powers, -float(snapshots @ (costs + len(levels) * math.log(math.pi))), work)

    def noise_gains(self, at: Levels, site: str) -> tuple[float, float]:
        """Return what "shared_noise" or "noise_levels" would gain, and what it would cost."""
        if site == "shared_noise":
            (gain,), (log_factor,) = self.gains(at, self.common)
            return gain, gain - log_factor
        noise, (inverse, heard) = at.values[:, [at.work.columns.shape[2]]], at.work[2:4]
        expected, seen = (noise * each.diagonal(0, 1, 2).real for each in (inverse, heard))
        scores, information = (self.bins.snapshots @ x for x in (seen - expected, expected**2))
        return float(np.sum(scores**2 / information)) / 2 / self.misfit, self._levels_cost

    @property
    def _levels_cost(self) -> float:
        """Each level is known to about one over the root of all the snapshots."""
        return (len(self.data[0]) - 1) / 2 * math.log1p(self.bins.snapshots.sum() / self.misfit)

    def expand(self, at: Levels, changes: Any) -> Expansion:
        columns, sources, inverse, *_ = at.work
        (bins, sensors, _, unknowns), snapshots = changes.shape, self.bins.snapshots
        roots = np.sqrt(at.values[:, None, :sources])
        waves, changes = columns[..., :sources] * roots, changes * roots[..., None]
        white, blocks = inverse @ waves, self.bins.covariances
        shares = np.einsum("fbnn->fb", blocks).real[..., None, None] / sensors
        pulls = inverse[:, None] @ blocks @ white[:, None] - shares * white[:, None]
        flat = changes.reshape(bins, -1, unknowns)
        scores = 2 * snapshots[:, None, None] * (pulls.conj().reshape(*shares.shape[:2], -1) @ flat)

        gram, wide = waves.conj().mT @ white, changes.reshape(bins, sensors, -1)
        whitened = gram.mT[:, None] @ (inverse @ wide).reshape(changes.shape)
        seen = (white.conj().mT @ wide).reshape(bins, sources, sources, unknowns)
        weights, every = snapshots[:, None, None, None], ((0, 1, 2), (0, 1, 2))
        information = 2 * np.tensordot(weights * changes.conj(), whitened, every).real
        information += 2 * np.tensordot(weights * seen, seen.swapaxes(1, 2), every).real
        # The sources' log powers take up a part of that.
        shared = 2 * np.einsum("fklu,flk->fku", seen, gram).real
        own = np.abs(gram) ** 2 + 0.1 * np.eye(sources) / snapshots[:, None, None]
        taken = snapshots[:, None, None] * np.linalg.solve(own, shared)
        information -= np.tensordot(shared, taken, ((0, 1), (0, 1)))
        return Expansion(scores.real.reshape(-1, unknowns), information)

    def integrate(self, at: Levels) -> tuple[float, float]:
        """The first has each source of its likeliest kind, and the second of any."""
        peaks, factors = self._own_factors(at)
        without = at.log_likelihood / self.misfit - peaks.sum()
        without -= self._levels_cost if np.ptp(at.work.levels) else 0.0
        return without + factors.max(axis=0).sum(), without + _mean_of(factors).sum()

    def gains(self, at: Levels, responses: Responses) -> tuple[Floats, Floats]:
        expected, heard = (_forms(matrix, responses) for matrix in at.work[2:4])
        factors = self._factors(heard / expected)[1]
        return factors.max(axis=0).clip(0), _mean_of(factors)

    def losses(self, at: Levels) -> Floats:
        return self._own_factors(at)[1].max(axis=0)[: at.work.sources]

    def sites(self, at: Levels) -> dict[str, Floats]:
        sources, count = at.work.sources, at.work.columns.shape[2]
        names = ["shared"] * (count - sources) + ["bin", "diffuse"]
        pairs = zip(names, at.values.T[sources:], strict=False)
        sites = {f"{name}_noise_variance": values for name, values in pairs}
        sites["bin_source_power"] = at.values[:, :sources]
        for name, values in list(sites.items()):
            sites[name.replace("power", "precision").replace("variance", "precision")] = 1 / values
        sites["noise_levels"] = 10 * np.log10(at.work.levels)
        return sites | {"source_power": self.bins.shares @ at.values[:, :sources]}

    def measured_misfit(self, at: Levels) -> float:
        return residual_ratio(self.bins, at.work.inverse, at.values.shape[1])

    def _fields(self, levels: Floats) -> Any:
        """Return the covariance of each kind of noise at unit power, in each bin."""
        white, diffuse = np.broadcast_to(np.diag(levels), self.data.shape), self.bins.diffuse
        return np.stack([white] if diffuse is None else [white, diffuse], axis=1)

    def _evened(self, levels: Floats, powers: Floats, white: int, inverse: Any) -> tuple[Any, Any]:
        """Move each channel's noise by the ratio of what it hears to what it expects (MacKay)."""
        weights = self.bins.snapshots * powers[:, white]
        heard, expected = (
            m.diagonal(0, 1, 2).real for m in (inverse @ self.data @ inverse, inverse)
        )
        levels, powers = levels * (weights @ heard) / (weights @ expected) + 1e-6, powers.copy()
        powers[:, white] *= levels.mean()
        return levels / levels.mean(), powers

    def _costs(self, columns: Any, powers: Floats, levels: Floats) -> tuple[Floats, Any]:
        count = columns.shape[2]
        covariance = (columns * powers[:, None, :count]) @ columns.conj().mT
        covariance += (powers[:, count:, None, None] * self._fields(levels)).sum(axis=1)
        inverse, roots = np.linalg.inv(covariance), np.linalg.cholesky(covariance).diagonal(0, 1, 2)
        traces = (inverse * self.data.conj()).real.sum(axis=(1, 2))
        return 2 * np.log(roots.real).sum(axis=1) + traces, inverse

    def _steps(
        self, columns: Any, powers: Floats, levels: Floats, inverse: Any, floors: Floats
    ) -> tuple[Any, Any]:
        """Return each bin's step within the bounds, and what it promises for each snapshot."""
        shapes = self._fields(levels)
        white, fields = inverse @ columns, inverse[:, None] @ shapes
        excess = inverse @ self.data @ inverse - inverse
        of_fields = np.einsum("fcnm,fnm->fc", shapes, excess.real)
        scores = np.hstack([_forms(excess, columns), of_fields])
        across = _forms(shapes, white[:, None])
        among = np.einsum("fcnm,fdmn->fcd", fields, fields).real
        information = np.block(
            [[np.abs(columns.conj().mT @ white) ** 2, across.mT], [across, among]]
        )
        identity = np.eye(len(floors))
        information *= 1 + 1e-6 * identity
        lowest = np.maximum(_STEEPEST_FALL * powers, floors) - powers
        steps, is_held = np.linalg.solve(information, scores[..., None])[..., 0], lowest > 0
        for _ in range(2):  # Hold the powers that fall too far, and solve for the others again.
            is_held = (is_held | (steps < lowest)) & ((scores < 0) | (steps < lowest))
            system = np.where(is_held[..., None], identity, information)
            steps = np.linalg.solve(system, np.where(is_held, lowest, scores)[..., None])[..., 0]
        steps = np.maximum(steps, lowest)
        return steps, np.maximum(np.vecdot(steps, scores), 0) / 2

    def _own_factors(self, at: Levels) -> tuple[Floats, Floats]:
        """Return `_factors` for each column of a fit, as if it alone had been left out."""
        columns, _, inverse, heard, _ = at.work
        expected = _forms(inverse, columns)
        rest = np.maximum(1 - at.values[:, : columns.shape[2]] * expected, 1e-12)
        return self._factors(_forms(heard, columns) / expected / rest)

    def _factors(self, ratios: Floats) -> tuple[Floats, Floats]:
        """Return a source's gain at each bin's best power, and its log Bayes factor as each kind.

        ``ratios`` holds the power that is heard along its response, over what is expected without
        it. The likelihood is nearly Gaussian in t = log(1 + SNR), so a bin's sum has a closed form.
        """
        m, ratios = self.bins.snapshots[:, None] / self.misfit, np.maximum(ratios, 1e-9)
        z = np.sign(ratios - 1) * np.sqrt(2 * m * np.maximum(ratios - 1 - np.log(ratios), 0))
        peaks, t = np.maximum(z, 0) ** 2 / 2, np.maximum(np.log(ratios), 0)
        factors = []
        for share, mean in self.kinds:
            rate = 1 / (mean * np.sqrt(m))
            # Far from 0, the prior is taken at the peak's true place.
            shift = rate * (np.maximum(z, 0) - t * np.sqrt(m))
            each = np.log(rate * math.sqrt(2 * np.pi)) + (z - rate) ** 2 / 2 + log_ndtr(z - rate)
            each = np.exp(np.minimum(each + shift - peaks, 0))
            factors.append(np.log(share * each + (1 - share) * np.exp(-peaks) + 1e-300))
        return peaks.sum(axis=0), (np.array(factors) + peaks).sum(axis=1)


def residual_ratio(bins: Bins, inverse: Any, spent: float) -> float:
    """Return the whitened residual over what chance leaves, if ``spent`` unknowns fit each bin.

    An error that is alike in all the bins shows most in their sum, so that is measured too.
    """
    root, sensors = np.linalg.cholesky(inverse), inverse.shape[1]
    excess = root.conj().mT @ bins.covariances.sum(axis=1) @ root - np.eye(sensors)
    each = np.mean(bins.snapshots * (np.abs(excess) ** 2).sum(axis=(1, 2)))
    pooled = np.sum(np.abs(np.tensordot(bins.snapshots, excess, 1)) ** 2) / bins.snapshots.sum()
    return max(float(each) / max(sensors**2 - spent, 1), float(pooled) / (sensors + 1) ** 2, 1.0)


def _forms(matrix: Any, vectors: Any) -> Floats:
    return (vectors.conj() * (matrix @ vectors)).real.sum(axis=-2)


def _mean_of(log_factors: Floats) -> Floats:
    return np.logaddexp.reduce(log_factors) - math.log(len(log_factors))
