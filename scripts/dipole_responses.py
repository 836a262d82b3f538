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

DATA = Path(__file__).resolve().parent.parent / "bayesdoa" / "data"
ARRAYS = ((20, 0.5), (12, 0.3), (8, 0.5), (8, 0.35), (5, 0.4))
ANGLES = np.arange(-60, 60.25, 0.5)
LENGTH, RADIUS, SEGMENTS, LOAD = 0.48, 0.002, 11, 50.0  # lengths in wavelengths
MEGAHERTZ = 299.8  # a wavelength of one metre, at NEC-2's speed of light


def response(sensors: int, spacing: float) -> np.ndarray:
    """Return sensors × angles, at unit power. The wires lie along z, and the array along y."""
    context = nec_context()
    geometry, centre = context.get_geometry(), SEGMENTS // 2 + 1
    for n in range(sensors):
        y = n * spacing
        geometry.wire(n + 1, SEGMENTS, 0, y, -LENGTH / 2, 0, y, LENGTH / 2, RADIUS, 1.0, 1.0)
    context.geometry_complete(0)
    for n in range(sensors):
        context.ld_card(4, n + 1, centre, centre, LOAD, 0, 0)
    context.fr_card(0, 1, MEGAHERTZ, 0)
    for angle in ANGLES:
        context.ex_card(1, 1, 1, 0, 90.0, float(angle), 0, 0, 0, 0)
        context.xq_card(0)
    currents = [context.get_structure_currents(i).get_current() for i in range(len(ANGLES))]
    loads = np.array(currents).T[centre - 1 :: SEGMENTS]
    return loads / np.sqrt(np.mean(np.abs(loads) ** 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="replace the stored files")
    write = parser.parse_args().write
    for sensors, spacing in ARRAYS:
        path, values = (
            DATA / f"n{sensors}_d{round(100 * spacing):03d}.npz",
            response(sensors, spacing),
        )
        with np.load(path) as stored:
            change = np.linalg.norm(values - stored["response"]) / np.linalg.norm(values)
        print(f"{path.name}: differs from the stored response by {change:.1e} of its size")
        if write:
            np.savez(path, response=values, angles_deg=ANGLES, spacing=spacing)


if __name__ == "__main__":
    main()
