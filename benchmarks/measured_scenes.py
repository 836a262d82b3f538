"""Scenes cut from measured recordings, and `sites`, which are simulated from physics.

The recordings belong to other authors. docs/accuracy.md credits them, and says where to put them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from arena_scenes import Layout, apart, complex_normal
from common import THIRD_PARTY
from scipy.constants import speed_of_light
from scipy.io import loadmat

import bayesdoa as bd

ALL_ROUND = (-180, 180)


@dataclass(frozen=True)
class Take:
    """One recording, with the surveyed azimuths of its emitters, the strongest first."""

    y: np.ndarray
    layout: Layout
    sector: tuple[float, float]
    truth: np.ndarray

    @property
    def array(self) -> bd.Array:
        if self.layout.kind == "line":
            return bd.ULA(len(self.y), float(self.layout.positions[1, 1]))
        return bd.Array(self.layout.positions)

    @property
    def searched(self) -> tuple[float, float] | None:
        return None if self.sector == ALL_ROUND else self.sector

    def estimate(self, **options: object) -> bd.Fit:
        return bd.estimate(self.y, self.array, sector=self.searched, **options)


def on_line(y: np.ndarray, spacing: float, truth: list, sector: tuple = (-90, 90)) -> Take:
    layout = Layout.along_y("line", spacing * np.arange(len(y)))
    return Take(y.astype(complex), layout, sector, np.array(truth, float))


def ble_rows() -> Iterator[Take]:
    """One row or column of a Bluetooth panel, for each of 50 links in a room with strong echoes."""
    links = np.load(THIRD_PARTY / "ble_panel/links.npz")
    places = links["positions_m"]
    azimuth, elevation = np.deg2rad([links["azimuth_deg"], links["elevation_deg"]])
    sines = np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)])
    for link, packets in enumerate(links["y"]):
        along, across = link % 2, 1 - link % 2
        offset = np.unique(places[:, across].round(5))[link % 4]
        row = np.flatnonzero(np.isclose(places[:, across], offset, atol=1e-4))
        y = np.hstack(packets[:60])[row[np.argsort(places[row, along])]]
        truth = np.rad2deg(np.arcsin(sines[along, link]))
        yield on_line(y, 0.037 * 2.44e9 / speed_of_light, [truth])


def ble_pairs() -> Iterator[Take]:
    """Two tags at once: 20 sums of two of those rows, whose tags are a beam or more apart."""
    rng, rows, wanted = np.random.default_rng(0), list(ble_rows()), 20
    while wanted:
        first, second = (rows[index] for index in rng.choice(len(rows), 2, replace=False))
        truth = np.append(first.truth, second.truth)
        if np.ptp(np.sin(np.deg2rad(truth))) <= np.deg2rad(first.layout.beam):
            continue
        length = min(first.y.shape[1], second.y.shape[1])
        strong, weak = (_unit_power(each.y[:, :length]) for each in (first, second))
        weak = weak * 10 ** (-rng.uniform(2, 6) / 20) * np.exp(2j * np.pi * rng.random(length))
        yield replace(first, y=strong + weak, truth=truth)
        wanted -= 1


def _unit_power(y: np.ndarray) -> np.ndarray:
    return y / np.mean(np.abs(y) ** 2) ** 0.5


def wifi_arc() -> Iterator[Take]:
    """One snapshot of a synthetic aperture: 64 places on an arc that a robot drove."""
    arcs = np.load(THIRD_PARTY / "wifi_arc/arcs.npz")
    for phases, places, azimuth in zip(
        arcs["y"], arcs["positions"], arcs["azimuth_deg"], strict=True
    ):
        layout = Layout("arc", places[::4].astype(float))
        yield Take(phases[::4, None].astype(complex), layout, ALL_ROUND, np.array([azimuth]))


def rfid_pair() -> Iterator[Take]:
    """Two antennas, and a tag whose demodulated signal is nearly constant."""
    reads = np.load(THIRD_PARTY / "rfid_pair/reads.npz")
    for y, angle in zip(reads["y"], reads["angles_deg"], strict=True):
        yield on_line(y, float(reads["spacing"]), [angle], (-17, 17))


def radar_pieces() -> Iterator[Take]:
    """Ten elements at a time of one radar snapshot, with two reflectors inside one beam."""
    y = loadmat(THIRD_PARTY / "radar86/realData_demo.mat")["bv_final"].T
    for first in range(0, 77, 11):
        yield on_line(y[first : first + 10], 0.5, [0, 7])


def panel_lines() -> Iterator[Take]:
    """Simulated signals through the measured phases of a 60 GHz panel's lines."""
    rng = np.random.default_rng(0)
    panel = loadmat(THIRD_PARTY / "panel60ghz/steering_vector_calib.mat")
    for line in panel["antenna_map"].reshape(6, 6)[1:5] - 1:
        response = np.exp(-1j * panel["steering_phase"][line][:, [0, 60]])
        response = response / response[..., -1:]  # calibrated at broadside
        for side, step in zip(rng.integers(2, size=8), rng.integers(5, 20, 8), strict=True):
            y = 10 * response[:, side, step, None] * complex_normal(rng, 200)
            truth = (60 - 3 * step) * (1 - 2 * side)
            yield on_line(y + complex_normal(rng, 6, 200), 0.58, [truth], (-55, 55))


def site(seed: int) -> Take:
    """Simulate reflectors, frequency hopping and errors in every element, without our model."""
    rng = np.random.default_rng([31, seed])
    n, spacing = rng.choice([3, 4, 4, 5, 6, 8]), rng.uniform(0.3, 0.48)
    layout, sector, reach = Layout.along_y("line", spacing * np.arange(n)), (-90, 90), 55
    if rng.random() < 0.35:
        turn, radius = 2 * np.pi * np.arange(n) / n, spacing / (2 * np.sin(np.pi / n))
        layout = Layout("ring", radius * np.column_stack([np.cos(turn), np.sin(turn)]))
        sector, reach = ALL_ROUND, 180
    while True:
        truth = rng.uniform(-1, 1, 1 + (n > 3 and rng.random() < 0.3)) * reach
        if len(truth) == 1 or apart(truth[0], truth[1]) > layout.beam:
            break
    error = np.exp(rng.uniform(np.log(0.02), np.log(0.3)))
    packets, length = rng.integers(10, 80), rng.choice([4, 16, 64])
    response = _imperfect_response(rng, layout, error)

    y, drift = 0, rng.choice([0, 0.1, 1])  # the echoes' change of phase between packets, in turns
    for azimuth, db in zip(truth, [0, rng.uniform(2, 15)], strict=False):
        echoes = rng.integers(3, 15)
        sizes = complex_normal(rng, echoes, 1) * 10 ** (-rng.uniform(4, 25) / 20) / echoes**0.5
        phases = np.exp(2j * np.pi * drift * rng.standard_normal((echoes, packets)))
        channel = response([azimuth]) + response(rng.uniform(-180, 180, echoes)) @ (sizes * phases)
        if rng.random() < 0.6:
            signal = np.exp(2j * np.pi * rng.random(packets * length))
        else:
            signal = complex_normal(rng, packets * length)
        y = y + 10 ** (-db / 20) * np.repeat(channel, length, axis=1) * signal
    noise_sd = 10 ** (-rng.uniform(5, 35) / 20) * np.exp(error * rng.standard_normal((n, 1)))
    return Take(y + noise_sd * complex_normal(rng, *y.shape), layout, sector, truth)


def _imperfect_response(rng: np.random.Generator, layout: Layout, error: float) -> Callable:
    """Draw errors in the elements' positions, gains and patterns, all of about one size."""
    n = len(layout.positions)
    actual = replace(layout, positions=layout.positions + 0.1 * error * rng.standard_normal((n, 2)))
    gains = np.exp(error * complex_normal(rng, n, 1))
    ripples = 0.4 * error * complex_normal(rng, n, 4)

    def response(degrees: np.ndarray) -> np.ndarray:
        pattern = 1 + ripples @ np.exp(1j * np.outer([-2, -1, 1, 2], np.deg2rad(degrees)))
        return gains * pattern * actual.steering(degrees)

    return response


def sites(first: int = 0, count: int = 200) -> Iterator[Take]:
    """Simulated sites. The hyperparameters are fitted on seeds from 10000."""
    return map(site, range(first, first + count))


# Each set, with the folder that its recordings come from. Sets from one folder are not independent.
SETS: dict[str, tuple[Callable[[], Iterator[Take]], str | None]] = {
    "ble_rows": (ble_rows, "ble_panel"),
    "ble_pairs": (ble_pairs, "ble_panel"),
    "wifi_arc": (wifi_arc, "wifi_arc"),
    "rfid_pair": (rfid_pair, "rfid_pair"),
    "radar_pieces": (radar_pieces, "radar86"),
    "panel_lines": (panel_lines, "panel60ghz"),
    "sites": (sites, None),
}
