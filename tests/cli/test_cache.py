"""The command's cache of compiled code."""

import os
import subprocess
import sys

import pytest

from bayesdoa._cli import cache

COMPILE = """from bayesdoa._cli.cache import compilations_cached
with compilations_cached():
    import jax
    print(jax.jit(lambda x: 2 * x + 1)(3.0))"""


@pytest.mark.slow
def test_a_damaged_entry_is_replaced(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    del environment["JAX_COMPILATION_CACHE_DIR"]

    def run():
        done = subprocess.run([sys.executable, "-c", COMPILE], env=environment, capture_output=True)
        assert (done.returncode, done.stdout.strip(), done.stderr) == (0, b"7.0", b"")

    run()
    (entry,) = (tmp_path / "bayesdoa").glob("*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:20])
    run()
    assert entry.stat().st_size > 100


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="Windows has no such modes")
@pytest.mark.parametrize(
    ("mode", "is_used"), [(0o700, True), (0o755, True), (0o770, False), (0o1777, False)]
)
def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch, mode, is_used):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "bayesdoa").mkdir()
    (tmp_path / "bayesdoa").chmod(mode)
    assert (cache.own_folder() is not None) == is_used


def test_the_oldest_entries_go_first(tmp_path):
    for age in range(5):
        (path := tmp_path / f"{age}-cache").write_bytes(bytes(100))
        os.utime(path, (1e9 - age, 1e9 - age))
    cache.trim(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0-cache", "1-cache"]
