import json
import subprocess
import sys

import pytest

import bayesdoa as bd
from bayesdoa._cli import _COMMANDS

TRUTH = [-8.268, 18.128, 30.428]


def test_the_demo_prints_the_truth_beside_the_estimate(command, tmp_path):
    status, out, error = command("demo", "--plot", tmp_path / "demo.png")
    rows = [line.split() for line in out.splitlines() if " to " in line]
    assert (status, error) == (0, "")
    assert [float(row[1]) for row in rows] == TRUTH
    assert [float(row[0]) for row in rows] == pytest.approx(TRUTH, abs=0.1)
    assert (tmp_path / "demo.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".npy", ".csv"])
def test_a_simulated_file_gives_the_librarys_result(command, tmp_path, suffix):
    path = tmp_path / f"scene{suffix}"
    assert command("simulate", path, "--seed", 3)[0] == 0
    spacing = ("--spacing", 0.5) if suffix in (".npy", ".csv") else ()
    status, out, _ = command("estimate", path, *spacing, "--sector", -60, 60, "--json")
    scene = bd.paper_scene(seed=3)
    expected = bd.estimate(scene.y, scene.array, sector=scene.sector)
    content = json.loads(out)
    assert status == 0
    assert content["directions_deg"] == pytest.approx(expected.directions, abs=1e-6)
    fixed = {
        "format_version",
        "method",
        "intervals_deg",
        "converged",
        "warnings",
        "angle_convention",
    }
    assert fixed <= content.keys()


def test_warnings_go_to_stderr(command, tmp_path):
    command("simulate", tmp_path / "scene.npz")
    status, out, error = command("estimate", tmp_path / "scene.npz", "--sources", 4)
    assert (status, "warning" in out, "does not support" in error) == (0, False, True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--sources", 30), "too many"),
        (("--sector", 10, -10), "sector"),
        (("--spacing", -1), "spacing"),
        (("--plot", "absent/out.png"), "create the folder"),
        (("--plot", "out.xyz"), "image format"),
        (("--model", "absent.py"), "no model file"),
        (("--method", "music", "--model", "grid"), "no priors"),
    ],
)
def test_bad_input_exits_2_with_one_message(command, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    command("simulate", "scene.npz")
    status, out, error = command("estimate", "scene.npz", *arguments)
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert cause in error
    assert [path.name for path in tmp_path.iterdir()] == ["scene.npz"]


def test_help_imports_no_jax():
    script = f"""
import contextlib, sys
from bayesdoa._cli import main
for words in [[], *([name] for name in {list(_COMMANDS)})]:
    with contextlib.suppress(SystemExit):
        main([*words, "--help"])
assert "jax" not in sys.modules
"""
    done = subprocess.run(
        [sys.executable, "-c", script], check=True, capture_output=True, text=True
    )
    assert done.stdout.count("usage:") == len(_COMMANDS) + 1


@pytest.mark.slow
def test_dfsmc_on_recordings_by_others(command, third_party):
    radar = third_party / "radar86" / "realData_demo.mat"
    options = ("--sources", 2, "--method", "dfsmc", "--json")
    out = command("estimate", radar, "--spacing", 0.5, *options)[1]
    assert json.loads(out)["directions_deg"] == pytest.approx([0, 7], abs=0.3)
    for name, truth in [("sources_0_5.out", [0, 5]), ("sources_m30_45.out", [-30, 45])]:
        out = command("estimate", third_party / "dipole9" / name, "--spacing", 0.287, *options)[1]
        assert json.loads(out)["directions_deg"] == pytest.approx(truth, abs=3.5)


@pytest.mark.parametrize("name", _COMMANDS)
def test_help_starts_with_an_example_that_parses(name, command, monkeypatch):
    label, program, *words = command(name, "--help")[1].splitlines()[0].split()
    monkeypatch.setattr(f"bayesdoa._cli.{name}.run", lambda args: print("parsed"))
    assert (label, program, words[0]) == ("example:", "bayesdoa", name)
    assert command(*words) == (0, "parsed\n", "")
