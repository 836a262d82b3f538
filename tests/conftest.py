import gc
import os
import sys
import tempfile
import time
from pathlib import Path

# Set before JAX, NumPy or Matplotlib is imported. Workers and subprocesses inherit them.
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="bayesdoa-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


def pytest_unconfigure():
    if "_cache" in globals():
        _cache.cleanup()


@pytest.fixture
def x64():
    """Double precision, for tests that call model functions and kernels directly."""
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def third_party():
    """The folder of other authors' recordings, which this repository does not hold."""
    folder = Path(os.environ.get("BAYESDOA_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the third-party recordings are absent; set BAYESDOA_DATA to their folder")
    return folder


@pytest.fixture
def command(capsys):
    """Run the command in this process, and return its exit status, stdout and stderr."""
    from bayesdoa._cli import main

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """Each compiled kernel maps memory, and Linux aborts a process at about 65,000 mappings."""
    start = time.monotonic()
    yield
    maps, is_due = Path("/proc/self/maps"), time.monotonic() - start > 1  # It may have compiled.
    if (
        is_due
        and "jax" in sys.modules
        and maps.exists()
        and maps.read_bytes().count(b"\n") > 30_000
    ):
        sys.modules["jax"].clear_caches()
        gc.collect()
