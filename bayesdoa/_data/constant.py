"""Whether a constant in the samples is the receiver's DC offset, or part of a signal."""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from scipy.special import betaincc, fdtrc

from bayesdoa._arrays.angles import WHOLE_TURN, Complexes
from bayesdoa._arrays.base import Array, shape_of
from bayesdoa._arrays.peaks import energy
from bayesdoa._arrays.scan import scan
from bayesdoa._arrays.sectors import limits
from bayesdoa._data.eigen import DYNAMIC_RANGE, NOISE_FLOOR, Eigen
from bayesdoa._data.moments import Moments
from bayesdoa._util.errors import InputError
from bayesdoa._util.findings import Finding

DC = Literal["auto", "keep", "remove"]

_FALSE_ALARM = 1e-5
_LEAST_SNAPSHOTS = 12  # With fewer, a slow signal cannot be told from a constant.
_DOMINANT = 20.0  # a power ratio: 13 dB

_LEVEL = "({level_db:+.0f} dB against the rest)"
_TEMPLATES = {
    "mean-removed": f"each channel's mean {_LEVEL} was removed, as asked",
    "constant-data": "the data is constant, and was taken as still sources, not as DC",
    "signal-mean": "the signals have a mean, which was kept as theirs, not as DC",
    "still-source": f"a constant {_LEVEL} was taken as a still source, not as DC",
    "dc-offset": f"a constant {_LEVEL} was removed as DC offset; if it is a source, keep it",
}


class Verdict(NamedTuple):
    """What to do with the mean, and the record of that choice if the mean is significant."""

    remove: bool
    finding: Finding | None = None


def check_dc(dc: object) -> None:
    """Refuse an unknown choice."""
    if dc not in get_args(DC):
        raise InputError(f'dc must be "auto", "keep" or "remove", not {dc!r}.')


def may_have_mean(moments: Moments, eigen: Eigen) -> Any:
    """Tell whether the mean is too large for chance (Hotelling's test), or hard to judge."""
    sensors, length = eigen.values.shape[-1], eigen.snapshots
    if length <= 2 * sensors:
        return True
    seen = np.abs(np.vecdot(eigen.vectors.mT, moments.mean[..., None, :])) ** 2
    size = (seen / np.maximum(eigen.values, NOISE_FLOOR)).sum(axis=-1) / moments.scale
    return betaincc(sensors, length - sensors, np.minimum(size, 1)) < 1e-3


def judge_constant(moments: Moments, array: Array, response: Complexes | None, dc: DC) -> Verdict:
    """Decide on the mean of each channel. ``response`` is a calibration's matrix."""
    length, mean = int(moments.counts.sum()), moments.mean / math.sqrt(moments.scale)
    share = float(energy(mean)) / len(mean)
    if dc == "remove" and share > 1 - NOISE_FLOOR:
        raise InputError("The data is constant, so removing DC would leave nothing. Keep it.")
    level_db = 10 * math.log10(max(share, 1e-30) / max(1 - share, 1e-30))

    def finding(kind: str) -> Finding:
        return Finding(kind, "dc", _TEMPLATES[kind], {"level_db": level_db})

    if dc == "remove":
        return Verdict(True, finding("mean-removed"))
    if length < _LEAST_SNAPSHOTS:
        return Verdict(False)

    if share > 1 - NOISE_FLOOR:
        return Verdict(False, finding("constant-data"))
    varying = moments.covariance / moments.scale - np.outer(mean, mean.conj())
    eigen = Eigen.of(varying / (1 - share), length - 1)
    rank, noise = eigen.rank, eigen.noise(eigen.rank)[0]
    seen = np.abs(eigen.vectors.conj().T @ mean) ** 2 / (1 - share)
    # The signals' eigenvectors are uncertain too, which lets a mean along them leak outside.
    along = float(seen[:rank] @ (1 / eigen.values[:rank]))
    outside = seen[rank:].sum()
    independent = length / _slowness(moments, eigen, noise * (1 - share))
    chance = noise * (1 + along) / independent
    # Where the noise is slow, its level at zero frequency is known only from the stretches.
    known_from = (len(mean) - rank) * (
        len(moments.counts) if independent < 0.7 * length else length
    )

    def is_rare(statistic: float, dimensions: int) -> bool:
        return bool(fdtrc(2 * dimensions, 2 * known_from, statistic / dimensions) < _FALSE_ALARM)

    if outside < DYNAMIC_RANGE * seen.sum() or not is_rare(outside / chance, len(mean) - rank):
        if rank and is_rare(along * independent, rank) and along > 0.1:
            return Verdict(False, finding("signal-mean"))
        return Verdict(False)

    known = eigen.vectors[:, : rank if rank <= len(mean) - 3 else 0]
    alone = not rank and share > _DOMINANT * (1 - share)
    if alone or _is_waves(mean, known, array, response):
        return Verdict(False, finding("still-source"))
    return Verdict(True, finding("dc-offset"))


def _slowness(moments: Moments, eigen: Eigen, noise: float) -> float:
    """Return how much more the stretches' means scatter than independent noise's would."""
    counts, outside = moments.counts[:, None], eigen.vectors[:, eigen.rank :].conj()
    deviations = (moments.sums - counts * moments.mean) @ outside / np.sqrt(counts * moments.scale)
    return max(float(np.mean(np.abs(deviations) ** 2)) / noise, 1.0)


def _is_waves(mean: Complexes, known: Complexes, array: Array, response: Complexes | None) -> bool:
    """Tell whether a few plane waves explain the mean better than chance would.

    An offset that is the same on every channel looks like a wave from broadside, so a mean that
    needs such a wave is not taken for waves.
    """
    n = array.sensors
    ends = limits(array, shape_of(array).field_of_view)
    steering = scan(array, WHOLE_TURN if math.isinf(ends[0]) else ends, per_beam=30).steering
    steering = steering if response is None else response @ steering
    vectors = np.column_stack([np.ones(n), steering])
    sizes = energy(vectors)
    vectors, rest = (part - known @ (known.conj().T @ part) for part in (vectors, mean))
    whole, free = float(energy(rest)), n - known.shape[1]
    for waves in range(1, min(free // 3, 8) + 1):
        gains = np.abs(rest.conj() @ vectors) ** 2 / (energy(vectors) + 1e-6 * sizes)
        best = int(gains.argmax())
        if gains[0] > 0.9 * gains[best]:
            return False
        unit = vectors[:, best] / np.linalg.norm(vectors[:, best])
        rest, vectors = (
            rest - unit * (unit.conj() @ rest),
            vectors - np.outer(unit, unit.conj() @ vectors),
        )
        # A random vector has about 2N independent chances with each wave.
        tries = math.comb(2 * n, waves) * math.comb(free - 1, waves - 1)
        if tries * (float(energy(rest)) / whole) ** (free - 1.5 * waves) < 0.05:
            return True
    return False
