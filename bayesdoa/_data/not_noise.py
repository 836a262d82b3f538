"""What samples show in time, when their covariance shows no source or fits poorly."""

import numpy as np
from numpy.fft import fft, ifft
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import gammainccinv

from bayesdoa._arrays.angles import Complexes
from bayesdoa._util.notices import Notice

_LEAST_SAMPLES = 64


def delay_warning(head: Complexes) -> list[Notice]:
    """Say if the channels hold one signal at different times, and by how many samples."""
    length = head.shape[1]
    if length < _LEAST_SAMPLES or not np.ptp(head[0]):
        return []
    y = head / np.abs(head).max()
    spectra = fft(y - y.mean(axis=1, keepdims=True), 2 << (length - 1).bit_length())
    strength = np.abs(ifft(spectra[1:] * spectra[0].conj())) ** 2
    lags = np.fft.fftfreq(strength.shape[1], 1 / strength.shape[1]).round().astype(int)
    strength, lags = strength[:, np.abs(lags) <= length // 2], lags[np.abs(lags) <= length // 2]
    # By chance the strength is exponential. Its level is measured, since the noise may be filtered.
    chance = np.median(strength, axis=1) / np.log(2) * (np.log(strength.size) + 14)
    peaks, at = strength.max(axis=1), lags[strength.argmax(axis=1)]
    found = peaks > chance
    late = found & (peaks > 20 * strength[:, 0])
    if not late.any():
        return []
    delays = [
        "0",
        *(str(lag * out) if seen else "?" for lag, seen, out in zip(at, found, late, strict=True)),
    ]
    return [
        Notice(
            "out-of-step",
            "The channels are out of step: they hold one signal with delays of "
            f"{', '.join(delays[:16])}{', …' * (len(delays) > 16)} samples. Synchronise the "
            "receivers, or shift each channel back by its delay.",
        )
    ]


def tone_warning(head: Complexes, explained: Complexes) -> list[Notice]:
    """Say if, apart from these orthonormal responses, the spectrum has a narrow signal."""
    n, length = head.shape
    if length < 4 * _LEAST_SAMPLES or not head.any() or explained.shape[1] >= n:
        return []
    y = head / np.abs(head).max()
    y = y - y.mean(axis=1, keepdims=True)
    least = 1e-6 * np.mean(np.abs(y) ** 2)  # A line this far under the rest may be rounding.
    y -= explained @ (explained.conj().T @ y)
    for size in (min(length, 2**14), 256)[: 1 + (length >= 2048)]:
        pieces = y[:, : length // size * size].reshape(n, -1, size)
        power = (np.abs(fft(pieces * np.hanning(size))) ** 2).mean(axis=(0, 1))
        around = np.median(sliding_window_view(np.pad(power, 16, "wrap"), 33), axis=1)
        ratio = power / np.maximum(around, least * size + 1e-20)
        # One channel may carry most of the noise, so no more than its own averaging is counted on.
        if ratio.max() > 1.5 * gammainccinv(pieces.shape[1], 1e-4 / size) / pieces.shape[1]:
            found = (
                "The sources found leave" if explained.size else "No source was found, but there is"
            )
            return [
                Notice(
                    "narrow-line",
                    f"{found} a narrow line at {np.fft.fftfreq(size)[ratio.argmax()]:+.4f} of the "
                    f"sample rate, {10 * np.log10(ratio.max()):.0f} dB above its surroundings. "
                    "Use scan, or choose that band. If it has no bearing, check that the channels "
                    "share one oscillator.",
                )
            ]
    return []
