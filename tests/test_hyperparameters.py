"""The script that estimates the hyperparameters, held against the search that it stands in for."""

import json

import numpy as np
import pytest
from fit_hyperparameters import UNKNOWNS, Objective, to_free, to_table
from measured import HELD_OUT
from measured_scenes import SETS, site
from scipy.special import logit
from stored_modes import stored_modes
from training_scenes import Example

import bayesdoa as bd
from bayesdoa._model.default_priors import default_fields
from bayesdoa._model.environment import in_environment
from bayesdoa._model.hyperparameters import TABLE

INSTALLED = to_free([in_environment(TABLE[row], name) for row, name in UNKNOWNS])


@pytest.fixture(scope="module")
def takes():
    """Sites whose count is in doubt, so that the priors matter."""
    every = map(site, range(10_100, 10_150))
    return [take for take in every if take.estimate().count_probabilities.max() < 0.97][:6]


@pytest.fixture(scope="module")
def objective(takes):
    examples = [Example(take.y, take.array, take.searched, take.truth) for take in takes]
    return Objective({"sites": list(map(stored_modes, examples))})


@pytest.mark.slow
def test_reweighted_modes_agree_with_a_new_search(takes, objective):
    table = to_table(INSTALLED + np.random.default_rng(0).normal(0, 0.6, len(INSTALLED)))

    def searched(table):
        fits = [t.estimate(model=bd.Priors(**default_fields(t.array, table))) for t in takes]
        return logit(
            [f.count_probabilities[len(t.truth)] for f, t in zip(fits, takes, strict=True)]
        )

    changes = searched(table) - searched(TABLE)
    predicted = logit(objective.scores(table)[1]) - logit(objective.scores(TABLE)[1])
    assert np.median(np.abs(predicted - changes)) < np.median(np.abs(changes)) / 2


@pytest.mark.slow
def test_the_gradient_is_that_of_the_scores(objective):
    step = np.random.default_rng(1).normal(0, 1e-4, len(INSTALLED))
    higher, lower = (objective.scores(to_table(INSTALLED + s))[0].sum() for s in (step, -step))
    gradient = objective._gradient(INSTALLED, objective.scores(TABLE)[2])
    assert gradient @ step == pytest.approx((higher - lower) / 2, rel=0.01)


def test_each_folder_of_recordings_has_a_table_that_was_fitted_without_it():
    tables = json.loads(HELD_OUT.read_text())
    assert tables.keys() == {folder for _, folder in SETS.values() if folder}
    assert all(table.keys() == TABLE.keys() and table != TABLE for table in tables.values())
