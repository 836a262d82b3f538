"""The scenes on which the hyperparameters are estimated, and the weight of each set.

No seed here is one that a benchmark reports. The measured sets hold few emitters, and the arena
holds sources of similar power. So three more sets show the prior what else it must allow.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from arena_scenes import Scene, close_pair, complex_normal, random_scene, weak_channel
from measured_scenes import SETS, Take, sites

import bayesdoa as bd

FIRST_SEED = 10_000
# These say less than the other measured sets: sums of rows that count already, and one snapshot.
_LESSER = {"ble_pairs": 0.5, "radar_pieces": 0.3}
_DIPOLES = ("n12_d030", "n8_d050", "n8_d035", "n5_d040", "ring5_d033", "ring8_d040")


class Example(NamedTuple):
    """Snapshots, with the true azimuths in degrees."""

    y: np.ndarray
    array: bd.Array
    sector: tuple[float, float] | None
    truth: np.ndarray


class TrainingSet(NamedTuple):
    """``folder`` holds a measured set's recordings. ``weight`` is shared among its scenes."""

    make: Callable[[], Iterator[Example]]
    weight: float
    folder: str | None = None


def _of_take(take: Take) -> Example:
    return Example(take.y, take.array, take.searched, take.truth)


def _of_arena(scene: Scene) -> Example:
    return _of_take(Take(scene.y, scene.layout, scene.layout.sector, scene.truth))


def _of_scene(scene: bd.Scene) -> Example:
    return Example(scene.y, scene.array, scene.sector, np.asarray(scene.directions, float))


def _generators(stream: int, count: int) -> Iterator[np.random.Generator]:
    return (np.random.default_rng([stream, FIRST_SEED + index]) for index in range(count))


def arena() -> Iterator[Example]:
    return (_of_arena(random_scene(seed)) for seed in range(FIRST_SEED, FIRST_SEED + 900))


def hard_counts() -> Iterator[Example]:
    """The arena's two kinds of scene at the edge of what can be counted."""
    seeds = range(FIRST_SEED, FIRST_SEED + 60)
    return (_of_arena(make(seed)) for make in (close_pair, weak_channel) for seed in seeds)


def dipoles() -> Iterator[Example]:
    """Full-wave models of dipole arrays, whose coupling is as physics makes it."""
    for index in range(60):
        name, sources = _DIPOLES[index % len(_DIPOLES)], 1 + index // len(_DIPOLES) % 2
        yield _of_scene(bd.dipole_scene(name, seed=FIRST_SEED + index, sources=sources))


def crowded() -> Iterator[Example]:
    """Perfect linear arrays, with up to six sources whose powers span up to 30 dB."""
    for rng in _generators(1, 80):
        sensors = int(rng.choice([6, 8, 12, 16]))
        beams = np.linspace(-0.85, 0.85, sensors // 2 + 1)
        count = rng.integers(2, min(len(beams), 6) + 1)
        sines = rng.choice(beams, count, replace=False) + rng.uniform(-0.3, 0.3, count) / sensors
        powers = 10 ** (-rng.uniform(0, rng.choice([3, 10, 30]), count) / 10)
        truth, snapshots = np.rad2deg(np.arcsin(sines)), int(rng.choice([30, 100, 1000]))
        waves = np.exp(1j * np.pi * np.outer(np.arange(sensors), sines)) * np.sqrt(powers)
        noise = (
            complex_normal(rng, sensors, snapshots) * np.sqrt(powers.min()) * rng.uniform(0.3, 2)
        )
        yield Example(
            waves @ complex_normal(rng, count, snapshots) + noise, bd.ULA(sensors), None, truth
        )


def silent() -> Iterator[Example]:
    """No source. Half of the scenes also have noise that arrives from all round."""
    for index, rng in enumerate(_generators(2, 120)):
        sensors, spacing = int(rng.choice([3, 4, 6, 8, 16])), rng.uniform(0.25, 0.5)
        lags = spacing * np.subtract.outer(np.arange(sensors), np.arange(sensors))
        covariance = np.eye(sensors) + index % 2 * 10 ** rng.uniform(-1, 1) * np.sinc(2 * lags)
        y = np.linalg.cholesky(covariance) @ complex_normal(rng, sensors, int(3000 ** rng.random()))
        yield Example(y, bd.ULA(sensors, spacing), None, np.zeros(0))


def _measured(name: str) -> TrainingSet:
    make, folder = SETS[name]
    return TrainingSet(lambda: map(_of_take, make()), _LESSER.get(name, 1.0), folder)


TRAINING = {name: _measured(name) for name, (_, folder) in SETS.items() if folder} | {
    "sites": TrainingSet(lambda: map(_of_take, sites(FIRST_SEED, 600)), 6.0),
    "arena": TrainingSet(arena, 9.0),
    "hard_counts": TrainingSet(hard_counts, 2.0),
    "dipoles": TrainingSet(dipoles, 0.7),
    "crowded": TrainingSet(crowded, 0.7),
    "silent": TrainingSet(silent, 0.8),
}
