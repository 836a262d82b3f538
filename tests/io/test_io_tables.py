"""Tables of positions, surveys and responses: each reads as it was meant, or is refused."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesdoa as bd
from bayesdoa._io.tables.positions import read_positions
from bayesdoa._io.tables.responses import read_response
from bayesdoa._io.tables.survey import read_survey, survey_table

METRES = np.array([(-32, 5, 0), (3, -41, 12), (27, 8, -6), (-4, 36, 9), (15, 19, 2)]) / 1000
SPELLINGS = {
    1.0: ["m", "metres", "Meters"],
    1e-2: ["cm", "centimetres", "CM"],
    1e-3: ["mm", "millimeters", "Millimetre"],
    0.0254: ["in", "inch", "inches"],
    0.3048: ["ft", "feet"],
}
NAMINGS = ["{a} ({u})", "{A}_{u}", "{a} [{u}]", "{a}/{u}", "pos {a} in {u}", "Mic {A} ({u})"]


def positions(text, name="a.csv", in_metres=True):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_text(text, encoding="utf-8")
        return read_positions(Path(folder, name), in_metres)


@settings(max_examples=400)
@given(
    st.sampled_from([(size, word) for size, words in SPELLINGS.items() for word in words]),
    st.sampled_from(["names", "last name", "cells", "title", "comment", "row", "column"]),
    st.sampled_from(NAMINGS),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (", ", "."), ("  ", ".")]),
    st.permutations(range(3)),
    st.sampled_from([None, "{}", "ch{}", "Mic {}"]),
    st.permutations(range(5)),
    st.integers(0, 8),
    st.booleans(),
)
def test_one_geometry_reads_back_however_it_is_written(
    unit, where, naming, marks, axes, label, order, first, is_turned
):
    (size, word), (separator, decimal) = unit, marks
    order = list(order) if label else list(range(5))
    columns = []
    for axis in axes:
        letter, is_named = "xyz"[axis], where == "names" or (where, axis) == ("last name", axes[-1])
        name = naming.format(a=letter, A=letter.upper(), u=word) if is_named else letter
        cells = [f"{value / size:.7f}".replace(".", decimal) for value in METRES[order, axis]]
        cells = [f"{cell} {word}" for cell in cells] if where == "cells" else cells
        columns.append([name, *[word] * (where == "row"), *cells])
    if label:
        names = [label.format(first + channel) for channel in order]
        columns.insert(0, ["channel", *["-"] * (where == "row"), *names])
    if where == "column":
        columns.append(["unit", *[word] * 5])
    rows = columns if is_turned else zip(*columns, strict=True)
    above = {"title": f"Positions in {word}\n\n", "comment": f"# ring of 32 mm; units: {word}\n"}
    text = above.get(where, "") + "\n".join(separator.join(row) for row in rows)
    try:
        found, warnings = positions(text)
    except bd.InputError as refusal:
        # Only a table that is turned, or whose cells run together, may be too odd to read.
        assert is_turned or separator == "  ", f"{text}\n{refusal}"
        assert "a.csv" in str(refusal)
    else:
        assert_allclose(found, METRES, atol=1e-7, err_msg=text)
        assert not warnings


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("rho,phi", '"rho, phi", is not understood'),
        ("lat,lon", "not x and y"),
        ("x,gain", "which columns are x and y"),
        ("x (cubits),y (cubits)", "not understood"),
        ("x,y error", "not understood"),
        ("x,x", "2 columns for x"),
        ("x (deg),y (deg)", "not of lengths"),
        ("x (λ),y (λ)", "Use --positions."),
        ("# in mm or in cm\nx,y", "several units"),
    ],
)
def test_a_header_that_is_not_understood_is_refused(header, cause):
    with pytest.raises(bd.InputError, match=cause):
        positions(header + "".join(f"\n{x},{y}" for x, y, _ in METRES))


def test_other_columns_are_named_and_labels_that_clash_are_refused():
    rows = [f"\n{n},{x},{y},0.1,{4 - n}" for n, (x, y, _) in enumerate(METRES)]
    found, (warning,) = positions("mic,x,y,x error,channel" + "".join(rows))
    assert_allclose(found[:, :2], METRES[::-1, :2])
    assert "x error" in warning
    with pytest.raises(bd.InputError, match="different orders"):
        positions("mic,x,y,gain,sensor" + "".join(rows))


def test_acoular_and_odas():
    points = "".join(f'<pos Name="P" x="\t{x}" y="{y}" z="{z}"/>' for x, y, z in METRES)
    xml = f'<?xml version="1.1" encoding="utf-8"?><MicArray name="a">{points}</MicArray>'
    assert_allclose(positions(xml, "a.xml")[0], METRES)
    mics = ",\n".join(
        f"{{ mu = ( {x:+}, {y:+}, {z:+} ); direction = (0, 0, 1); }}" for x, y, z in METRES
    )
    cfg = f"mapping: {{ map: (6, 2, 3, 4, 5); }}\n# mu = (9, 9, 9)\nmics = (\n{mics}\n);\nmu = 0.3;"
    assert_allclose(positions(cfg, "a.cfg")[0], METRES[[1, 2, 3, 4, 0]])
    for text, cause in [
        (xml[:-5], "Acoular"),
        ("<!DOCTYPE a>" + xml, "DOCTYPE"),
        ("mics = ();", "ODAS"),
    ]:
        with pytest.raises(bd.InputError, match=cause):
            positions(text)
    with pytest.raises(bd.InputError, match="--positions-metres"):
        positions(xml, in_metres=False)


def test_shuffled_labels_with_one_odd_among_them_are_refused():
    with pytest.raises(bd.InputError, match="Label every row alike"):
        positions("mic,x,y\nspare,0,0\nm3,1,0\nm1,0,1\nm2,1,1")
    assert_allclose(positions("mic,x,y\ncentre,0,0\nm1,1,0\nm2,0,1")[0][:, 0], [0, 1, 0])


@pytest.mark.parametrize("rows", [5000, 2_000_000])
def test_an_oversize_table_is_refused_before_it_is_parsed(rows, monkeypatch):
    monkeypatch.setattr("bayesdoa._io.tables.positions.parse_headed", None)
    with pytest.raises(bd.InputError, match="at most 1024 rows"):
        positions("x,y\n" + "0.1,0.2\n" * rows)


def survey(tmp_path, header, *rows):
    for name in "ab":
        (tmp_path / f"{name}.npy").touch()
    (tmp_path / "s.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
    entries, warnings = read_survey(survey_table(tmp_path / "s.csv"))
    return [entry[1:] for entry in entries], [warning.kind for warning in warnings]


@pytest.mark.parametrize(
    ("header", "rows", "angles", "kinds"),
    [
        (
            "file,azimuth,angle error",
            ["a.npy,-50,0.3", "b.npy,20,0.1"],
            [(-50, None), (20, None)],
            ["ignored-cells"],
        ),
        (
            "sd of angle;File;Bearing",
            ["1;a.npy;10,5°", "2;b.npy;?"],
            [(10.5, None), (None, None)],
            ["ignored-cells"],
        ),
        (
            "file,angle,elevation (m)",
            ["a.npy,10,2", "b.npy,20,2"],
            [(10, None), (20, None)],
            ["ignored-cells"],
        ),
        (
            "file,angle,elevation",
            ["a.npy,10,2 m", "b.npy,20,2 m"],
            [(10, None), (20, None)],
            ["ignored-cells"],
        ),
        (
            "file,angle (rad),elevation",
            [f"a.npy,{np.pi},{np.pi / 6}", "b.npy,0,"],
            [(180, 30), (0, None)],
            [],
        ),
        ("# angles in radians", [f"a.npy {np.pi / 2}", "b.npy 0"], [(90, None), (0, None)], []),
        (
            "file,angle",
            ["a.npy,0.52", "b.npy,-1.05"],
            [(0.52, None), (-1.05, None)],
            ["assumed-unit"],
        ),
        ("file,angle (deg)", ["a.npy,0.52", "b.npy,-1.05"], [(0.52, None), (-1.05, None)], []),
    ],
)
def test_a_survey_takes_the_angle_and_nothing_like_it(tmp_path, header, rows, angles, kinds):
    found, said = survey(tmp_path, header, *rows)
    assert_allclose(np.array(found, float), np.array(angles, float))
    assert said == kinds


@pytest.mark.parametrize(
    "header", ["file,angle error", "file,heading", "what,where", "file,az,bearing"]
)
def test_a_survey_with_no_one_angle_is_refused(tmp_path, header):
    cells = ",10" * header.count(",")
    with pytest.raises(bd.InputError, match=header.replace(",", ", ")):
        survey(tmp_path, header, f"a.npy{cells}", f"b.npy{cells}")


RING, ANGLES = bd.UCA(4, 0.3), np.arange(0, 360, 10.0)
RESPONSE = RING.steering(ANGLES) * np.array([[1], [0.5], [2], [1]])


def write_response(path, angle, parts):
    columns = [
        (name.format(n), part(RESPONSE[n])) for n in (1, 0, 2, 3) for name, part in parts.items()
    ]
    columns.insert(2, (angle, np.deg2rad(ANGLES) if "rad" in angle else ANGLES))
    rows = zip(*([name, *map(str, values)] for name, values in columns), strict=True)
    path.write_text("\n".join(map(",".join, rows)))


@pytest.mark.parametrize(
    ("angle", "parts"),
    [
        ("angle", {"re{}": np.real, "im{}": np.imag}),
        ("azimuth (rad)", {"ch{}": lambda values: values}),
        ("az", {"mag{} (dB)": lambda v: 20 * np.log10(abs(v)), "angle{} (rad)": np.angle}),
    ],
)
def test_a_response_comes_from_a_table(tmp_path, angle, parts):
    write_response(tmp_path / "r.csv", angle, parts)
    response, angles, _ = read_response(tmp_path / "r.csv")
    assert_allclose(response, RESPONSE, atol=1e-12)
    assert_allclose(angles, ANGLES, atol=1e-9)


def test_the_command_takes_that_table_and_mirrors_any_geometry(tmp_path, command):
    write_response(table := tmp_path / "r.csv", "angle", {"re{}": np.real, "im{}": np.imag})
    y = bd.simulate(RING, [130], snr_db=30).y
    np.save(ideal := tmp_path / "y.npy", y)
    np.save(uneven := tmp_path / "z.npy", y * np.abs(RESPONSE[:, :1]))
    ring = ("--ring", "--spacing", 0.3)

    def direction(*words):
        out = command("estimate", *words, "--method", "music", "--sources", 1, "--json")[1]
        return json.loads(out)["directions_deg"][0]

    assert direction(uneven, "--response", table) == pytest.approx(130, abs=0.5)
    assert direction(uneven, "--response", table, "--mirror") == pytest.approx(-130, abs=0.5)
    assert direction(ideal, *ring, "--mirror") == pytest.approx(-130, abs=0.5)
    assert direction(ideal, *ring, "--flip") == pytest.approx(-50, abs=0.5)
    assert command("calibrate", table, "--survey", *ring, "-o", tmp_path / "c.json")[0] == 0
    assert direction(uneven, *ring, "--calibration", tmp_path / "c.json") == pytest.approx(
        130, abs=0.5
    )


def test_the_result_says_how_wide_the_array_is_and_doubts_huge_microphones():
    y = np.random.default_rng(0).normal(size=(5, 4000))
    usual, huge = (
        bd.estimate(
            y,
            bd.Array.in_metres(scale * METRES[:, :2]),
            sample_rate=8000,
            sources=1,
            method="srp-phat",
        )
        for scale in (1, 39.37)
    )
    assert "array 0.0773 m across" in repr(usual)
    assert usual.to_dict()["width_m"] == pytest.approx(0.0773, abs=1e-4)
    assert ["unusual-size" in [w.kind for w in fit.warnings] for fit in (usual, huge)] == [
        False,
        True,
    ]
