"""Recompute the dipole arrays in bayesdoa/data with NEC-2, and compare them with those stored.

    pip install PyNEC
    python scripts/dipole_responses.py [--write]

Each array is parallel wire dipoles in free space, with a 50 Ω load on each centre segment. Plane
waves arrive in the plane normal to the wires, and the response is the current in each load.
"""

import argparse
from pathlib import Path

import numpy as np
from PyNEC import nec_context

import bayesdoa as bd

DATA = Path(__file__).resolve().parent.parent / "bayesdoa" / "data"
LINES = ((20, 0.5), (12, 0.3), (8, 0.5), (8, 0.35), (5, 0.4))
RINGS = ((5, 0.33), (5, 0.45), (8, 0.4))
SCATTER = [(0, 0), (38, 10), (15, 47), (-33, 30), (-42, -20), (5, -45), (62, -38)]  # hundredths
FRONT, ALL_ROUND = np.arange(-60, 60.25, 0.5), np.arange(-180, 180.0)
LENGTH, RADIUS, SEGMENTS, LOAD = 0.48, 0.002, 11, 50.0  # lengths in wavelengths
MEGAHERTZ = 299.8  # a wavelength of one metre, at NEC-2's speed of light


def arrays() -> dict[str, tuple[bd.Array, np.ndarray]]:
    """Return each array, and the azimuths at which it is solved."""
    found = {f"n{n}_d{round(100 * d):03d}": (bd.ULA(n, d), FRONT) for n, d in LINES}
    found |= {f"ring{n}_d{round(100 * d):03d}": (bd.UCA(n, d), ALL_ROUND) for n, d in RINGS}
    found["nested6_d040"] = bd.Array([(0, 0.4 * n) for n in (0, 1, 2, 3, 7, 11)]), FRONT
    found["scatter7"] = bd.Array(np.array(SCATTER) / 100), ALL_ROUND
    return found


def response(positions: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return sensors × angles, at unit power. The wires lie along z."""
    context = nec_context()
    geometry, centre = context.get_geometry(), SEGMENTS // 2 + 1
    for n, (x, y) in enumerate(positions.tolist()):
        geometry.wire(n + 1, SEGMENTS, x, y, -LENGTH / 2, x, y, LENGTH / 2, RADIUS, 1.0, 1.0)
    context.geometry_complete(0)
    for n in range(len(positions)):
        context.ld_card(4, n + 1, centre, centre, LOAD, 0, 0)
    context.fr_card(0, 1, MEGAHERTZ, 0)
    for angle in angles:
        context.ex_card(1, 1, 1, 0, 90.0, float(angle), 0, 0, 0, 0)
        context.xq_card(0)
    currents = [context.get_structure_currents(i).get_current() for i in range(len(angles))]
    loads = np.array(currents).T[centre - 1 :: SEGMENTS]
    return loads / np.sqrt(np.mean(np.abs(loads) ** 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="replace the stored files")
    write = parser.parse_args().write
    for name, (array, angles) in arrays().items():
        path, positions = DATA / f"{name}.npz", array.positions[:, :2]
        values = response(positions, angles)
        with np.load(path) as stored:
            change = np.linalg.norm(values - stored["response"]) / np.linalg.norm(values)
        print(f"{path.name}: differs from the stored response by {change:.1e} of its size")
        if write and isinstance(array, bd.ULA):
            np.savez(path, response=values, angles_deg=angles, spacing=array.spacing)
        elif write:
            np.savez(path, response=values.astype("c8"), angles_deg=angles, positions=positions)


if __name__ == "__main__":
    main()
