"""The built-in parts, and parts from outside the package."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers

import bayesdoa as bd
from bayesdoa._model.lags import lag_changes, lag_matrix

ARRAY, TRUTH, SECTOR = bd.ULA(6), np.array([-20.0, 25.0]), (-60, 60)
SAMPLERS = [pytest.param(name, marks=pytest.mark.slow) for name in ("svi", "nuts")]
LAG = np.subtract.outer(np.arange(6), np.arange(6))


def snapshots(covariance, count=400, seed=0):
    white = np.random.default_rng(seed).normal(size=(len(covariance), 2 * count)).view(complex)
    return np.linalg.cholesky(covariance / 2) @ white


def two_sources(mixing, noise):
    response = mixing @ ARRAY.steering(TRUTH)
    return snapshots(4 * response @ response.conj().T + noise)


def fit(y, method="refined", **priors):
    model = bd.Priors(**{"coupling": "none"} | priors)
    return bd.estimate(y, ARRAY, sources=2, sector=SECTOR, method=method, model=model)


def mean(found, name):
    return found.to_arviz().posterior[name].mean(("chain", "draw"))


def assert_holds_truth(found):
    assert found.converged and not found.warnings
    assert np.all(np.abs(found.directions - TRUTH) < 3 * found.direction_sd)


def test_the_parts_make_the_covariance_that_the_manual_gives(x64):
    rng = np.random.default_rng(0)
    gains, levels = rng.normal(size=(6, 2)) * [1, 10], rng.normal(size=6)
    sites = {
        "direction": np.array([12.0]),
        "source_power": np.array([0.7]),
        "noise_variance": 0.2,
        "coupling_terms": np.array([[0.1, 0.2]]),
        "gains": gains,
        "noise_levels": levels,
        "noise_correlation": np.array([0.6, -0.3]),
        "spread": np.array([2.5]),
        "cluster_shape": np.zeros((1, 2)),
    }
    noise = bd.CorrelatedNoise(levels=bd.UnequalNoise())
    priors = bd.Priors(coupling=bd.Toeplitz(1), gains=bd.Gains(), noise=noise, source="cluster")
    model = partial(bd.source_model, ARRAY, np.ones((6, 1), complex), sources=1, priors=priors)
    ours = jax.jit(lambda sites: handlers.substitute(model, sites)().covariance())(sites)

    offsets = np.linspace(-6, 6, 2001)
    weights = np.exp(-(offsets**2) / 2) / np.exp(-(offsets**2) / 2).sum()
    g = 10 ** (gains[:, 0] / 20) * np.exp(1j * np.deg2rad(gains[:, 1]))
    coupling = np.eye(6) + (0.1 + 0.2j) * (np.abs(LAG) == 1)
    rays = g[:, None] * coupling @ ARRAY.steering(12 + 2.5 * offsets)
    rho, size = (0.6 - 0.3j) / np.sqrt(1.45), 10 ** (levels / 20)
    shared = np.abs(rho) ** np.abs(LAG) * np.exp(1j * np.angle(rho) * LAG)
    q = np.outer(size, size) * shared / np.mean(size**2)
    assert_allclose(ours, 0.7 * (rays * weights) @ rays.conj().T + 0.2 * q, atol=1e-5)


@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize("equalised", [False, True])
def test_the_written_derivative_of_coupling_is_autodiffs(x64, inverse, equalised):
    rng = np.random.default_rng(1)
    terms, waves = 0.2 * rng.normal(size=8).view(complex), ARRAY.steering([5, 40])
    reference = ARRAY.steering(15)[:, 0] if equalised else None

    def response(terms):
        return lag_matrix(ARRAY, terms, inverse, reference).matrix @ waves

    at = lag_matrix(ARRAY, terms, inverse, reference)
    written = lag_changes(ARRAY, at, inverse, reference, waves.T, 4)
    assert_allclose(written, jax.jit(jax.jacfwd(response, holomorphic=True))(terms).T, atol=1e-12)


@pytest.mark.slow
def test_evidence_picks_the_noise_and_finds_its_levels():
    levels = np.array([4, -4, 0, 2, -3, 1.0])
    y = 30 * two_sources(np.eye(6), np.diag(10 ** (levels / 10)))
    found = fit(y, noise=["white", "unequal"])
    assert_holds_truth(found)
    assert found.diagnostics["noise_weights"]["unequal"] > 0.99
    assert found.noise_variance == pytest.approx(900 * np.mean(10 ** (levels / 10)), rel=0.1)
    assert_allclose(mean(found, "noise_levels"), levels, atol=1)
    white = fit(two_sources(np.eye(6), np.eye(6)), noise=["white", "unequal"])
    assert white.diagnostics["noise_weights"]["white"] > 0.99


@pytest.mark.slow
def test_correlated_noise_and_clusters_are_recovered():
    rays = ARRAY.steering((TRUTH[:, None] + 3 * np.linspace(-1.7, 1.7, 41)).ravel())
    y = snapshots(20 / 41 * rays @ rays.conj().T + 0.6 ** np.abs(LAG), 2000)
    found = fit(y, noise="correlated", source="cluster")
    assert_holds_truth(found)
    assert_allclose(mean(found, "spread"), 3, rtol=0.15)
    assert_allclose(mean(found, "noise_correlation"), [0.75, 0], atol=0.12)


@pytest.mark.parametrize("method", ["refined", pytest.param("dfsmc", marks=pytest.mark.slow)])
def test_gains_are_learnt_and_a_phase_slope_widens_the_interval(method):
    phase = np.deg2rad([8, -10, 2, 2, -10, 8])  # no slope, which would pass for a direction
    gains = 10 ** (np.array([1, -1, 0.5, 0, -1, 0.5]) / 20) * np.exp(1j * phase)
    y = two_sources(np.diag(gains), 0.04 * np.eye(6))
    found = fit(y, method, gains=bd.Gains(db=1, degrees=10))
    # A common shift in sine trades against a slope in phase, along which EM barely moves.
    shift = np.sin(np.deg2rad(found.directions)) - np.sin(np.deg2rad(TRUTH))
    assert np.ptp(shift) < 0.003 and abs(shift[0]) < (0.005 if method == "refined" else 0.015)
    ratio = found.coupling.diagonal() / gains * np.exp(1j * np.pi * np.arange(6) * shift.mean())
    assert_allclose(ratio / ratio.mean(), 1, atol=0.04)
    if method == "refined":
        slope = np.deg2rad(10) / np.linalg.norm(np.arange(6) - 2.5)
        expected = np.rad2deg(slope / np.pi / np.cos(np.deg2rad(TRUTH)))
        assert_allclose(found.direction_sd, expected, rtol=0.15)


@dataclass(frozen=True)
class Crosstalk(bd.Coupling):
    """Channels leak in pairs, as in dual receivers."""

    scale: float = 0.3

    def sample(self, array):
        real, imag = numpyro.sample("leak", dist.Normal(0, self.scale).expand([2]).to_event(1))
        pairs = np.kron(np.eye(array.sensors // 2), [[0, 1], [1, 0]])
        return jnp.eye(array.sensors) + (real + 1j * imag) * pairs


class HotEnd(bd.Noise):
    """The first channel is noisier than the rest."""

    def sample(self, array):
        excess = numpyro.sample("excess", dist.LogNormal(0.0, 2.0))
        return jnp.ones(array.sensors).at[0].add(excess)


@pytest.mark.parametrize("method", ["refined", *SAMPLERS])
@pytest.mark.slow
def test_a_coupling_and_a_noise_from_outside_the_package(method):
    mixing = np.eye(6) + (0.2 - 0.15j) * np.kron(np.eye(3), [[0, 1], [1, 0]])
    y = two_sources(mixing, 0.2 * np.diag([6.0, 1, 1, 1, 1, 1]))
    found = fit(y, method, coupling=Crosstalk(), noise=HotEnd())
    assert_holds_truth(found)
    assert found.coupling_kind == "crosstalk" and not found.explanations
    assert_allclose(found.coupling, mixing, atol=0.03)
    assert mean(found, "excess") == pytest.approx(5, rel=0.25)


@pytest.mark.slow
def test_an_outside_coupling_can_be_a_rival_and_runs_under_dfsmc():
    mixing = np.eye(6) + (0.2 - 0.15j) * np.kron(np.eye(3), [[0, 1], [1, 0]])
    y, rivals = two_sources(mixing, 0.2 * np.eye(6)), ["none", "toeplitz", Crosstalk()]
    assert fit(y, coupling=rivals).coupling_weights["crosstalk"] > 0.99
    assert_allclose(fit(y, "dfsmc", coupling=Crosstalk()).coupling, mixing, atol=0.05)


class Short(bd.Noise):
    def sample(self, array):
        return jnp.ones(array.sensors - 1)


@pytest.mark.parametrize(
    ("method", "priors", "cause"),
    [
        ("dfsmc", {"noise": "unequal"}, "dfsmc .* cannot serve noise='unequal'"),
        ("dfsmc", {"source": bd.Cluster(3)}, r"cannot serve source=Cluster\(spread=3"),
        ("dfsmc", {"gains": ["equal", "unequal"]}, "rival priors on gains"),
        ("refined", {"noise": "pink"}, "not a noise model. Give one of white, unequal"),
        ("refined", {"noise": bd.Gains()}, "not a noise model"),
        ("refined", {"source": []}, "is empty"),
        ("refined", {"noise": Short()}, r"Short.sample gave shape \(5,\)"),
        ("refined", {"gains": lambda shape: dist.Normal(np.zeros(3), 1)}, r"shape \(6, 2\)"),
    ],
)
def test_a_part_that_cannot_be_served_is_refused_by_name(method, priors, cause):
    with pytest.raises(bd.InputError, match=cause):
        fit(two_sources(np.eye(6), np.eye(6)), method, **priors)


def test_priors_print_their_hyperparameters():
    priors = bd.Priors(
        noise_precision=dist.Gamma(2.0, 0.5),
        coupling=[bd.Toeplitz(2, prior=dist.Normal(0, np.array([[0.1], [0.2]]))), "none"],
        gains=bd.Gains(db=2),
    )
    assert repr(priors) == (
        "Priors(\n"
        "    noise_precision=Gamma(concentration=2.0, rate=0.5),\n"
        "    coupling=[Toeplitz(lags=2, prior=Normal(loc=0, scale=[0.1, 0.2])), 'none'],\n"
        "    gains=Gains(db=2.0, degrees=10.0),\n"
        ")"
    )
