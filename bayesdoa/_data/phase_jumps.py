"""A channel whose phase jumps between packets, as when its oscillator locks anew for each.

The model for channel k is yₖ(t) = exp(jφ(t)) wᴴx(t) + noise, where x holds the principal
components of the other channels and φ is piecewise constant. Such a channel is poorly predicted
by any fixed combination of the others, but its modulus is predicted well. Multipath, hopping and
motion change the moduli too, and change all the channels, so they do not fit this model.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Complexes, Floats
from bayesdoa._arrays.base import Array
from bayesdoa._arrays.peaks import energy
from bayesdoa._data.eigen import NOISE_FLOOR, Eigen
from bayesdoa._data.moments import Stream
from bayesdoa._data.phase_path import best_path
from bayesdoa._data.wavefronts import manifold, subspace_misfit
from bayesdoa._util.findings import Finding
from bayesdoa._util.notices import Notice

_LEAST_SNAPSHOTS = 24
_STANDS_OUT = 1.8  # a suspect's prediction error, over that of the median channel
_LEAST_ERROR = 0.02  # of a suspect's power; reversing one snapshot in 200 leaves this much
_UNCORRELATED = 0.8  # On three sensors, a channel with this share of error is a suspect too.
_GAIN = 1.8  # the factor by which free phases must lower the prediction error
_DECISIVE = 30.0  # the factor from which jumps are accepted even amid multipath
_EXCESS = 0.15  # the share of a suspect's excess error that free phases may leave
_QUIETER = 3.0  # the most by which a suspect's noise may be under that of the other channels
_UNPREDICTED = 0.7  # the least share of the jumps' power that least squares must have missed
_LEAST_AFFECTED = 4  # snapshots that carry the prediction error, by Kish's effective sample size
_PEAKED = 3.0  # the kurtosis of errors that are too uneven for Gaussian noise, which has 2
_PERSISTENT = 4.0  # standard deviations of the correlation between successive errors
_LEAST_JUMP = np.pi / 4  # radians from the mean phase
_SCATTERED = 0.7  # the most that exp(jφ) may average to, if the error fell by less than _GAIN²
_FREE_PHASES = 64  # the grid that stands for arbitrary phases
_MOST_TESTED, _MOST_REPAIRED = 4096, 2**16  # snapshots
_FITS = 0.2  # N times a misfit that counts as a plane wave; a wrong quarter turn gives about 2
_CLEAR = 4.0  # a ratio of misfits to the manifold that settles the channel's true phase


class Jumps(NamedTuple):
    """The channels whose phases jump, and the repair if one was made."""

    warnings: list[Notice]
    findings: list[Finding]
    repaired: Stream | None = None


class _Regression(NamedTuple):
    """A fit of the model to one channel."""

    channel: int
    weights: Complexes  # on all the channels, with 0 for this one
    noise: float  # the variance of the residual
    rank: int  # the number of principal components


def may_jump(eigen: Eigen) -> Any:
    """Tell whether any channel is a suspect, in a recording or in each along a first axis."""
    return _suspects(eigen)[0].any(axis=-1)


def find_jumps(
    stream: Stream, eigen: Eigen, array: Array, response: Complexes | None, may_repair: bool
) -> Jumps | None:
    """Find the channels whose phases jump. A single one is repaired if the recording is short."""
    is_suspect, errors = _suspects(eigen)
    if not is_suspect.any():
        return None
    unit, found = stream.moments.scale**0.5, []
    y = stream.moments.excerpt[:, :: -(-stream.moments.excerpt.shape[1] // _MOST_TESTED)] / unit
    precision = (eigen.vectors / np.maximum(eigen.values, NOISE_FLOOR)) @ eigen.vectors.conj().T
    for channel in np.argsort(-errors * is_suspect)[: is_suspect.sum()].tolist():
        error = errors[channel] * (precision[channel] @ y)
        if _is_structured(y, channel, error) and (fit := _regression(y, channel)) is not None:
            found.append(fit)
        elif len(y) > 3:  # The largest errors come first, so the other suspects are innocent too.
            break
    if not found:
        return None
    channels = sorted(fit.channel for fit in found)
    if not may_repair or len(found) > 1 or stream.length > _MOST_REPAIRED:
        return Jumps([_warning(channels, "That can add false sources.")], [])

    y = (
        stream.samples
        if stream.samples is not None
        else np.hstack([*map(np.array, stream.blocks())])
    )
    turns, states = _packet_phases(y / unit, fit := found[0])
    y = y.astype(complex)
    y[fit.channel] *= turns.conj()
    candidates = np.exp(2j * np.pi * np.arange(states) / states)
    misfits = _misfits(y / unit, fit, candidates, manifold(array, response))
    best, second = sorted(misfits)[:2]
    if states < _FREE_PHASES and second < _FITS / len(y):
        doubt = "Sources that take turns would look the same, so the samples were not changed."
        return Jumps([_warning(channels, doubt)], [])
    y[fit.channel] *= candidates[np.argmin(misfits)]
    # With arbitrary phases, the channel says nothing of its own about direction.
    is_clear = states < _FREE_PHASES and second > _CLEAR * best
    template = "the phase of channel {channel} jumps between packets, and was realigned"
    finding = Finding("phase-jumps", "phase", template, {"channel": fit.channel})
    doubt = "The packets were realigned, but the channel's true phase is a guess."
    return Jumps([] if is_clear else [_warning(channels, doubt)], [finding], Stream.of(y))


def _warning(channels: list[int], effect: str) -> Notice:
    return Notice(
        "phase-jumps",
        f"The phase of channel {', '.join(map(str, channels))} jumps or drifts against the other "
        f"channels. {effect} Lock the receivers to one oscillator, correct each packet's phase, "
        "or leave the channel out with --channels.",
    )


def _suspects(eigen: Eigen) -> tuple[Any, Floats]:
    """Mark the channels that the others predict poorly, and return each error, 1 / (R⁻¹)ₖₖ."""
    n, shares = eigen.values.shape[-1], np.abs(eigen.vectors) ** 2
    errors = 1 / (shares / np.maximum(eigen.values, NOISE_FLOOR)[..., None, :]).sum(axis=-1)
    if n < 3 or eigen.snapshots < max(_LEAST_SNAPSHOTS, 3 * n):
        return np.zeros(errors.shape, bool), errors
    typical = np.sort(errors)[..., (n - 1) // 2, None]
    powers = (shares * eigen.values[..., None, :]).sum(axis=-1)
    is_suspect = errors > np.maximum(_STANDS_OUT * typical, _LEAST_ERROR * powers)
    if n == 3:
        has_signal = eigen.values[..., :1] > _STANDS_OUT * eigen.values[..., -1:]
        is_suspect |= has_signal & (errors > _UNCORRELATED * powers)
    return is_suspect, errors


def _is_structured(y: Complexes, channel: int, error: Complexes) -> bool:
    """Tell cheaply whether a channel's prediction error could be more than amplified noise.

    Long packets make successive errors alike, relative to the other channels. Short ones leave
    most of the channel's power as error, or else a few large errors.
    """
    squares = error.real**2 + error.imag**2
    total, fourth = squares.sum(), squares @ squares
    if total**2 <= _LEAST_AFFECTED * fourth:  # a few impulses
        return False
    own = y[channel]
    if total > _UNPREDICTED * np.vdot(own, own).real or len(own) * fourth > _PEAKED * total**2:
        return True
    others = np.vecdot(y.T[1:], y.T[:-1]) - own[1:].conj() * own[:-1]
    return _persistence(error[1:] * error[:-1].conj() * others) > _PERSISTENT / 2


def _regression(y: Complexes, channel: int) -> _Regression | None:
    """Fit the model to one channel. Return None unless it explains why that channel stands out."""
    (n, length), own, rest = y.shape, y[channel], np.delete(y, channel, axis=0)
    others = Eigen.of(rest @ rest.conj().T / length, length)
    values = np.maximum(others.values, NOISE_FLOOR)
    white = (others.vectors / np.sqrt(values)).conj().T
    x = white @ rest
    error = own - (x.conj() @ own / length) @ x
    before = float(energy(error)) / (length - n + 1)
    # Two sources fill two channels, so on three sensors the eigenvalues cannot show the second.
    for rank in (1, 2) if n == 3 else filter(None, [others.rank]):
        if (fit := _fit_phases(own, x[:rank], error, before)) is None:
            continue
        weights, turns, noise = fit
        if rank < n - 1:
            # The channel's own noise, and that which the prediction carries from the others
            expected = values[rank:].mean() * (1 + np.abs(weights) ** 2 @ (1 / values[:rank]))
            is_explained = (
                before > _GAIN * max(noise, expected)
                and noise - expected < _EXCESS * (before - expected)
                and noise > expected / _QUIETER  # Otherwise the others' phases are unsteady too.
            )
        else:
            # One source at a time, from changing directions, gives all channels the same modulus.
            gaps = 2 * np.mean((np.abs(rest) - np.abs(own)) ** 2, axis=1)
            is_explained = before > _GAIN**3 * noise and gaps.min() > _GAIN * noise
        if is_explained and _are_jumps(np.abs(weights @ x[:rank]) ** 2, turns, before, noise):
            return _Regression(channel, np.insert(weights @ white[:rank], channel, 0), noise, rank)
    return None


def _fit_phases(
    own: Complexes, x: Complexes, error: Complexes, before: float
) -> tuple[Complexes, Complexes, float] | None:
    """Return w, exp(jφ) and the noise variance, or None if free phases do not explain the error.

    ``x`` is white. ``error`` is the residual of least squares, and ``before`` is its variance.
    """
    rank, length = x.shape
    # Within a packet, error × x̄ points along w, so its products at lag 1 give w without φ.
    products = error * x.conj()
    signs = products / np.sqrt(energy(products) + 1e-300)
    lagged = signs[:, 1:] @ signs[:, :-1].conj().T
    is_persistent = lagged.trace().real > _PERSISTENT * (length / (2 * rank)) ** 0.5
    if not is_persistent and np.ptp(np.abs(own)) < 1e-6:
        return None  # The modulus of phase-only or one-bit data is no evidence.
    start = lagged + lagged.conj().T if is_persistent else (x.conj() * np.abs(own) ** 2) @ x.T
    weights = np.linalg.eigh(start)[1][:, -1]
    for _ in range(1 if rank == 1 else 6):  # Gerchberg-Saxton phase retrieval
        weights = x.conj() @ (np.abs(own) * np.exp(1j * np.angle(weights @ x))) / length
    noise = 2 * float(np.mean((np.abs(own) - np.abs(weights @ x)) ** 2)) + NOISE_FLOOR
    if before < (1 if is_persistent else _GAIN) * noise:
        return None
    for _ in range(2):
        turns = best_path(own, weights @ x, noise, _FREE_PHASES)
        weights = x.conj() @ (own * turns.conj()) / length
        freedom = length - rank - np.count_nonzero(np.diff(turns)) / 2
        noise = float(energy(own - turns * (weights @ x))) / freedom + NOISE_FLOOR
    # What a jump leaves is noise. What multipath leaves is a gain that lasts through each packet.
    gains = (own - turns * (predicted := weights @ x)) * predicted.conj()
    if before < _DECISIVE * noise and _persistence(gains[1:] * gains[:-1].conj()) > _PERSISTENT:
        return None
    return weights, turns, noise


def _persistence(products: Complexes) -> float:
    """Return the z-score for products at lag 1 to have phases near 0 (the Rayleigh V test)."""
    return float(np.cos(np.angle(products)).sum() / (len(products) / 2) ** 0.5)


def _are_jumps(power: Floats, turns: Complexes, before: float, noise: float) -> bool:
    """Tell whether the phases are far apart, and are what least squares failed to predict.

    ``power`` is that of the prediction, and the phases lowered its error from ``before`` to
    ``noise``. When a source moves, the other channels reveal most of a channel's phase, so the
    phases remove little of that error.
    """
    mean = power @ turns / power.sum()
    if before < _GAIN**2 * noise and abs(mean) > _SCATTERED:
        return False  # Multipath can do so much to one channel by chance.
    has_jumped = np.abs(np.angle(turns * mean.conj())) > _LEAST_JUMP
    is_unpredicted = before - noise > _UNPREDICTED * power.mean() * (1 - abs(mean) ** 2)
    return bool(is_unpredicted and power @ has_jumped > _LEAST_ERROR / 4 * power.sum())


def _packet_phases(y: Complexes, fit: _Regression) -> tuple[Complexes, int]:
    """Return exp(jφ) for each snapshot, and the fewest evenly spaced phases that serve."""
    own, predicted = y[fit.channel], fit.weights @ y
    for states in (2, 4):
        # Raising to this power removes the jumps, and leaves the phase of their grid.
        products = own * predicted.conj()
        grid = np.angle(np.abs(products) @ np.exp(1j * states * np.angle(products))) / states
        aligned = predicted * np.exp(1j * grid)
        turns = best_path(own, aligned, fit.noise, states)
        if np.mean(np.abs(own - turns * aligned) ** 2) < 1.3 * fit.noise:
            return turns, states
    return best_path(own, predicted, fit.noise, _FREE_PHASES), _FREE_PHASES


def _misfits(y: Complexes, fit: _Regression, turns: Complexes, steering: Complexes) -> list[float]:
    """Return the signal subspace's misfit to plane waves, for each turn of a realigned channel."""
    signals = Eigen.of(y @ y.conj().T, y.shape[1]).vectors[:, : fit.rank]
    is_own = (np.arange(len(y)) == fit.channel)[:, None]
    return [subspace_misfit(signals * np.where(is_own, turn, 1), steering) for turn in turns]
