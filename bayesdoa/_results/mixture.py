"""The posterior of each source's angle, as a weighted sum of Student's t densities."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, stdtr, stdtrit

from bayesdoa._arrays.angles import Floats, Sector, is_whole_turn, nearest_turn
from bayesdoa._results.spectrum import Spectrum

_TOLERANCE = 1e-9  # of a quantile's tail, relative to that tail
_MOST_STEPS = 100  # Bisection alone reaches the last bit in fewer.
_OVERSAMPLING = 5  # odd, so that each group of samples has a middle one
_MOST_TERMS = 2**20  # that are held in memory at once

_ACROSS = np.linspace(0, 1, 361)
_FAINTEST = 1e-5  # A tabulated peak ends where it has fallen to this share of its height.
_TAIL = np.array([14, 16, 20, 24, 32, 40, 48, 64, 96, 128, 192, 256, 512, 2048])
_ABOUT_A_PEAK = np.concatenate([-_TAIL, np.arange(-12.0, 13), _TAIL])  # in steps of its lattice


class Mixture(NamedTuple):
    """Each source's marginal is Σ_c weight_c · t((x − offset_c) / scale_c; freedom_c) / scale_c.

    Here x is in degrees from the reported estimate, and so is all that the methods take and give.
    """

    weights: Floats  # components; they sum to 1
    offsets: Floats  # components × sources, within ±180°
    scales: Floats  # components × sources, above zero
    freedom: Floats  # components

    @staticmethod
    def single(scales: Floats, freedom: float) -> Mixture:
        """Return one component, centred on the estimates."""
        return Mixture(np.ones(1), np.zeros((1, len(scales))), scales[None], np.full(1, freedom))

    def of_sources(self, sources: Any) -> Mixture:
        """Return the mixture of these sources, in this order."""
        return self._replace(offsets=self.offsets[:, sources], scales=self.scales[:, sources])

    def without(self, is_dropped: Any) -> Mixture:
        """Return the mixture given that some components, marked for each source, do not hold.

        All sources share the weights. So each of those takes the mean and variance of the rest.
        """
        shares = self.weights[:, None] * ~is_dropped
        shares /= shares.sum(axis=0)
        means = (shares * self.offsets).sum(axis=0)
        sds = np.sqrt((shares * ((self.offsets - means) ** 2 + self.scales**2)).sum(axis=0))
        offsets = np.where(is_dropped, means, self.offsets)
        return self._replace(offsets=offsets, scales=np.where(is_dropped, sds, self.scales))

    def density(self, source: int, at: Floats, wraps: bool = False) -> Floats:
        """Return one source's density per degree. With ``wraps``, angles go round a circle."""
        scales, flat = self.scales[:, source], at.ravel()
        heights = self.weights * _height(self.freedom) / scales
        values, length = np.empty(flat.shape), _MOST_TERMS // len(scales) + 1
        for start in range(0, len(flat), length):
            gaps = flat[start : start + length, None] - self.offsets[:, source]
            if wraps:
                gaps = nearest_turn(gaps, 0)
            values[start : start + length] = _falloff(gaps / scales, self.freedom) @ heights
        return values.reshape(at.shape)

    def quantiles(self, levels: Floats) -> Floats:
        """Return each source's quantiles, as levels × sources. For many, see `even_quantiles`."""
        standard = stdtrit(self.freedom, levels[:, None, None])
        own = self.offsets.T + self.scales.T * standard  # levels × sources × components
        if len(self.weights) == 1:
            return own[..., 0]
        level, source = np.indices(own.shape[:2]).reshape(2, -1)
        roots = self._solve(levels[level], source, own.reshape(-1, len(self.weights)))
        return roots.reshape(own.shape[:2])

    def even_quantiles(self, count: int) -> Floats:
        """Return the quantiles at (i + ½) / count, as count × sources, at the cost of a sort.

        Each component takes its share of a stratified sample. With one, the result is exact.
        With a thousand, the levels are off by a few times 1 / count.
        """
        levels = (np.arange(count * _OVERSAMPLING) + 0.5) / (count * _OVERSAMPLING)
        ends = np.cumsum(self.weights)
        component = np.searchsorted(ends[:-1], levels)
        within = 1 - (ends[component] - levels) / self.weights[component]
        standard = stdtrit(self.freedom[component], within.clip(1e-12, 1 - 1e-12))
        sample = self.offsets[component] + self.scales[component] * standard[:, None]
        return np.sort(sample, axis=0)[_OVERSAMPLING // 2 :: _OVERSAMPLING]

    def _solve(self, levels: Floats, sources: Any, own: Floats) -> Floats:
        """Find quantiles by Newton's method, and bisect where that strays or is slow.

        ``own`` has a row for each, of the components' own quantiles, which enclose it.
        """
        low, high = own.min(axis=1), own.max(axis=1)
        order = own.argsort(axis=1)
        passed = (np.cumsum(self.weights[order], axis=1)[:, :-1] < levels[:, None]).sum(axis=1)
        rows = np.arange(len(own))
        roots, last_step = own[rows, order[rows, passed]], high - low
        offsets, scales = self.offsets.T[sources], self.scales.T[sources]
        heights = self.weights * _height(self.freedom) / scales
        tolerance = _TOLERANCE * np.minimum(levels, 1 - levels)
        for _ in range(_MOST_STEPS):
            z = (roots[:, None] - offsets) / scales
            excess = stdtr(self.freedom, z) @ self.weights - levels
            low, high = np.where(excess < 0, roots, low), np.where(excess < 0, high, roots)
            middle = (low + high) / 2
            is_open = (np.abs(excess) > tolerance) & (low < middle) & (middle < high)
            if not is_open.any():
                break
            slope = np.vecdot(_falloff(z, self.freedom), heights)
            newton = roots - excess / np.maximum(slope, 1e-300)
            is_good = (low < newton) & (newton < high) & (np.abs(newton - roots) < last_step / 2)
            moved = np.where(is_open, np.where(is_good, newton, middle), roots)
            roots, last_step = moved, np.abs(moved - roots)
        return roots


def density_spectrum(sector: Sector, directions: Floats, mixture: Mixture) -> Spectrum:
    """Tabulate the sources' summed density across a sector, finely enough to show every peak.

    A *peak* is one component of one source. Each is worked out only at the angles near it.
    """
    (low, high), freedom = sector, mixture.freedom[:, None]
    reaches = mixture.scales * np.sqrt(freedom * np.expm1(-2 * np.log(_FAINTEST) / (freedom + 1)))
    heights = mixture.weights[:, None] * _height(freedom) / mixture.scales
    centres, freedom = directions + mixture.offsets, freedom.repeat(len(directions), axis=1)
    peaks = np.array([centres, reaches, mixture.scales, heights, freedom]).reshape(5, -1)
    if is_whole_turn(sector):
        peaks = _round_the_seam(peaks, sector)
    centres, reaches, scales, heights, freedom = peaks

    near = _angles_near(centres, scales)
    angles = np.unique(np.append(low + (high - low) * _ACROSS, near[(low < near) & (near < high)]))
    first = angles.searchsorted(centres - reaches)
    counts = angles.searchsorted(centres + reaches) - first
    index = np.arange(counts.sum()) + (first + counts - counts.cumsum()).repeat(counts)
    z = (angles[index] - centres.repeat(counts)) / scales.repeat(counts)
    terms = heights.repeat(counts) * _falloff(z, freedom.repeat(counts))
    return Spectrum(angles, np.bincount(index, terms, len(angles)).astype(float), "density")


def _round_the_seam(peaks: Floats, sector: Sector) -> Floats:
    """Bring the peaks into a whole turn, and copy those that cross an end to the other end."""
    (low, high), (centres, reaches) = sector, peaks[:2]
    centres[:] = nearest_turn(centres, (low + high) / 2)
    reaches[:] = np.minimum(reaches, 180)
    raised, lowered = peaks[:, centres - reaches < low], peaks[:, centres + reaches > high]
    raised[0] += 360
    lowered[0] -= 360
    return np.concatenate([peaks, raised, lowered], axis=1)


def _angles_near(centres: Floats, scales: Floats) -> Floats:
    """Return angles about each peak, a half to a quarter of its scale apart near its top.

    They lie on lattices whose steps are powers of two, so peaks that overlap share them.
    """
    steps = np.exp2(np.floor(np.log2(scales)) - 1)
    places = np.unique(2 * np.round(centres / (2 * steps)) + 1j * steps)  # each pair once
    return ((places.real[:, None] + _ABOUT_A_PEAK) * places.imag[:, None]).ravel()


def _height(freedom: Floats) -> Floats:
    """Return Student's t density at zero."""
    return np.exp(-betaln(freedom / 2, 0.5)) / np.sqrt(freedom)


def _falloff(z: Floats, freedom: Floats) -> Floats:
    """Return Student's t density as a share of that at zero."""
    return np.exp(-0.5 * (freedom + 1) * np.log(1 + z * z / freedom))
