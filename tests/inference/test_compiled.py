from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayesdoa._inference.density.compiled import Compiled


@jax.tree_util.register_static
class Model(NamedTuple("Model", [("is_stock", bool), ("power", int)])):
    pass


@pytest.fixture
def folder(tmp_path, x64):
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)


def test_a_trace_is_made_once_for_each_structure_and_again_if_it_is_damaged(folder):
    traced = []

    def root(model, matrix):
        traced.append(model.power)
        return {"root": jnp.linalg.cholesky(matrix) ** model.power}

    def run(model, size=2):
        """A new wrapper knows only what is on disk, as in a new process."""
        fresh = Compiled(lambda *arguments: root(*arguments))
        return float(fresh(model, 4 * np.eye(size))["root"][0, 0])

    assert [run(Model(True, 1)), run(Model(True, 1)), run(Model(True, 3))] == [2, 2, 8]
    assert traced == [1, 3]
    assert run(Model(True, 1), size=3) == 2 and traced == [1, 3, 1]
    for path in (kept := list(folder.glob("*-traced"))):
        path.write_bytes(path.read_bytes()[:100])
    assert run(Model(True, 3)) == run(Model(True, 3)) == 8 and traced == [1, 3, 1, 3]
    assert run(Model(False, 2)) == 4 and set(folder.glob("*-traced")) == set(kept)
