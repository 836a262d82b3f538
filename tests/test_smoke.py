"""One pass through every dependency. CI also runs it on the lowest versions that are allowed."""

import arviz as az
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd

ARRAY = bd.ULA(5)
SCENE = bd.simulate(ARRAY, [20], snr_db=15, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["refined", "dfsmc", "svi", "nuts", "smc"])
def test_a_fit_is_made_saved_opened_and_drawn(method, tmp_path):
    fit = bd.estimate(SCENE.y, ARRAY, sources=1, method=method)
    assert_allclose(fit.directions, [20], atol=0.5)
    fit.save(tmp_path / "fit.nc")
    opened = bd.Fit.load(tmp_path / "fit.nc")
    assert opened.to_dict() == fit.to_dict()
    tree = opened.to_arviz()
    tree = az.from_datatree(tree) if az.__version__.startswith("0.") else tree
    assert_allclose(az.summary(tree, ["direction"], kind="stats")["mean"], [20], atol=0.5)
    opened.plot().figure.savefig(tmp_path / "fit.png")
