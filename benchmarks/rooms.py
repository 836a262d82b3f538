"""Talkers in simulated rooms, heard by a ring of six microphones, and pyroomacoustics' methods."""

import numpy as np
import pyroomacoustics as pra
from scipy.signal import fftconvolve, lfilter, stft

import bayesdoa as bd

RATE = 16_000
PLACES = bd.UCA(6, radius=0.0475).positions
RING = bd.Array.in_metres(PLACES)


def speech_like(rng, seconds=2.0):
    """Return syllables: a gliding pitch or a hiss, through three formants, with pauses between."""
    parts = []
    while sum(map(len, parts)) < seconds * RATE:
        length = int(rng.uniform(0.08, 0.3) * RATE)
        cycles = np.cumsum(np.linspace(*rng.uniform(90, 220, 2), length)) / RATE
        sound = 0.02 * rng.normal(size=length) + np.diff(np.floor(cycles), prepend=0)
        sound = sound if rng.random() < 0.75 else rng.normal(size=length)
        poles = 0.96 * np.exp(2j * np.pi * rng.uniform([300, 900, 2200], [800, 2200, 3500]) / RATE)
        sound = sum(lfilter([1], [1, -2 * p.real, abs(p) ** 2], sound) for p in poles)
        sound *= np.minimum(1, np.minimum(np.arange(length), np.arange(length)[::-1]) / 240)
        parts += [rng.uniform(0.3, 1) * sound / sound.std(), np.zeros(rng.integers(RATE // 8))]
    return np.concatenate(parts)[: int(seconds * RATE)]


def responses(seed, reverberation):
    """Return two azimuths that are 60° apart, and the room's response to a source at each."""
    rng = np.random.default_rng(seed)
    size = rng.uniform([5, 4.5, 2.6], [8, 7, 3.4])
    absorption, order = pra.inverse_sabine(reverberation, size)
    room = pra.ShoeBox(size, RATE, materials=pra.Material(absorption), max_order=min(order, 50))
    middle = np.append(rng.uniform(2, size[:2] - 2), rng.uniform(1, 1.6))
    room.add_microphone_array((middle + PLACES).T)
    azimuths = rng.uniform(-180, 180) + np.array([0, 60])
    for angle in np.deg2rad(azimuths):
        room.add_source(middle + 1.5 * np.array([np.cos(angle), np.sin(angle), 0]))
    room.compute_rir()
    length = min(len(each) for row in room.rir for each in row)
    return azimuths, np.array([[each[:length] for each in row] for row in room.rir]).swapaxes(0, 1)


def heard(rng, room, talk=speech_like, snr_db=25):
    """Return what the microphones hear of a talker at each of these responses."""
    y = sum(fftconvolve(each, (s := talk(rng))[None] / s.std())[:, : 2 * RATE] for each in room)
    return y + y.std() * 10 ** (-snr_db / 20) * rng.normal(size=y.shape)


def peer(name, y, sources=1, band=(300, 7000), size=512):
    """Return pyroomacoustics' estimator, run on a grid of 0.25°."""
    grid = np.deg2rad(np.arange(-180, 180, 0.25))
    method = pra.doa.algorithms[name](
        PLACES.T[:2], RATE, size, c=343, num_src=sources, azimuth=grid
    )
    method.locate_sources(stft(y, nperseg=size)[2], freq_range=band)
    return method
