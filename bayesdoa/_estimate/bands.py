"""Frequency: from a capture or `Spectra` and a band, to narrowband samples or to wideband bins."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.metres import InMetres, for_sound
from bayesdoa._arrays.positions import diffuse_coherence, distances
from bayesdoa._data.bins import Bins, Weighting, good_channels, reduce
from bayesdoa._data.channels import clipping_warnings
from bayesdoa._data.fourier import band_stream
from bayesdoa._data.observations import Covariance
from bayesdoa._data.onsets import onsets_of
from bayesdoa._data.recording import Recording, in_memory
from bayesdoa._data.spectra import Spectra, checked_spectra
from bayesdoa._data.transform import Transform, transform_of
from bayesdoa._util.errors import InputError, finite_number, positive_number
from bayesdoa._util.findings import Finding
from bayesdoa._util.notices import Notice

Band = tuple[float, float]

_NARROW = 0.2  # radians: the most that a band's edge may change a phase across the array
_SOUND_WINDOW = 0.016  # seconds
_FASTEST_SOUND, _FASTEST_IN_AIR = 1e4, 400.0  # metres a second
_WIDEST_IN_AIR = 2.0  # metres. Few arrays of microphones are wider.


@dataclass(frozen=True)
class Selection:
    """The part of the data that is to be used, and the array at its frequency."""

    data: Any  # as `condition` takes or leaves it, or else a `Transform` of a wide band
    array: Array
    band: Band | None = None  # Hz, as the user counts it
    holds_dc: bool = True
    findings: tuple[Finding, ...] = ()
    warnings: list[Notice] = field(default_factory=list)
    has_onsets: bool = False  # They can be told from echoes, as in sound.
    is_read: bool = False  # The samples are a file's, and were checked for clipping as stored.


def with_rate(y: Any, sample_rate: float | None) -> Any:
    """Return samples that come with a rate as a `Recording`. Anything else passes as it is."""
    if sample_rate is None:
        return y
    rate = positive_number("The sample rate", sample_rate)
    if isinstance(y, Spectra | Covariance):
        raise InputError(f"A sample rate does not apply to {type(y).__name__}. Leave it out.")
    if not isinstance(y, Recording):
        return in_memory(y, rate)
    if y.sample_rate not in (None, rate):
        raise InputError(f"The recording has a sample rate of {y.sample_rate:g} Hz. Leave it out.")
    return replace(y, sample_rate=rate)


def is_whole(y: Any, band: Any) -> bool:
    """Tell whether the data is narrowband as it stands."""
    has_bins = isinstance(y, Recording) and (y._source.is_real or y._frequencies is not None)
    return band is None and not has_bins and not isinstance(y, Spectra)


def is_sound(array: Array) -> bool:
    """Tell by the speed of its waves whether this is an array of microphones."""
    return isinstance(array, InMetres) and array.speed < _FASTEST_SOUND


class Tuning(NamedTuple):
    """A checked band of samples in time, and the array that takes them."""

    array: Array
    band: Band
    centre: float  # Hz, that the band counts from

    @property
    def at_middle(self) -> Array:
        return _at(self.array, self.centre + sum(self.band) / 2)


def tuning(y: Any, array: Array, band: Any) -> Tuning:
    """Check a band against a recording, without reading its samples."""
    if not isinstance(y, Recording) or y.sample_rate is None:
        if isinstance(y, Covariance):
            raise InputError(
                "A covariance has no frequencies, so it has no band. Give the samples."
            )
        raise InputError(
            "A band is in Hz, so it needs the sample rate. Pass sample_rate=, or --sample-rate."
        )
    y._require_samples()
    if y.sensors != array.sensors:
        raise InputError(
            f"The recording has {y.sensors} channels, but the array has {array.sensors} "
            "sensors. Give sensors × samples."
        )
    array, rate, is_real = _with_metres(y, array), y.sample_rate, y._source.is_real
    centre = y.frequency or 0.0
    if isinstance(array, InMetres):
        centre = centre or (0.0 if is_real else array.frequency or 0.0)
        array = for_sound(array, centre + rate / 2)
        if not (centre or is_real):
            array.positions  # noqa: B018  It raises the error that asks for the frequency.
    held = 0 if is_real else -rate / 2, rate / 2
    return Tuning(array, checked_band(band, held, array, centre), centre)


def select(y: Any, array: Array, band: Any) -> Selection:
    """Take a band of the data. It stays narrowband if one wavelength serves all of it."""
    chosen = _select(y, array, band)
    return replace(chosen, warnings=chosen.warnings + _size_warnings(chosen.array))


def _size_warnings(array: Array) -> list[Notice]:
    if not (isinstance(array, InMetres) and array.speed < _FASTEST_IN_AIR):
        return []
    if (across := distances(array.metres).max()) < _WIDEST_IN_AIR:
        return []
    text = (
        f"The microphones are {across:.3g} m across, which is unusual. If their positions are in "
        "another unit, put it in the table's header, as in x (mm)."
    )
    return [Notice("unusual-size", text)]


def _select(y: Any, array: Array, band: Any) -> Selection:
    if is_whole(y, band):
        return Selection(y, array)
    if isinstance(y, Spectra):
        return _of_spectra(y, array, band)
    if isinstance(y, Recording) and y._frequencies is not None:
        return replace(_of_spectra(y._spectra(), _with_metres(y, array), band), warnings=y._notes())
    array, band, centre = tuned = tuning(y, array, band)
    (low, high), stream, rate, notes = band, y._unread_stream(), y.sample_rate, y._notes()
    if not y._source.is_real:
        notes += y._overdrive() or clipping_warnings(next(stream.blocks())[:, :4096], y._channels)
    if not _is_wide(array, high - low):
        samples = band_stream(stream, low / rate, high / rate)
        at = tuned.at_middle
        return Selection(samples, at, band, low <= 0 <= high, _findings(array, band), notes)
    assert isinstance(array, InMetres)
    crossing = distances(array.metres).max() / array.speed
    transform = transform_of(stream, rate, band, max(8 * crossing, _SOUND_WINDOW * is_sound(array)))
    transform = replace(transform, frequencies=centre + transform.frequencies)
    at = _at(array, centre + high)
    return Selection(transform, at, band, False, _findings(array, band), notes, is_sound(array))


def checked_band(band: Any, held: Band, array: Array, centre: float = 0.0) -> Band:
    """Check a band against what the data holds. The default is what the array can use."""
    if band is None:
        array = _in_metres(array)
        if centre:
            return held
        # From an array a tenth of a wavelength across, to a wavelength between neighbours.
        apart = distances(array.metres)
        high = min(array.speed / apart[apart > 0].min(), 0.95 * held[1])
        return float(round(min(0.1 * array.speed / apart.max(), high / 4))), float(round(high))
    if np.shape(band) != (2,):
        raise InputError(
            f"The band must be two frequencies in Hz, such as (500, 4000), not {band!r}."
        )
    low, high = (finite_number("Each end of the band", end) for end in band)
    if not held[0] <= low < high <= held[1]:
        origin = ", from its centre frequency" * (held[0] < 0)
        raise InputError(
            f"The band {low:g} to {high:g} Hz is not within the data, which holds {held[0]:g} to "
            f"{held[1]:g} Hz{origin}. Give the lower end first, and keep within that."
        )
    return low, high


def bins_of(chosen: Selection, weighting: Weighting, may_drop: bool = False) -> Bins:
    """Reduce a wide band. With ``may_drop``, a bad channel is left out."""
    array = chosen.array
    assert isinstance(array, InMetres) and array.frequency is not None
    transform, values = chosen.data.held(array.sensors)
    grams, counts = reduce(transform, weighting)
    live, channels = np.flatnonzero(counts), np.arange(array.sensors)
    snapshots = counts[live] / transform.redundancy
    if may_drop:
        channels = good_channels(grams[live].sum(axis=1), snapshots.mean())
    grams = grams[live][..., channels[:, None], channels]
    energies = np.einsum("fbnn->f", grams).real / len(channels) + 1e-300
    powers, scales = energies / counts[live], transform.frequencies[live] / array.frequency
    if values is not None:
        values = values[live][:, channels] / np.sqrt(powers)[:, None, None]
    covariances = grams / energies[:, None, None, None]
    if weighting == "onsets":
        blur = _blur(array, transform.width, snapshots.mean())
        covariances += blur / len(grams[0]) * np.eye(len(channels))
        covariances /= 1 + blur
    has_onsets = weighting == "onsets" and chosen.has_onsets
    return Bins(
        covariances,
        snapshots,
        powers / powers.sum(),
        scales,
        array.frequency,
        array.speed,
        channels,
        diffuse_coherence(array.positions[channels], scales) if is_sound(array) else None,
        onsets_of(transform.part(live, channels), powers) if has_onsets else None,
        values,
    )


def _blur(array: InMetres, width: float, snapshots: float) -> float:
    """Return a floor of noise that hides how far a wave's frequencies spread within its bin.

    A longer recording would show that spread more clearly, as a second source beside the first.
    """
    phases = 2 * np.pi * width / array.speed * (array.metres - array.metres.mean(axis=0))
    return min(float((phases**2).sum()) * math.sqrt(snapshots) / 4, 0.5) + 1e-4


def _of_spectra(spectra: Spectra, array: Array, band: Any) -> Selection:
    values, frequencies = checked_spectra(spectra, array.sensors)
    if isinstance(array, InMetres):
        array = for_sound(array, frequencies[-1])
    if band is not None or (is_sound(array) and frequencies[-1] > 8 * frequencies[0]):
        low, high = checked_band(
            band, (0, np.inf if band is not None else frequencies[-1] / 0.95), array
        )
        if not (inside := (low <= frequencies) & (frequencies <= high)).any():
            raise InputError(
                f"The band {low:g} to {high:g} Hz holds none of the spectra, which are from "
                f"{frequencies[0]:g} to {frequencies[-1]:g} Hz. Give it in those Hz."
            )
        values, frequencies = values[inside], frequencies[inside]
    band = float(frequencies[0]), float(frequencies[-1])
    if band[0] == band[1]:
        return Selection(np.hstack(list(values)), _at(array, band[0]), band)
    array = _in_metres(array)
    transform = Transform(lambda: iter([values]), frequencies, values.shape[2])
    has_onsets = is_sound(array) and values.shape[2] > 1 and np.diff(frequencies).all()
    at = _at(array, band[1])
    return Selection(transform, at, band, False, _findings(array, band), [], bool(has_onsets))


def _with_metres(y: Recording, array: Array) -> Array:
    return y._metres if y._metres is not None and not isinstance(array, InMetres) else array


def _in_metres(array: Array) -> InMetres:
    if not isinstance(array, InMetres):
        raise InputError(
            "Wideband data needs the geometry in metres. Use bd.Array.in_metres, "
            "--positions-metres or --spacing-metres; or choose one narrow --band."
        )
    return array


def _is_wide(array: Array, width: float) -> bool:
    if not isinstance(array, InMetres):
        return False
    return bool(np.pi * width * distances(array.metres).max() / array.speed > _NARROW)


def _at(array: Array, frequency: float) -> Array:
    return InMetres(array.metres, frequency, array.speed) if isinstance(array, InMetres) else array


def _findings(array: Array, band: Band) -> tuple[Finding, ...]:
    template, values = "{low:.9g} to {high:.9g} Hz was used", {"low": band[0], "high": band[1]}
    if is_sound(array):
        template += ", at a speed of {speed:g} m/s"
        values["speed"] = cast(InMetres, array).speed
    return (Finding("band-selected", "band", template, values),)
