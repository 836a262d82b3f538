"""Position fixes, against crossed lines.

    python benchmarks/places.py [drives] [stations] [room] [speed] [--runs 200] [--first 0]

`room` needs the Bluetooth recordings that docs/accuracy.md names.
"""

import numpy as np
from common import THIRD_PARTY, available, report, rms, run_parts, warm

import bayesdoa as bd

RING = bd.UCA(5, 0.4)


def crossed(origins, towards):
    """Return the point nearest to some lines, by least squares."""
    across = np.eye(origins.shape[1]) - towards[:, :, None] * towards[:, None]
    return np.linalg.solve(across.sum(axis=0), np.einsum("nij,nj->i", across, origins))


def on_the_compass(degrees):
    return np.column_stack([np.sin(np.deg2rad(degrees)), np.cos(np.deg2rad(degrees))])


def bearings_of(source, places):
    return np.rad2deg(np.arctan2(*(source - places).T))


def drive(seed, stops=30):
    """A bending road of 2 km passes a transmitter. At a fifth of the stops an echo is heard."""
    rng = np.random.default_rng(seed)
    headings = rng.uniform(0, 360) + np.cumsum(rng.normal(0, 5, stops))
    places = np.cumsum(on_the_compass(headings) * 2000 / stops, axis=0)
    middle = rng.integers(stops // 4, 3 * stops // 4)
    aside = on_the_compass(headings[middle] + rng.choice([-90, 90]))[0]
    source = places[middle] + rng.uniform(200, 900) * aside
    echoes = (rng.random(stops) < 0.2) * rng.uniform(10, 90, stops) * rng.choice([-1, 1], stops)
    stations = [bd.Station(*pair) for pair in zip(places, headings, strict=True)]
    return rng, source, stations, headings, bearings_of(source, places) - headings + echoes


def fitted(rng, azimuths, snr_db):
    options = {"snr_db": snr_db, "coupling_db": None, "snapshots": 50, "signals": "gaussian"}
    ys = [bd.simulate(RING, [each], seed=rng.integers(2**31), **options).y for each in azimuths]
    return bd.estimate_many(ys, RING, sources=1)


def drives(seeds):
    results = {}
    for rng, source, stations, headings, azimuths in map(drive, seeds):
        sd = rng.uniform(1, 5)
        plain, fits = azimuths + rng.normal(0, sd, len(azimuths)), fitted(rng, azimuths, 0)
        for name, heard, directions in (
            ("fits", fits, [fit.directions[0] for fit in fits]),
            ("bearings with errors", [(each, sd) for each in plain], plain),
            ("bare bearings", plain, plain),
        ):
            fix, places = bd.locate(heard, stations), np.array([s.position for s in stations])
            rival = crossed(places, on_the_compass(headings + directions))
            errors = np.linalg.norm([fix.position - source, rival - source], axis=1)
            results.setdefault(name, []).append([*errors, fix.contains(source)])
    for name, rows in results.items():
        own, rival, held = np.transpose(rows)
        note = f"{rms(own):.1f} m / {rms(rival):.1f} m"
        report(f"drives, {name}: RMSE / crossed lines'", rms(own) / rms(rival), high=0.5, note=note)
        report("  the 95% region holds the truth", held.mean(), 0.9, 0.99)


def stations(seeds):
    """Stations stand round a source, and their errors are as stated."""
    for count in (2, 3, 5):
        held, warned = [], []
        for rng in map(np.random.default_rng, seeds):
            around = rng.uniform(0, 360) + np.cumsum(rng.uniform(30, 70, count))
            places = on_the_compass(around) * rng.uniform(300, 1000, (count, 1))
            fits = fitted(rng, bearings_of(np.zeros(2), places), 5)
            fix = bd.locate(fits, map(bd.Station, places))
            held.append(fix.contains((0, 0)))
            warned.append(bool(fix.warnings))
        note = f"{np.mean(warned):.1%} have a warning"
        report(f"{count} stations: the 95% region holds the truth", np.mean(held), 0.9, note=note)


def room(_):
    if not available("ble_panel"):
        return
    links, survey = (np.load(THIRD_PARTY / "ble_panel" / f"{n}.npz") for n in ("links", "room"))
    panel = bd.Array.in_metres(links["positions_m"], 2.44e9)
    ys = links["y"].transpose(0, 2, 1, 3).reshape(50, 16, -1)
    places, turns = survey["anchor_position_m"], survey["anchor_rotation"]
    anchors = [bd.Station(place, rotation=turn) for place, turn in zip(places, turns, strict=True)]
    tags = survey["tag_position_m"]
    for sources in (None, 1):
        fits = np.reshape(bd.estimate_many(ys, panel, sources=sources, elevation=(0, 90)), (10, 5))
        for height in (1.0, None):
            fixes = [bd.locate(own, anchors, height) for own in fits]
            errors = np.linalg.norm([fix.position for fix in fixes] - tags, axis=1)
            name = f"sources={sources}, height={height}"
            report(f"{name}: RMS error (m)", rms(errors), high=0.2 if height else np.inf)
            held = sum(fix.contains(tag) for fix, tag in zip(fixes, tags, strict=True))
            report("  tags in their 95% regions", held, 8 if height else 0)


def speed(_):
    rng = np.random.default_rng(0)
    places = rng.uniform(-500, 500, (5, 2))
    ys = [bd.simulate(RING, [each], coupling_db=None).y for each in bearings_of(0, places)]
    fits, anchors = [bd.estimate(y, RING) for y in ys], [bd.Station(each) for each in places]
    locating, fitting = warm(
        lambda: bd.locate(fits, anchors), lambda: [bd.estimate(y, RING) for y in ys], repeats=21
    )
    note = f"{1e3 * locating:.1f} ms / {1e3 * fitting:.1f} ms"
    report("locate / five fits of clean rings", locating / fitting, high=1, note=note)


if __name__ == "__main__":
    run_parts(__doc__, [drives, stations, room, speed], runs=200)
