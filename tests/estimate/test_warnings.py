import copy
import json
import pickle
import re
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

import bayesdoa as bd
from bayesdoa._util.notices import Kind, Notice
from bayesdoa._util.text import percent

ROOT = Path(__file__).parents[2]
LINE = bd.ULA(6)
GRID = np.array([[x, y, 0.0] for x in range(3) for y in range(3)])


def kinds(result):
    return [each.kind for each in result.warnings]


def music(y, array=LINE, **options):
    return bd.estimate(y, array, **{"method": "music", "sources": 1} | options)


def tilted(degrees, spacing=0.4):
    """Return the positions of a square panel that is turned about x."""
    cos, sin = np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))
    return spacing * GRID @ np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])


def seen(positions, azimuth, elevation, /, **options):
    array = bd.Array(positions)
    return music(bd.simulate(array, [azimuth], elevations=[elevation]).y, array, **options)


def named(warning):
    """Return each azimuth and elevation that a warning names, from the lowest up."""
    pairs = re.findall(r"(-?[\d.]+)° at elevation (-?[\d.]+)°", warning)
    return sorted(([float(a), float(e)] for a, e in pairs), key=lambda pair: pair[1])


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_notice_is_its_text_and_keeps_its_kind(clone):
    notice = clone(Notice("poor-fit", "It is poor."))
    assert (notice, notice.kind, json.dumps(notice)) == ("It is poor.", "poor-fit", '"It is poor."')
    assert (notice.about("nuts"), notice.about("nuts").kind) == ("nuts: It is poor.", "poor-fit")


def test_the_manual_lists_each_kind_once():
    page = (ROOT / "docs" / "warnings.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\| `([a-z-]+)` \|", page, re.MULTILINE)) == sorted(get_args(Kind))


def test_plain_text_has_the_kind_other():
    fit = replace(music(bd.simulate(LINE, [10]).y), warnings=["mine", Notice("alias", "theirs")])
    assert kinds(fit) == fit.to_dict()["warning_kinds"] == ["other", "alias"]
    assert [type(each) for each in fit.to_dict()["warnings"]] == [str, str]
    assert kinds(bd.Calibration(LINE, warnings=["mine"])) == ["other"]


def test_the_data_the_method_and_the_geometry_each_give_their_kind():
    y = bd.simulate(LINE, [10]).y
    assert kinds(music(y)) == []
    assert kinds(music(y, sources=None)) == ["count-from-eigenvalues"]
    assert kinds(music(y * (np.arange(6) != 2)[:, None])) == ["dead-channel"]
    assert kinds(music(y.real + 0j, sources=2)) == ["real-data"]
    assert "at-edge" in kinds(music(y, sector=(-30, 9)))
    wide = bd.ULA(6, 1.0)
    assert kinds(music(bd.simulate(wide, [10]).y, wide)) == ["alias"]


def test_a_files_kinds_reach_the_rows_of_a_track(command, tmp_path):
    np.save(tmp_path / "y.npy", bd.simulate(LINE, [10], snapshots=230).y)
    options = ("--spacing", 0.5, "--frame", 100, "--method", "music", "--json")
    rows = map(json.loads, command("track", tmp_path / "y.npy", *options)[1].splitlines())
    assert [row["warning_kinds"] for row in rows] == [
        ["unused-data", "count-from-eigenvalues"],
        ["count-from-eigenvalues"],
    ]


def test_a_scans_rows_have_their_kinds():
    array, tone = bd.ULA(6, 1.0), np.exp(0.2j * np.pi * np.arange(16384))
    noise = np.random.default_rng(0).normal(size=(6, 2 * 16384)).view(complex)
    signals = bd.scan(array.steering([10]) * tone + noise, array, sample_rate=1e5, method="music")
    content = signals.to_dict()
    assert content["warning_kinds"] == kinds(signals)
    assert "alias" in content["signals"][0]["warning_kinds"]
    assert "alias" in [each.kind for each in signals._warnings()]


def test_a_calibrations_file_keeps_the_kinds(tmp_path):
    kept = ROOT / "tests" / "files" / "calibration_v3.json"
    calibration = bd.Calibration.load(kept)
    assert kinds(calibration) == ["weak-calibration"]
    calibration.save(tmp_path / "again.json")
    content = json.loads((tmp_path / "again.json").read_text())
    assert content == json.loads(kept.read_text())
    del content["warning_kinds"]
    (tmp_path / "old.json").write_text(json.dumps(content | {"format_version": 2}))
    assert kinds(bd.Calibration.load(tmp_path / "old.json")) == ["other"]


def test_a_share_is_never_written_with_an_exponent():
    assert [percent(x) for x in (0.9996, 0.347, 0.0123)] == ["100%", "35%", "1.2%"]


@pytest.mark.parametrize("method", ["music", "refined"])
def test_a_tilted_panel_names_the_mirror_image(method):
    # A tilt of 45° swaps y and z, and so takes (90°, 10°) to (90°, 80°).
    array = bd.Array(tilted(45))
    y = bd.simulate(array, [90], elevations=[10], snr_db=30).y
    fit = music(y, array, method=method)
    (warning,) = (each for each in fit.warnings if each.kind in ("mirror-image", "alias"))
    assert warning.kind == "mirror-image"
    np.testing.assert_allclose(named(warning), [[90, 10], [90, 80]], atol=0.5)


def test_a_steep_panel_confuses_front_and_back():
    (warning,) = seen(tilted(85), 60, 0).warnings
    assert warning.kind == "mirror-image"
    np.testing.assert_allclose(named(warning), [[60, 0], [-59.6, 8.6]], atol=1)


def test_a_wide_band_has_the_mirror_image_too():
    array, frequencies = bd.Array.in_metres(tilted(45, 0.05), speed=343), np.linspace(1e3, 3e3, 8)
    values = [
        bd.simulate(bd.Array(tilted(45, 0.05 * f / 343)), [90], elevations=[10], seed=n).y
        for n, f in enumerate(frequencies)
    ]
    fit = music(bd.Spectra(np.array(values), frequencies), array, method="srp-phat")
    assert kinds(fit) == ["mirror-image"]
    np.testing.assert_allclose(named(fit.warnings[0]), [[90, 10], [90, 80]], atol=2)


@pytest.mark.parametrize(
    ("positions", "azimuth", "elevation", "options"),
    [
        (tilted(0), 40, 0, {}),
        (tilted(0), 40, 30, {"elevation": (0, 90)}),
        (tilted(0), 40, 30, {"elevation": 30}),
        (tilted(90), 60, 20, {}),  # An upright panel is searched only in front.
        (tilted(45), 90, 10, {"elevation": (-20, 40)}),
        (tilted(45), 90, 10, {"elevation": 10}),
        (tilted(85), 60, 0, {"sector": (0, 180)}),
        (tilted(45), 90, 45, {"method": "refined"}),  # in the plane: its own image
        (tilted(45)[[0, 3, 6]], 60, 0, {}),  # a line
        (np.vstack([tilted(45), [0.4, 0, 0.5]]), 90, 10, {}),  # not flat
    ],
)
def test_no_mirror_image_is_named_where_none_was_searched(positions, azimuth, elevation, options):
    fit = seen(positions, azimuth, elevation, **options)
    assert len(fit.directions) == 1 and "mirror-image" not in kinds(fit)
