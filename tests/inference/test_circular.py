"""Priors that go round the circle, and one that a Gaussian does not fit."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd

RING = bd.UCA(5, 0.4)
Y = bd.simulate(RING, [179.5], snr_db=0, snapshots=30, seed=3).y
MEAN, SD = -175.0, 3.0
VON_MISES = dist.VonMises(np.deg2rad(MEAN), np.deg2rad(SD) ** -2)


def by_function(shape):
    return jnp.rad2deg(numpyro.sample("angle", VON_MISES.expand(shape).to_event()))


def projected(shape):
    centre = np.array([np.cos(np.deg2rad(MEAN)), np.sin(np.deg2rad(MEAN))]) / np.deg2rad(SD)
    x, y = numpyro.sample("towards", dist.ProjectedNormal(centre).expand(shape).to_event()).T
    return jnp.rad2deg(jnp.arctan2(y, x))


SCALED = dist.TransformedDistribution(VON_MISES, dist.transforms.AffineTransform(0.0, 180 / np.pi))


def fit(direction, method="refined"):
    model = bd.Model("source", bd.Priors(coupling="none", direction=direction), misfit=1)
    return bd.estimate(Y, RING, sources=1, model=model, method=method)


def turn(degrees):
    return np.asarray(degrees) % 360


@pytest.mark.parametrize(
    ("prior", "method"),
    [
        (VON_MISES, "refined"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (by_function, "refined"),
                (SCALED, "refined"),
                (projected, "refined"),
                (by_function, "nuts"),
                (VON_MISES, "svi"),
                (VON_MISES, bd.SMC(particles=1500, runs=4)),
            ]
        ),
    ],
)
def test_the_posterior_is_the_product_across_the_seam(prior, method):
    plain, found = fit(None), fit(prior, method)
    weights = np.array([plain.direction_sd[0], SD]) ** -2
    mean, sd = np.average(turn([plain.directions[0], MEAN]), weights=weights), weights.sum() ** -0.5
    assert abs(mean - 180) < sd and found.converged
    assert_allclose(turn(found.interval()[0]), [mean - 1.96 * sd, mean + 1.96 * sd], atol=0.55)
    assert found.to_arviz().posterior["direction"].std() == pytest.approx(sd, rel=0.12)


@pytest.mark.parametrize("ends", [(-180, 180), (0, 360)])
def test_a_prior_that_is_uniform_all_round_has_no_seam(ends):
    y = bd.simulate(RING, [ends[0] + 0.3], snr_db=0, snapshots=30, seed=3).y
    stated, default = (
        bd.estimate(y, RING, sources=1, model=bd.Priors(coupling="none", direction=prior))
        for prior in (dist.Uniform(*ends), None)
    )
    assert_allclose(stated.interval(), default.interval(), atol=0.1)


def test_degrees_where_radians_belong_are_refused():
    with pytest.raises(bd.InputError, match="mean of 30, but NumPyro takes that in radians"):
        bd.Priors(direction=dist.VonMises(30.0, 100.0))

    def in_radians(array, y, *, sources, sector):
        direction = numpyro.sample("direction", VON_MISES.expand([sources]))
        bd.observe(y, (1 + direction**2) * jnp.eye(array.sensors))

    with pytest.raises(bd.InputError, match="in degrees, and its prior is over radians"):
        bd.estimate(Y, RING, sources=1, model=in_radians)


@pytest.mark.slow
def test_refined_warns_under_a_prior_with_a_kink_and_not_under_a_smooth_one():
    scene = bd.simulate(bd.ULA(8), [-20.3, 25.4], snr_db=10, coupling_db=-10, seed=1)
    kinked, smooth = (
        bd.estimate(scene.y, scene.array, sources=2, model=bd.Priors(coupling=coupling))
        for coupling in (
            bd.Toeplitz(7, prior=dist.Laplace(0, 0.05)),
            bd.Toeplitz(4, prior=dist.StudentT(8.0, 0.0, 0.15)),
        )
    )
    assert [each.kind for each in kinked.warnings] == ["poor-gaussian"] and not smooth.warnings
