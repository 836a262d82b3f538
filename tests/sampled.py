"""One small scene and its fits, shared so that each sampler is compiled and run once."""

from dataclasses import replace
from functools import cache

import numpy as np
import numpyro.distributions as dist

import bayesdoa as bd

ARRAY = bd.ULA(5)
SECTOR = (-50, 50)
# Far from unit power, and with the weaker source first, so that a mix-up shows.
SCENE = bd.simulate(ARRAY, [-20, 15], snapshots=40, snr_db=12, powers=[900, 3600], seed=1)
_NO_FAULTS = {"gains": "equal", "noise": "white", "source": "point", "steering_error": "none"}
PLAIN = bd.Priors(coupling="none", environment="ideal", **_NO_FAULTS)
MODELS = {
    "plain": PLAIN,
    # It lists the sources in descending order, and pulls the one at 15° upwards.
    "pulled": replace(PLAIN, direction=dist.Normal(np.array([16.0, -20.0]), np.array([0.2, 5.0]))),
    "grid": bd.Model("grid", bd.Priors(coupling="none"), step=5.0),
}


def run(method, model="plain", y=SCENE.y, **options):
    options = {"sources": 2, "sector": SECTOR} | options
    return bd.estimate(y, ARRAY, method=method, model=MODELS[model], **options)


@cache
def fitted(method, model="plain"):
    return run(method, model)


def assert_agree(fit, reference, means=0.5, sds=0.3):
    shift = (fit.directions - reference.directions) / reference.direction_sd
    np.testing.assert_allclose(shift, 0, atol=means)
    np.testing.assert_allclose(fit.direction_sd, reference.direction_sd, rtol=sds)


def assert_pulled(method):
    """The posterior is near the product of the plain one and the Gaussian prior."""
    plain, pulled = fitted(method), fitted(method, "pulled")
    # A prior at odds with the data raises the misfit τ, which widens the likelihood.
    weights = np.array([plain.misfit / pulled.misfit / plain.direction_sd[1] ** 2, 0.2**-2])
    expected = np.average([plain.directions[1], 16.0], weights=weights)
    assert expected - plain.directions[1] > 0.3  # three times the tolerance
    np.testing.assert_allclose(pulled.directions[1], expected, atol=0.1)
    np.testing.assert_allclose(pulled.direction_sd[1], weights.sum() ** -0.5, rtol=0.2)
    assert pulled.powers[1] > 2 * pulled.powers[0]
