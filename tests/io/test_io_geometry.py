"""The geometry of a recording, from flags, tables and SigMF."""

import csv
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd

PLACES = np.array([(0, 0), (0.4, 0.1), (0.1, 0.5), (-0.3, 0.2), (-0.2, -0.4)])
ARRAY = bd.Array(PLACES)


@pytest.fixture
def capture(tmp_path):
    np.save(path := tmp_path / "y.npy", bd.simulate(ARRAY, [130]).y)
    return path


def lines(form, scale=1, places=PLACES):
    return "\n".join(
        form.format(n=n + 1, x=x * scale, y=y * scale) for n, (x, y) in enumerate(places)
    )


@pytest.mark.parametrize(
    "text",
    [
        lines("{x} {y}"),
        lines("{n}\t{x}\t{y}\t0"),
        "\ufeffy;x\r\n" + lines("{y};{x}").replace(".", ","),
        "# my array\nantenna,x (m),y (m)\n" + lines("A{n},{x},{y}"),
        "channel,X_mm,Y_mm\n" + "\n".join(lines("{n},{x},{y}", 1000).split()[::-1]),
        "x in cm,y in cm\n" + lines("{x},{y}", 100),
        "\n".join(",".join(map(str, row)) for row in PLACES.T),
        "\n".join(",".join(map(str, [n, *row])) for n, row in zip("xy", PLACES.T, strict=True)),
    ],
)
def test_positions_are_read_as_people_save_them(text, capture):
    (table := capture.with_name("places.csv")).write_text(text, encoding="utf-8")
    recording = bd.load(capture, positions_metres=table, frequency=343, speed=343)
    assert_allclose(recording.array.positions, ARRAY.positions)


def test_an_evenly_spaced_column_is_no_index(capture):
    (table := capture.with_name("places.csv")).write_text("\n".join(f"{n / 2},0" for n in range(5)))
    assert_allclose(bd.load(capture, positions=table).array.positions[:, 0], np.arange(5) / 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lines("{x},{y}", places=PLACES[:3]), "describes 3 sensors.*has 5 channels"),
        (lines("{n},{x},{y}"), "could be an index"),
        (lines("{x},{y}", 1000), "wrong unit"),
        ("x_mm,y_mm\n" + lines("{x},{y}"), "Use --positions-metres"),
        ("radius,angle\n" + lines("{x},{y}"), "not x and y"),
    ],
)
def test_a_bad_table_is_refused(text, cause, capture):
    (table := capture.with_name("places.csv")).write_text(text)
    with pytest.raises(bd.InputError, match=cause):
        bd.load(capture, positions=table)


def test_channels_pick_their_rows_and_a_ring_takes_a_spacing(capture):
    picked = bd.load(capture, positions=PLACES, channels=[4, 0, 2]).array
    assert_allclose(picked.positions, ARRAY.positions[[4, 0, 2]])
    assert bd.load(capture, ring=True, spacing=0.3).array == bd.UCA(5, 0.3)
    for options, cause in [
        ({"ring": True}, "--ring needs"),
        ({"spacing": 0.5, "positions": PLACES}, "each give the geometry"),
        ({"positions": PLACES, "speed": 343}, "--speed does not apply"),
    ]:
        with pytest.raises(bd.InputError, match=cause):
            bd.load(capture, **options)


def test_a_measured_table_comes_from_a_file(capture, command):
    angles, table = np.arange(0, 360, 5.0), capture.with_name("table.npz")
    np.savez(table, response=ARRAY.steering(angles), angles_deg=angles)
    _, out, _ = command("estimate", capture, "--response", table, "--method", "music", "--json")
    assert json.loads(out)["directions_deg"] == pytest.approx([130], abs=0.3)


def test_sigmfs_azimuth_is_clockwise_on_any_shape(tmp_path):
    points = [(0, y, z) for z in (0.25, -0.25) for y in (0.5, 0, -0.5)]
    towards = np.array([np.cos(0.3), -np.sin(0.3), 0]) * np.cos(0.2) + [0, 0, np.sin(0.2)]
    signal = bd.simulate(bd.ULA(2), [0]).y[0]
    np.outer(signal, np.exp(2j * np.pi * np.dot(points, towards))).astype("<c8").tofile(
        tmp_path / "a.sigmf-data"
    )
    capture = {"core:sample_start": 0, "core:frequency": 299792458.0}
    capture["spatial:element_geometry"] = [{"point": point} for point in points]
    head = {"core:datatype": "cf32_le", "core:version": "1.2.0", "core:num_channels": 6}
    meta = {"global": head, "captures": [capture], "annotations": []}
    (tmp_path / "a.sigmf-meta").write_text(json.dumps(meta))
    fit = bd.estimate(bd.load(tmp_path / "a.sigmf-meta"), sources=1, method="music")
    assert_allclose(np.deg2rad([fit.directions[0], fit.elevations[0]]), [0.3, 0.2], atol=1e-4)


@pytest.mark.parametrize("name", ["scene.npz", "scene.mat"])
def test_a_simulated_ring_carries_its_geometry_to_track(name, tmp_path, command):
    ring = ("--ring", "--sensors", 5, "--spacing", 0.4, "--no-coupling")
    assert (
        command("simulate", tmp_path / name, *ring, "--directions", 200, "--elevations", 35)[0] == 0
    )
    options = ("--frame", 100, "--method", "music", "--sources", 1, "--elevation", 0, 90)
    (found,) = csv.DictReader(command("track", tmp_path / name, *options)[1].splitlines())
    angles = [float(found[key]) for key in ("direction_deg", "elevation_deg")]
    assert angles == pytest.approx([-160, 35], abs=0.6)
