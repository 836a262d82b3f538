"""Each way of installing puts the package in a folder of its own, and runs the demo from there."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
pytestmark = pytest.mark.slow


def python(*words, **options):
    line = [sys.executable, *map(str, words)]
    return subprocess.run(line, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo(route, tmp_path):
    if route == "wheel":
        python("-m", "build", "--outdir", tmp_path, ROOT)
        source = next(tmp_path.glob("*.whl"))
    elif (ROOT / ".git").exists():
        source = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this copy is not a git checkout")
    site = tmp_path / "site"
    python("-m", "pip", "install", "--quiet", "--no-deps", "--target", site, source)
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    script = "import bayesdoa as bd; bd.dipole_scene(); print(bd.__file__)"
    assert python("-c", script, **outside).startswith(str(site))
    result = json.loads(python(site / "bin" / "bayesdoa", "demo", "--json", **outside))
    assert result["directions_deg"] == pytest.approx(result["truth_deg"], abs=0.1)
    if route == "wheel":
        assert_the_manuals_commands_run(site, outside)


def assert_the_manuals_commands_run(site, outside):
    """The tutorial's Python comes first, since it writes a file that its commands read."""
    tutorial, readme = ((ROOT / n).read_text("utf-8") for n in ("docs/first_steps.md", "README.md"))
    python("-c", "\n".join(re.findall(r"(?s)```python\n(.*?)```", tutorial)), **outside)
    lines = re.findall(r"(?m)^\$ (.*)", readme) + re.findall(r"(?s)```sh\n(.*?)```", tutorial)
    outside["env"]["PATH"] = f"{site / 'bin'}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(["bash", "-e", "-c", "\n".join(lines)], capture_output=True, **outside)
    assert done.returncode == 0, done.stderr
    *_, last = done.stdout.decode().splitlines()
    assert float(last.split(",")[4]) == pytest.approx(70, abs=1)
