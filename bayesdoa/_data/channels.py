"""Signs that a channel is at fault.

Healthy data can look faulty: coherent sources put nulls on sensors, coupling makes powers
uneven, and noise-free channels are copies of each other. So a cheap screen finds suspects, and
a suspect is reported only if a second test rules those causes out.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa._data.observations import Observations
from bayesdoa._util.notices import Notice

CLIPPING_VALUES = 2**17  # complex values; enough to measure a share of one in a thousand

_UNEQUAL = 20.0  # a power ratio to the median channel: 13 dB
_DEAD = 1e-4
_NOISELESS = 1e-8  # an eigenvalue ratio that rounding can explain

Matrix = NDArray[np.complex128]
Mask = NDArray[np.bool_]


def channel_warnings(data: Observations, response: Matrix | None) -> list[Notice]:
    """Name real data, and dead, unequal and duplicated channels. A known ``response`` is fine."""
    return [*_real_warnings(data), *_power_warnings(data, response), *_duplicate_warnings(data)]


def _real_warnings(data: Observations) -> list[Notice]:
    if (
        data.head is None
        or data.head.shape[1] < 2
        or (data.head.imag.any() and data.head.real.any())
    ):
        return []
    if np.all(data.head == data.head[:1]) or not data.head.any():
        return []  # A wave from broadside, without noise, can be real.
    return [
        Notice(
            "real-data",
            "The data is real, though it is stored as complex, so every source shows at both θ and "
            "−θ. Record I and Q, or make them with scipy.signal.hilbert(y.real).",
        )
    ]


def clipping_warnings(samples: NDArray[Any], channels: Sequence[int] | None = None) -> list[Notice]:
    """Report I or Q values that pile up at the extremes, whatever the converter's range."""
    samples = samples[:, :: 1 + samples.size // CLIPPING_VALUES]
    if not piles_up(samples := np.ascontiguousarray(samples, dtype=complex)):
        return []
    values = samples.view(float)
    # The phase reference of phase-only data is constant, and so sits at an extreme by design.
    moving = (
        np.ptp(values[:, ::2], axis=1) + np.ptp(values[:, 1::2], axis=1)
        > 1e-9 * np.abs(values).max()
    )
    if not moving.any():
        return []
    values = values * moving[:, None]
    rails = [rail for rail in (values.max(), values.min()) if _is_rail(values, rail)]
    if not rails:
        return []
    shares = np.isin(values, rails).mean(axis=1)
    clipped = np.flatnonzero(shares >= shares.max() / 10)
    names = clipped if channels is None else np.asarray(channels)[clipped]
    return [
        Notice(
            "clipping",
            f"There is clipping on channel {_listed(names)}: up to {shares.max():.1%} of the "
            "values are at full scale. That can bias directions and add false ones. Lower the "
            "gain.",
        )
    ]


def piles_up(samples: NDArray[np.complex128]) -> Any:
    """Tell whether an extreme value recurs, in a recording or in each along a first axis."""
    values = samples.reshape(*samples.shape[:-2], -1).view(float)
    highest, lowest = values.max(axis=-1, keepdims=True), values.min(axis=-1, keepdims=True)
    return ((values == highest) | (values == lowest)).sum(axis=-1) > 2


def _is_rail(values: NDArray[np.float64], extreme: float) -> bool:
    count = np.count_nonzero(values == extreme)
    if count < max(5, values.shape[1] / 2000) or extreme == 0:
        return False
    # A tone, a constellation or coarse quantisation repeats its extreme too, but it repeats the
    # levels next to the extreme about as often.
    _, counts = np.unique(values * np.sign(extreme), return_counts=True)
    return bool(len(counts) > 16 and count > 4 * counts[-9:-1].max())


def _power_warnings(data: Observations, response: Matrix | None) -> list[Notice]:
    power = data.covariance.diagonal().real
    if power.max() < _UNEQUAL * power.min():
        return []
    ratio = power / _typical(power)
    weak, strong = ratio < 1 / _UNEQUAL, ratio > _UNEQUAL
    if response is not None:
        corrected = power / (np.abs(response) ** 2).sum(axis=1)
        weak &= corrected < _typical(corrected) / _UNEQUAL
        strong &= corrected > _typical(corrected) * _UNEQUAL
    if not (weak | strong).any():
        return []
    faulty = _confirmed(data, weak, strong)
    dead = faulty & (ratio < _DEAD)
    warnings = []
    if dead.any():
        warnings.append(
            Notice(
                "dead-channel",
                f"The channel is dead at sensor {_listed(np.flatnonzero(dead))}. Repair it, or "
                "keep a run of neighbouring live ones with --channels.",
            )
        )
    if (unequal := np.flatnonzero(faulty & ~dead)).size:
        levels = _listed(f"{10 * np.log10(ratio[n]):+.0f} dB at sensor {n}" for n in unequal)
        warnings.append(
            Notice(
                "unequal-channels",
                f"The channel powers are strongly unequal: {levels}, against the median. Look for "
                "a dead antenna or cable, or measure the gains with `bayesdoa calibrate`.",
            )
        )
    return warnings


def _typical(power: NDArray[np.float64]) -> float:
    live = np.sort(power[power > 0])
    return float(live[len(live) // 2])


def _confirmed(data: Observations, weak: Mask, strong: Mask) -> Mask:
    """Return the suspects that interference between wavefronts cannot explain."""
    suspect, power = weak | strong, data.covariance.diagonal().real
    # Two steady waves can put a null on every third sensor, and leave the rest level.
    few = suspect.sum() <= max(len(power) // (4 if data.snapshots >= 10 else 8), len(power) >= 4)
    if few and _is_even_field(data.covariance, ~suspect):
        return suspect
    rest = np.linalg.eigvalsh(data.covariance[np.ix_(~suspect, ~suspect)])
    diffuse = rest[:-1].sum() / len(rest)  # a sensor's power outside the strongest wavefront
    one_wavefront = diffuse < _NOISELESS * rest[-1]
    # Simulated waves can cancel exactly only at sensor 0, where every phase is zero.
    faulty = power == 0
    faulty[0] &= not one_wavefront
    if data.snapshots >= 10 and not one_wavefront:
        # A null cancels one wavefront. It spares the other sources and the noise.
        faulty |= weak & (power < diffuse / 10)
    if data.snapshots >= len(power) + 10:
        faulty |= suspect & _noise_is_unequal(data.covariance, suspect)
    return faulty


def _is_even_field(covariance: Matrix, healthy: Mask) -> bool:
    """Say whether the healthy sensors show no standing wave."""
    power = covariance.diagonal().real[healthy]
    if power.max() > 2 * power.min():
        return False
    if len(healthy) > 5:
        return True
    # A standing wave can be level on so few sensors, but its phase jumps across the null.
    rows, columns = np.nonzero(np.triu(np.outer(healthy, healthy), 1))
    if len(rows) == 3 and len(set(columns - rows)) == 3:
        return False
    lags, terms = columns - rows, covariance[rows, columns]
    gaps = np.abs(terms[:, None] - terms)[lags[:, None] == lags]
    return bool(gaps.max() < 0.7 * power.mean())


def _noise_is_unequal(covariance: Matrix, suspect: Mask) -> Mask:
    """Find channels whose own noise is out of line, as a wrong gain makes it and a null does not.

    A channel's noise is what the other channels cannot predict: 1 / (R⁻¹)ₙₙ.
    """
    power = covariance.diagonal().real
    live, unequal = power > 0, np.zeros_like(suspect)
    values, vectors = np.linalg.eigh(_coherence(covariance)[np.ix_(live, live)])
    if values[0] > _NOISELESS * values[-1]:
        noise = power[live] / (np.abs(vectors) ** 2 @ (1 / values))
        ratio = noise / _typical(noise[~suspect[live]])
        unequal[live] = np.maximum(ratio, 1 / ratio) > _UNEQUAL / 2
    return unequal


def _coherence(covariance: Matrix) -> Matrix:
    weight = np.maximum(covariance.diagonal().real, 1e-200) ** -0.5
    return weight[:, None] * covariance * weight


def _duplicate_warnings(data: Observations) -> list[Notice]:
    if data.snapshots < 3 or data.eigen.values[-1] > _NOISELESS:  # A copy leaves a zero eigenvalue.
        return []
    coherence = _coherence(data.covariance)
    same = np.abs(coherence) > 1 - 1e-11
    live = same.diagonal()
    if np.count_nonzero(same) == np.count_nonzero(live):
        return []
    original = same.argmax(axis=1)
    distinct = live & (original == np.arange(len(same)))
    if distinct.sum() < max(2, (len(same) + 1) // 2 + (len(same) > 4)):
        return []
    # Independent noise makes real channels differ. Without noise, a copy proves nothing.
    values = np.linalg.eigvalsh(coherence[np.ix_(distinct, distinct)])
    if values[-min(len(values), data.snapshots)] < _NOISELESS * values[-1]:
        return []
    copies = _listed(f"{n} repeats {original[n]}" for n in np.flatnonzero(live & ~distinct))
    return [
        Notice(
            "duplicate-channel",
            f"A channel is duplicated: sensor {copies}. Check the wiring and the list of files.",
        )
    ]


def _listed(items: Iterable[object]) -> str:
    names = [str(item) for item in items]
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
