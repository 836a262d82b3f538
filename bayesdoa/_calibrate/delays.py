"""Each channel's gain and delay, from wideband recordings of one source at known directions."""

from __future__ import annotations

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import steering_across
from bayesdoa._arrays.metres import InMetres
from bayesdoa._estimate.bands import Selection, bins_of
from bayesdoa._results.calibration import Calibration
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice

_LAGS = 16  # that are tried within one over the bandwidth
_LEAST_AGREEMENT, _GOOD_AGREEMENT = 0.5, 0.85  # of the bins' phases with a gain and a delay


def measure_delays(recordings: list[Selection], directions: Floats | None) -> Calibration:
    """``directions`` has each one's azimuth and elevation, unless a splitter fed the channels."""
    array = recordings[0].array
    assert isinstance(array, InMetres)
    hertz, phases, powers = [], [], []
    for index, chosen in enumerate(recordings):
        bins = bins_of(chosen, "onsets")
        values, vectors = np.linalg.eigh(bins.products())
        heard = vectors[..., -1]
        if directions is not None:
            ideal = steering_across(chosen.array, np.deg2rad(directions[[index]]), bins.scales)[0]
            heard = heard * ideal[..., 0].conj()
        # A bin counts by how far one wave stands out in it.
        weights = (values[:, -1] - values[:, -2])[:, None]
        phases.append(weights * np.exp(1j * np.angle(heard * heard[:, :1].conj())))
        plain = bins_of(chosen, "plain")
        powers.append(plain.shares @ plain.products().diagonal(0, 1, 2).real)
        hertz.append(bins.scales * bins.frequency)
    frequencies, turns = np.concatenate(hertz), np.concatenate(phases)

    delays = _best_delays(frequencies, turns)
    means = (turns * np.exp(2j * np.pi * np.outer(frequencies, delays))).sum(axis=0)
    agreement = np.abs(means) / (np.abs(turns).sum(axis=0) + 1e-300)
    worst, warnings = int(agreement.argmin()), []
    if agreement[worst] < _LEAST_AGREEMENT:
        raise InputError(
            f"No gain and delay explain channel {worst} against channel 0. Check that both hear "
            "the source, that it is alone and above the noise, and that the angles are right."
        )
    if agreement[worst] < _GOOD_AGREEMENT:
        scatter = np.degrees(np.arccos(agreement[worst]))
        text = (
            f"Channel {worst}'s phases scatter by about {scatter:.0f}° over the band. Record a "
            "stronger source, with fewer echoes."
        )
        warnings.append(Notice("weak-calibration", text))
    levels = np.sum(powers, axis=0)
    gains = np.sqrt(levels / levels.mean()) * means / np.abs(means)
    return Calibration(array, gains, delays=delays, warnings=warnings)


def _best_delays(frequencies: Floats, turns: np.ndarray) -> Floats:
    """Return each column's delay: on a grid as wide as the bins' spacing allows, then finely."""
    spacing, step = np.median(np.diff(np.unique(frequencies))), 1 / np.ptp(frequencies) / _LAGS
    delays, reach = np.zeros(turns.shape[1]), min(0.5 / spacing, 2000 * step)
    for lags in (np.arange(-reach, reach, step), np.linspace(-step, step, 201)):
        left = turns * np.exp(2j * np.pi * np.outer(frequencies, delays))
        delays += lags[
            np.abs(np.exp(2j * np.pi * np.outer(lags, frequencies)) @ left).argmax(axis=0)
        ]
    return delays - delays[0]
