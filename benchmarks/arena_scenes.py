"""The arena's random scenes. They are made here and not by `simulate`, to be independent of it."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

FAULTS = [
    "coupling",
    "gains",
    "patterns",
    "unequal noise",
    "correlated noise",
    "cluster",
    "impulses",
]
_RAYS = 40  # in a cluster


def complex_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    real, imaginary = rng.standard_normal((2, *shape))
    return (real + 1j * imaginary) / np.sqrt(2)


def apart(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the degrees from each of the first azimuths to each of the second, the short way."""
    return np.abs((np.subtract.outer(first, second) + 180) % 360 - 180)


@dataclass(frozen=True)
class Layout:
    kind: str  # "line", "sparse" or "ring"
    positions: np.ndarray  # x and y, in wavelengths

    @staticmethod
    def along_y(kind: str, places: np.ndarray) -> "Layout":
        return Layout(kind, np.outer(places, [0.0, 1.0]))

    @property
    def sector(self) -> tuple[int, int]:
        return (-180, 180) if self.kind == "ring" else (-70, 70)

    @property
    def distances(self) -> np.ndarray:
        return np.linalg.norm(self.positions[:, None] - self.positions, axis=2)

    @property
    def spacing(self) -> float:
        return self.distances[self.distances > 0].min()

    @property
    def beam(self) -> float:
        """The beamwidth, in degrees."""
        return np.degrees(0.9 / (self.distances.max() + self.spacing))

    def steering(self, degrees: np.ndarray) -> np.ndarray:
        radians = np.radians(degrees)
        return np.exp(2j * np.pi * self.positions @ [np.cos(radians), np.sin(radians)])


@dataclass(frozen=True)
class Scene:
    layout: Layout
    y: np.ndarray
    truth: np.ndarray
    tags: tuple[str, ...] = ()


def random_scene(seed: int) -> Scene:
    rng = np.random.default_rng([77, seed])
    layout = _layout(rng)
    sensors = len(layout.positions)
    count = min(rng.choice(4, p=[0.05, 0.3, 0.45, 0.2]), sensors - 2)
    snapshots = int(3000 ** rng.random())
    is_close = count > 1 and rng.random() < 0.35
    truth = _directions(rng, layout, count, is_close)

    # The level is the strongest source's SNR in dB, with all sensors and snapshots combined.
    level = rng.uniform(3, 35)
    below = np.append(0, rng.uniform(0, 8, 3))[:count]
    powers = 3 * 10 ** ((level - below) / 10) / sensors / np.sqrt(snapshots)
    signals = complex_normal(rng, count, snapshots)
    correlation = rng.choice([0, 0, 0, 0.8, 1]) if count > 1 else 0
    if correlation:
        shared = correlation * np.exp(2j * np.pi * rng.random()) * signals[0]
        signals[1] = shared + np.sqrt(1 - correlation**2) * signals[1]
    faults = rng.choice(FAULTS, rng.choice([0, 0, 0, 1, 1, 2]), replace=False).tolist()

    noise = complex_normal(rng, sensors, snapshots)
    y = _received(rng, layout, truth, powers, signals, faults)
    y += _coloured(rng, layout, noise, faults)
    traits = {
        "faulty" if faults else "clean": True,
        "close": is_close,
        "coherent": correlation == 1,
        "faint": level < 11,
        "under 10 snapshots": snapshots < 10,
    }
    tags = ("all", layout.kind, *faults, *(name for name, holds in traits.items() if holds))
    return Scene(layout, y, truth, tags)


def faint_pair(seed: int, db: float) -> Scene:
    """Two sources 25° apart on a line of eight, each this far above the noise at one sensor."""
    rng, layout = np.random.default_rng([78, seed]), Layout.along_y("line", np.arange(8) / 2)
    truth = rng.uniform(-45, 20) + np.array([0, 25])
    y = 10 ** (db / 20) * layout.steering(truth) @ complex_normal(rng, 2, 100)
    return Scene(layout, y + complex_normal(rng, 8, 100), truth)


def close_pair(seed: int) -> Scene:
    """Two sources 3° apart on a line of eight, at 10 dB each."""
    rng, layout = np.random.default_rng([79, seed]), Layout.along_y("line", np.arange(8) / 2)
    truth = rng.uniform(-40, 37) + np.array([0, 3])
    y = np.sqrt(10) * layout.steering(truth) @ complex_normal(rng, 2, 100)
    return Scene(layout, y + complex_normal(rng, 8, 100), truth)


def weak_channel(seed: int) -> Scene:
    """One source and six weak reflections on a line of five, with one receiver 23 dB low."""
    rng, layout = np.random.default_rng([80, seed]), Layout.along_y("line", np.arange(5) / 2)
    angles = np.append(rng.uniform(-25, 25), rng.uniform(-90, 90, 6))
    waves = layout.steering(angles) * [0.8, *[0.12] * 6]
    y = waves @ complex_normal(rng, 7, 2000) + complex_normal(rng, 5, 2000)
    y[3] *= 10 ** (-23 / 20)
    return Scene(layout, y, angles[:1])


def _layout(rng: np.random.Generator) -> Layout:
    kind = str(rng.choice(3 * ["line"] + 2 * ["ring"] + ["sparse"]))
    if kind == "ring":
        sensors, spacing = rng.choice([5, 8]), rng.choice([0.33, 0.42])
        radius = spacing / 2 / np.sin(np.pi / sensors)
        points = radius * np.exp(2j * np.pi * np.arange(sensors) / sensors)
        return Layout(kind, np.column_stack([points.real, points.imag]))
    places = [0, 1, 2, 3, 7, 11] if kind == "sparse" else range(rng.choice([4, 6, 8, 16]))
    return Layout.along_y(kind, rng.choice([0.4, 0.5]) * np.array(places))


def _directions(rng: np.random.Generator, layout: Layout, count: int, is_close: bool) -> np.ndarray:
    """Draw until all lie over a beam apart, but for the first two if they are to be close."""
    widest = 180 if layout.kind == "ring" else 55
    separate = list(combinations(range(count), 2))[1 if is_close else 0 :]
    while True:
        truth = rng.uniform(-widest, widest, count)
        if is_close:
            truth[1] = truth[0] + rng.uniform(0.2, 0.8) * layout.beam
        gaps = apart(truth, truth)
        if all(gaps[pair] > layout.beam for pair in separate) and all(np.abs(truth) <= widest):
            return truth


def _received(
    rng: np.random.Generator,
    layout: Layout,
    truth: np.ndarray,
    powers: np.ndarray,
    signals: np.ndarray,
    faults: list[str],
) -> np.ndarray:
    """Return what the channels hear of the sources."""
    waves, sensors = layout.steering(truth), len(layout.positions)
    if "patterns" in faults:
        waves *= 1 + 0.07 * complex_normal(rng, *waves.shape)
    each = [np.outer(wave, signal) for wave, signal in zip(waves.T, signals, strict=True)]
    if "cluster" in faults and each:
        offsets = rng.uniform(0.05, 0.2) * layout.beam * rng.standard_normal(_RAYS)
        fading = complex_normal(rng, _RAYS, signals.shape[1]) / np.sqrt(_RAYS)
        each[-1] = layout.steering(truth[-1] + offsets) @ fading
    y = np.zeros((sensors, signals.shape[1]), complex)
    for power, heard in zip(powers, each, strict=True):
        y += np.sqrt(power) * heard
    if "coupling" in faults:
        distances, identity = layout.distances, np.eye(sensors)
        sizes = (1 - identity) * layout.spacing / (distances + identity)
        impedances = sizes * np.exp(2j * np.pi * (rng.random() - distances))
        y = np.linalg.solve(identity + rng.uniform(0.1, 0.3) * impedances, y)
    if "gains" in faults:
        y *= np.exp(rng.uniform(0.05, 0.15) * complex_normal(rng, sensors, 1))
    return y


def _coloured(
    rng: np.random.Generator, layout: Layout, noise: np.ndarray, faults: list[str]
) -> np.ndarray:
    if "correlated noise" in faults:
        correlations = rng.uniform(0.2, 0.5) ** (layout.distances / layout.spacing)
        noise = np.linalg.cholesky(correlations) @ noise
    if "unequal noise" in faults:
        noise = 10 ** (rng.uniform(-3, 3, (len(noise), 1)) / 20) * noise
    if "impulses" in faults:
        noise = (1 + 9 * (rng.random(noise.shape[1]) < 0.03)) * noise
    return noise
