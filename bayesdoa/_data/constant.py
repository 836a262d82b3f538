"""Whether a constant in the samples is the receiver's DC offset, or part of a signal."""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from scipy.special import betaincc, fdtrc

from bayesdoa._arrays.angles import Complexes, Floats
from bayesdoa._arrays.base import Array
from bayesdoa._arrays.peaks import energy
from bayesdoa._data.eigen import DYNAMIC_RANGE, NOISE_FLOOR, Eigen
from bayesdoa._data.moments import Moments
from bayesdoa._data.wavefronts import manifold, subspace_misfit
from bayesdoa._util.errors import InputError
from bayesdoa._util.findings import Finding
from bayesdoa._util.notices import Notice

DC = Literal["auto", "keep", "remove"]

_FALSE_ALARM = 1e-5
_LEAST_SNAPSHOTS = 12  # With fewer, a slow signal cannot be told from a constant.
_DOMINANT = 0.5  # A constant with this share of the power is never removed without a warning.
_FAR_ABOVE = 20.0  # a power ratio to the typical fluctuation: 13 dB
_WAVE_MISFIT = 0.1  # the share of a plane wave's power that an uncalibrated array may distort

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
    warning: Notice | None = None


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

    kept, removed = Verdict(False, finding("still-source")), Verdict(True, finding("dc-offset"))
    steering = manifold(array, response)
    known = eigen.vectors[:, : rank if rank <= len(mean) - 3 else 0]
    is_waves, has_broadside = _fit_waves(mean, known, steering)
    if (is_waves and not has_broadside) or _is_phase_differences(moments.excerpt):
        return kept
    if share <= _DOMINANT:
        return removed

    # An offset is unrelated to the signal that the receiver was tuned to. If no signal varies,
    # the constant is the only candidate for that signal.
    fluctuation = energy(moments.excerpt / math.sqrt(moments.scale) - mean[:, None])
    if not _has_varying_signal(varying, fluctuation, independent):
        is_one_wave = subspace_misfit(mean[:, None], steering) < _WAVE_MISFIT
        if is_one_wave and not _is_broadside(mean):
            return kept
        if energy(mean) > _FAR_ABOVE * np.median(fluctuation):
            # On two sensors, any constant is a plane wave through channels of unequal gain.
            is_plausible = is_waves or is_one_wave or len(mean) == 2
            return kept if is_plausible else kept._replace(warning=_doubt(share, False))
    return removed._replace(warning=_doubt(share, True))


def _has_varying_signal(varying: Complexes, fluctuation: Floats, independent: float) -> bool:
    """Tell whether the channels share a signal once their means are removed.

    The test is on the coherence matrix, so unequal noise or jitter in each channel is no signal.
    ``fluctuation`` is each snapshot's squared distance from the mean. Kish's effective sample
    size of those weights keeps a few outlying snapshots from counting as a signal.
    """
    weight = np.maximum(varying.diagonal().real, NOISE_FLOOR**2) ** -0.5
    carrying = fluctuation.mean() ** 2 / max(np.mean(fluctuation**2), 1e-300)
    snapshots = max(round(independent * carrying), 2)
    return Eigen.of(weight[:, None] * varying * weight, snapshots).faint_rank > 0


def _is_phase_differences(y: Complexes) -> bool:
    """Tell whether the values are unit phasors against a reference channel, which has no offset."""
    sizes = np.abs(y)
    tolerance = 1e-6 * sizes.max()
    return bool(np.ptp(sizes) < tolerance and np.abs(y - y[:, :1]).max(axis=1).min() < tolerance)


def _is_broadside(mean: Complexes) -> bool:
    """Tell whether the constant is about the same on every channel, as a common offset is."""
    return bool(abs(mean.sum()) ** 2 > (1 - _WAVE_MISFIT) * len(mean) * energy(mean))


def _doubt(share: float, is_removed: bool) -> Notice:
    choice = (
        'was removed as DC offset. If it is a still source, pass dc="keep" or --dc keep. If it is '
        'an offset, dc="remove" silences this warning.'
        if is_removed
        else "was kept as a source, but it does not match a plane wave. If it is the receiver's DC "
        'offset, pass dc="remove" or --dc remove. If it is a source, dc="keep" silences this '
        "warning."
    )
    return Notice("dominant-constant", f"A constant that holds {share:.0%} of the power {choice}")


def _slowness(moments: Moments, eigen: Eigen, noise: float) -> float:
    """Return how much more the stretches' means scatter than independent noise's would."""
    counts, outside = moments.counts[:, None], eigen.vectors[:, eigen.rank :].conj()
    deviations = (moments.sums - counts * moments.mean) @ outside / np.sqrt(counts * moments.scale)
    return max(float(np.mean(np.abs(deviations) ** 2)) / noise, 1.0)


def _fit_waves(mean: Complexes, known: Complexes, steering: Complexes) -> tuple[bool, bool]:
    """Tell whether a few plane waves explain the mean better than chance, by matching pursuit.

    Also tell whether one of them is from broadside, which is how an offset looks if it is the
    same on every channel. The wavefronts in ``known`` are projected out first.
    """
    n, has_broadside = len(mean), False
    vectors = np.column_stack([np.ones(n), steering])
    sizes = energy(vectors)
    vectors, rest = (part - known @ (known.conj().T @ part) for part in (vectors, mean))
    whole, free = float(energy(rest)), n - known.shape[1]
    for waves in range(1, min(free // 3, 8) + 1):
        gains = np.abs(rest.conj() @ vectors) ** 2 / (energy(vectors) + 1e-6 * sizes)
        best = int(gains.argmax())
        has_broadside |= bool(gains[0] > 0.9 * gains[best])
        unit = vectors[:, best] / max(float(np.linalg.norm(vectors[:, best])), 1e-150)
        rest, vectors = (
            rest - unit * (unit.conj() @ rest),
            vectors - np.outer(unit, unit.conj() @ vectors),
        )
        # A random vector has about 2N independent chances with each wave.
        tries = math.comb(2 * n, waves) * math.comb(free - 1, waves - 1)
        if tries * (float(energy(rest)) / whole) ** (free - 1.5 * waves) < 0.05:
            return True, has_broadside
    return False, has_broadside
