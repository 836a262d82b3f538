import json

import numpy as np
import pytest
from sampled import ARRAY, MODELS, SCENE, SECTOR, fitted

import bayesdoa as bd


def test_the_table_and_the_figure_show_each_method():
    model = bd.Model("source", MODELS["plain"])
    comparison = bd.compare(SCENE.y, ARRAY, sector=SECTOR, model=model)
    assert list(comparison.fits) == ["refined", "svi", "nuts"]
    nuts, svi = fitted("nuts"), fitted("svi")
    np.testing.assert_allclose(comparison.fits["nuts"].directions, nuts.directions, atol=0.05)
    expected = (svi.directions - nuts.directions) / nuts.direction_sd
    np.testing.assert_allclose(comparison.distances["svi"], expected, atol=0.1)
    for fit in comparison.fits.values():
        assert "{:.3f} to {:.3f}".format(*fit.interval()[1]) in repr(comparison)
    lines = comparison.plot().lines
    assert len(lines) == 6
    for line in lines:
        x, height = line.get_data()
        assert abs(x[height.argmax()]) < nuts.direction_sd.max()


def test_bad_arguments_are_refused():
    with pytest.raises(bd.InputError, match=r"nuts must be bd\.NUTS"):
        bd.compare(SCENE.y, ARRAY, nuts=bd.SVI())
    with pytest.raises(bd.InputError, match="no source to compare"):
        bd.compare(bd.simulate(ARRAY, [], snapshots=40).y, ARRAY, model="source")


@pytest.mark.slow
def test_the_command_runs_the_papers_model(command, tmp_path):
    np.save(tmp_path / "y.npy", bd.simulate(ARRAY, [4.3], snapshots=40, seed=0).y)
    options = ["--spacing", 0.5, "--sector", -10, 10, "--json", "--plot", tmp_path / "out.png"]
    status, out, _ = command("compare", tmp_path / "y.npy", *options)
    content = json.loads(out)
    assert status == 0 and content["model"] == "grid" and (tmp_path / "out.png").exists()
    assert list(content["methods"]) == ["dfsmc", "svi", "nuts"]
    low, high = content["methods"]["nuts"]["intervals_deg"][0]
    assert low < 4.3 < high
    assert low < content["methods"]["dfsmc"]["directions_deg"][0] < high
