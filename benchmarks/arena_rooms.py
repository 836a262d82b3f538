"""The arena's random rooms, and pyroomacoustics' estimators for them."""

from dataclasses import dataclass

import numpy as np
import pyroomacoustics as pra
from arena_scenes import apart
from rooms import RATE, speech_like
from scipy.signal import fftconvolve, resample, stft

FAULTS = ["shared noise", "bad channel", "delays", "positions", "speed", "near"]
PEERS = ["SRP", "NormMUSIC"]
_AZIMUTHS, _ELEVATIONS = np.arange(-180, 180, 2.0), np.arange(0, 61, 15.0)


@dataclass(frozen=True)
class Room:
    x: np.ndarray  # microphones × samples
    positions: np.ndarray  # metres, as the user believes them to be
    truth: np.ndarray  # azimuths
    elevations: np.ndarray
    tags: tuple[str, ...]


def towards(azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    around, up = np.radians(azimuth), np.radians(elevation)
    return np.column_stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])


def random_room(seed: int) -> Room:
    rng = np.random.default_rng([81, seed])
    stated, count = _layout(rng), rng.choice(4, p=[0.1, 0.45, 0.3, 0.15])
    faults = rng.choice(FAULTS, rng.choice([0, 0, 1, 1, 2]), replace=False).tolist()
    while (apart(truth := rng.uniform(-180, 180, count), truth) + 30 * np.eye(count) < 30).any():
        pass
    elevations = rng.uniform(0, 60, count) * (rng.random() < 0.7)
    distances = rng.uniform(*((0.3, 0.6) if "near" in faults else (1.0, 1.8)), count)
    reverberation = rng.uniform(0.2, 0.8)

    actual = stated + ("positions" in faults) * rng.normal(size=stated.shape) * [0.003, 0.003, 0]
    actual /= rng.uniform(0.95, 1.05) if "speed" in faults else 1  # Faster waves cross it sooner.
    places = distances[:, None] * towards(truth, elevations)
    x = np.zeros((len(stated), 3 * RATE))
    for response in _responses(rng, actual, places, reverberation):
        heard = fftconvolve(response, speech_like(rng, 3.0)[None])[:, : x.shape[1]]
        x += heard / heard.std() * 10 ** (rng.uniform(-6, 0) / 20)
    if "delays" in faults:  # up to half a sample either way, in eighths
        fine, lags = resample(x, 8 * x.shape[1], axis=1), rng.integers(-4, 5, len(x))
        x = np.array([np.roll(row, lag)[::8] for row, lag in zip(fine, lags, strict=True)])
    x += 10 ** (-rng.uniform(15, 40) / 20) * rng.normal(size=x.shape)
    if "shared noise" in faults:
        x += rng.uniform(0.1, 0.6) * rng.normal(size=x.shape[1])
    if "bad channel" in faults and len(x) > 3:
        x[rng.integers(len(x))] = 10 ** rng.uniform(-1, 0.5) * rng.normal(size=x.shape[1])
    x *= 10 ** (rng.normal(size=(len(x), 1)) / 20)

    traits = {
        "faulty" if faults else "clean": True,
        f"{count} talker(s)": True,
        "three microphones": len(x) == 3,
        "raised": elevations.any(),
        "over 0.6 s": reverberation > 0.6,
    }
    tags = ("all", *faults, *(name for name, holds in traits.items() if holds))
    return Room(x, stated, truth, elevations, tags)


def _layout(rng: np.random.Generator) -> np.ndarray:
    """Return a flat ring, which a third of the time is irregular."""
    count, roughness = rng.integers(3, 9), 0.25 * (rng.random() < 1 / 3)
    turns = (np.arange(count) + rng.uniform(-roughness, roughness, count)) / count
    radii = rng.uniform(0.03, 0.1) * (1 + rng.uniform(-roughness, roughness, count))
    return radii[:, None] * towards(360 * turns, 0 * turns)


def _responses(
    rng: np.random.Generator, microphones: np.ndarray, places: np.ndarray, reverberation: float
) -> list[np.ndarray]:
    size = rng.uniform([5, 4.5, 2.9], [8, 7, 3.5])
    middle = np.append(rng.uniform(2, size[:2] - 2), rng.uniform(0.7, 1.1))
    if not len(places):
        return []
    absorption, order = pra.inverse_sabine(reverberation, size)
    room = pra.ShoeBox(size, RATE, materials=pra.Material(absorption), max_order=min(order, 30))
    room.add_microphone_array((middle + microphones).T)
    for place in places:
        room.add_source(middle + place)
    room.compute_rir()
    length = min(len(each) for row in room.rir for each in row)
    return [np.array([row[k][:length] for row in room.rir]) for k in range(len(places))]


def peer_map(name: str, x: np.ndarray, positions: np.ndarray, count: int) -> np.ndarray:
    """Return one of pyroomacoustics' spectra, as elevations × azimuths."""
    grid = {"azimuth": np.radians(_AZIMUTHS), "colatitude": np.radians(90 - _ELEVATIONS)}
    method = pra.doa.algorithms[name](
        positions.T, RATE, 256, c=343, num_src=min(count, len(x) - 1), dim=3, **grid
    )
    method.locate_sources(stft(x, nperseg=256)[2], freq_range=(300, 7000))
    order = np.lexsort([method.grid.azimuth.round(6), -method.grid.colatitude.round(6)])
    return method.grid.values[order].reshape(len(_ELEVATIONS), -1)


def peer_answers(room: Room) -> dict[str, np.ndarray]:
    """Return each peer's azimuths when told the count, with and without a search in elevation."""
    answers, count = {}, len(room.truth)
    for name in PEERS:
        values = peer_map(name, room.x, room.positions, count) if count else np.zeros((1, 0))
        answers[name] = _peaks(values.max(axis=0), count)
        answers[f"{name}, level"] = _peaks(values[0], count)
    return answers


def _peaks(heights: np.ndarray, count: int) -> np.ndarray:
    """Return the highest peaks, each placed between the grid's points by a parabola."""
    before, after = np.roll(heights, 1), np.roll(heights, -1)
    tops = np.flatnonzero((heights > before) & (heights >= after))
    tops = tops[np.argsort(-heights[tops])[:count]]
    offsets = (before - after)[tops] / (before - 2 * heights + after)[tops] / 2
    return _AZIMUTHS[tops] + offsets * (_AZIMUTHS[1] - _AZIMUTHS[0])
