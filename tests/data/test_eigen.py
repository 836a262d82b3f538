import numpy as np
import pytest
from scipy.stats import kstest

import bayesdoa as bd
from bayesdoa._data.conditioning import condition
from bayesdoa._data.eigen import _tail_probability, signal_rank


def eigenvalues(scene):
    return np.linalg.eigvalsh(condition(scene.y, scene.array, dc="keep").covariance)[::-1]


@pytest.mark.parametrize(("sensors", "snapshots"), [(2, 30), (6, 6), (12, 100), (4, 20_000)])
def test_the_tail_probability_is_uniform_on_noise(sensors, snapshots):
    array, tails = bd.ULA(sensors), []
    for seed in range(300):
        top, *rest = eigenvalues(bd.simulate(array, [], snapshots=snapshots, seed=seed))
        tails.append(_tail_probability(top / sum(rest), np.array(rest) / sum(rest), snapshots))
    assert kstest(tails, "uniform").pvalue > 0.005


@pytest.mark.parametrize(
    ("changes", "rank"),
    [
        ({}, 3),
        ({"snapshots": 8}, 3),
        ({"snr_db": np.inf}, 3),
        ({"coupling_db": -2}, 3),
        ({"directions": []}, 0),
        ({"signals": "gaussian", "correlation": 1}, 1),
    ],
)
def test_the_rank_of_known_scenes(changes, rank):
    scenes = [bd.paper_scene(seed=seed, **changes) for seed in range(20)]
    assert {signal_rank(eigenvalues(s), s.y.shape[1], 19) for s in scenes} == {rank}
