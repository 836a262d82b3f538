import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyproj import Geod
from shapely.geometry import Point, shape

import bayesdoa as bd

EARTH = Geod(ellps="WGS84")


def sighted(latitude, longitude, metres):
    """Return stations about a source, as rows of latitude, longitude and its bearing from there."""
    paths = [(20, 1), (130, 0.6), (250, 1.4)]
    ends = [EARTH.fwd(longitude, latitude, way, share * metres) for way, share in paths]
    return [(north, east, back % 360) for east, north, back in ends]


@pytest.mark.parametrize(
    ("latitude", "longitude", "metres"),
    [
        (52.2, 0.1, 3e3),
        (-33.9, 151.2, 8e4),
        (-16.5, 179.9999, 2e4),
        (65, -180, 6e5),
        (89.5, 9, 9e4),
    ],
)
def test_geojson_agrees_with_geodesics_worked_out_apart(latitude, longitude, metres):
    rows = sighted(latitude, longitude, metres)
    stations = [bd.Station.on_earth(north, east, 40, clockwise=False) for north, east, _ in rows]
    fix = bd.locate([(40 - bearing, 0.1) for *_, bearing in rows], stations)
    features = json.loads(json.dumps(fix.to_geojson(), allow_nan=False))["features"]
    shapes = {each["properties"]["role"]: shape(each["geometry"]) for each in features}

    assert EARTH.inv(*shapes["position"].coords[0], longitude, latitude)[2] < 1e-4 * metres
    region = shapes["region"]
    assert region.is_valid and region.intersects(Point(longitude, latitude))
    assert len(region.geoms) == 1 + (abs(longitude) > 179)
    assert all(
        part.exterior.is_ccw and part.bounds[2] - part.bounds[0] < 90 for part in region.geoms
    )
    ellipse = np.pi * 5.99 * np.sqrt(np.linalg.det(fix.covariance))
    assert EARTH.geometry_area_perimeter(region)[0] == pytest.approx(ellipse, rel=0.25)
    assert all(np.abs(each.bounds[::2]).max() <= 180 for each in shapes.values())
    assert fix.contains((latitude, longitude)) and not fix.contains((latitude - 0.2, longitude))


def test_a_region_may_span_180_degrees():
    rows = sighted(-16.5, -179.99, 2e4)
    stations = [bd.Station.on_earth(north, east) for north, east, _ in rows]
    fix = bd.locate([row[2] for row in rows], stations, region=((-17, -16), (179, -179)))
    assert_allclose(fix.position, (-16.5, -179.99), atol=1e-3)


def test_the_command_takes_recordings_saved_fits_and_bearings(tmp_path, command):
    ring, rows = bd.UCA(5, 0.4), sighted(48.1, 11.6, 2e3)
    np.save(tmp_path / "a.npy", bd.simulate(ring, [rows[0][2] - 30], coupling_db=None).y)
    y = bd.simulate(ring, [200 - rows[1][2]], coupling_db=None).y
    bd.estimate(y, ring).save(tmp_path / "b.nc")
    (table := tmp_path / "stations.csv").write_text(
        "name,lat,lon,heading,clockwise,file,bearing,sd\nroof,{},{},30,true,a.npy,,\n".format(
            *rows[0]
        )
        + "mast,{},{},200,false,b.nc,,\n".format(*rows[1])
        + "van,{},{},,,,{},0.5\n".format(*rows[2])
    )
    outputs = "--geojson", tmp_path / "fix.geojson", "--plot", tmp_path / "map.png"
    array = "--ring", "--spacing", 0.4, "--sensors", 5
    status, out, error = command("locate", table, *array, "--json", *outputs)
    assert (status, error) == (0, "")
    assert_allclose(json.loads(out)["position"], (48.1, 11.6), atol=2e-4)
    assert [each["name"] for each in json.loads(out)["stations"]] == ["roof", "mast", "van"]
    assert json.loads((tmp_path / "fix.geojson").read_text())["type"] == "FeatureCollection"
    assert (tmp_path / "map.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize(
    "text",
    [
        "east,north,bearing\n0,0,45\n2000,0,315\n0,2000,135",
        "# km\nStation;Y [km];X [km];Azimuth (deg)\nA;0;0;45\nB;0,0;2,0;315\nC;2,0;0;135",
        "x y heading angle sd\n0 0 40 5 1\n2000 0 300 15 1\n0 2000 180 -45 2",
    ],
)
def test_tables_in_metres(text, tmp_path, command):
    (table := tmp_path / "s.csv").write_text(text)
    assert_allclose(json.loads(command("locate", table, "--json")[1])["position"], 1000, atol=25)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("east,bearing\n0,45\n9,315", (), "either east and north"),
        ("x,y,heading\n0,0,45\n9,0,315", (), "named file"),
        ("x,y,file\n0,0,s.csv\n9,0,s.csv", (), "no heading"),
        ("x,y,bearing,sd\n0,0,,1\n9,0,315,1", (), "Line 2"),
        ("x,y,bearing,magnetic heading\n0,0,4,1\n9,0,315,1", (), "true north"),
        ("x,y,true bearing,heading\n0,0,4,1\n9,0,315,1", (), "compass bearings already"),
        ("lat,lon,bearing\n0,0,45\n99,0,315", (), "Line 3"),
        ("x,y,bearing\n0,0,45\n9,0,315", ("--spacing", 0.5), "lists none"),
        ("x,y,bearing\n0,0,45\n9,0,315", ("--geojson", "out.geojson"), "latitude and longitude"),
    ],
)
def test_bad_tables_name_their_cause(text, options, cause, tmp_path, command):
    (table := tmp_path / "s.csv").write_text(text)
    status, out, error = command("locate", table, *options)
    assert (status, out) == (2, "") and cause in error
