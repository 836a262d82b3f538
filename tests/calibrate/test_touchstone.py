"""Touchstone files, against the specification's formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd
from bayesdoa._results.touchstone import read_scattering

EYE = np.eye(3)
S = np.random.default_rng(0).normal(size=(3, 3, 2)) @ [0.15, 0.15j]


def read(tmp_path, head, matrices, megahertz=433.0, name="a.s3p", end=""):
    rows = [
        f"{at} " + "\n".join(" ".join(f"{v.real} {v.imag}" for v in row) for row in matrix)
        for at, matrix in zip((428, 438), matrices, strict=True)
    ]
    (tmp_path / name).write_text("\n".join([head, *rows, end]))
    return read_scattering(tmp_path / name, 3, 1e6 * megahertz, None)


@pytest.mark.parametrize(
    ("head", "matrix"),
    [
        ("# S R 50 MHz RI", S),
        ("! a remark\n#ri mhz ! and another", S),
        ("# MHz Y RI R 50", (EYE - S) @ np.linalg.inv(EYE + S)),
        ("# MHz Z RI R 75", (EYE + S) @ np.linalg.inv(EYE - S)),
    ],
)
def test_any_order_of_options_and_any_kind_give_the_same_network(tmp_path, head, matrix):
    assert_allclose(read(tmp_path, head, [matrix] * 2), S, atol=1e-12)


@pytest.mark.parametrize("form", ["Upper", "Lower"])
def test_version_2_has_plain_siemens_and_triangles(tmp_path, form):
    symmetric = (S + S.T) / 2
    y = (EYE - symmetric) @ np.linalg.inv(EYE + symmetric) / 50
    rows = [row[n:] if form == "Upper" else row[: n + 1] for n, row in enumerate(y)]
    head = "[Version] 2.0\n# MHz Y RI R 50\n[Number of Ports] 3\n[Number of Frequencies] 2\n"
    head += f"[Matrix Format] {form}\n[Network Data]"
    assert_allclose(
        read(tmp_path, head, [rows] * 2, name="a.ts", end="[End]"), symmetric, atol=1e-12
    )


def test_a_cable_keeps_its_magnitudes_or_the_file_is_too_coarse(tmp_path):
    head = "# MHz S RI R 50"
    assert_allclose(read(tmp_path, head, [S, S * np.exp(-1.4j)]), S * np.exp(-0.7j))
    assert_allclose(read(tmp_path, head, [S, -S], 428), S)
    with pytest.raises(bd.InputError, match="too coarse"):
        read(tmp_path, head, [S, S * np.exp(-3j)])
    with pytest.raises(bd.InputError, match="'ohm'"):
        read(tmp_path, head + " ohm", [S, S])
