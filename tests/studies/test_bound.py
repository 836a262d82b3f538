import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesdoa as bd


@given(st.integers(2, 30), st.floats(0.1, 1), st.floats(-80, 80), st.floats(0.01, 100))
def test_one_source_has_the_textbook_bound(sensors, spacing, angle, snr):
    # Stoica and Nehorai (1990), for the spatial frequency ω = 2π d sin θ.
    variance = 6 / (50 * sensors * (sensors**2 - 1) * snr) * (1 + 1 / (sensors * snr))
    expected = np.sqrt(variance) / (2 * np.pi * spacing * np.cos(np.deg2rad(angle)))
    bound = bd.cramer_rao_bound(
        bd.ULA(sensors, spacing), angle, source_covariance=2 * snr, noise_variance=2, snapshots=50
    )
    assert_allclose(bound, np.rad2deg(expected), rtol=1e-7)


@pytest.mark.parametrize("unknown_lags", [0, 3])
def test_the_bound_inverts_the_fisher_information_by_autodiff(x64, unknown_lags):
    n, directions, lags = 9, np.array([-12.0, 21.0]), np.array([0.3j, 0.2 - 0.1j, 0.05])
    signal = np.array([[2, 0.5 + 0.8j], [0.5 - 0.8j, 1]])
    distance = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))

    def covariance(x):
        terms = lags if not unknown_lags else x[7:10] + 1j * x[10:]
        coupling = jnp.concatenate([jnp.ones(1), terms, jnp.zeros(n - 4)])[distance]
        phase = 2 * np.pi * 0.4 * np.arange(n)[:, None] * jnp.sin(jnp.deg2rad(x[:2]))
        vectors = coupling @ jnp.exp(1j * phase)
        power = jnp.array([[x[2], x[4] + 1j * x[5]], [x[4] - 1j * x[5], x[3]]])
        return vectors @ power @ vectors.conj().T + x[6] * jnp.eye(n)

    truth = np.r_[directions, 2, 1, 0.5, 0.8, 0.3, lags.real, lags.imag][: 7 + 2 * unknown_lags]
    value, slopes = jax.jit(lambda x: (covariance(x), jax.jacfwd(covariance)(x)))(truth)
    changes = np.linalg.solve(value, np.moveaxis(slopes, -1, 0))
    information = 40 * np.einsum("iab,jba->ij", changes, changes).real
    bound = bd.cramer_rao_bound(
        bd.ULA(n, 0.4),
        directions,
        source_covariance=signal,
        noise_variance=0.3,
        snapshots=40,
        coupling=np.r_[1, lags, np.zeros(n - 4)][distance],
        unknown_lags=unknown_lags,
    )
    assert_allclose(bound, np.sqrt(np.linalg.inv(information).diagonal()[:2]), rtol=1e-8)


def test_a_direction_that_coupling_can_imitate_has_no_bound():
    options = {"source_covariance": 1, "noise_variance": 0.1, "snapshots": 10}
    assert np.isinf(bd.cramer_rao_bound(bd.ULA(4), 20, unknown_lags=3, **options))
    with pytest.raises(bd.InputError, match="semi-definite"):
        bd.cramer_rao_bound(bd.ULA(4), 20, **options | {"source_covariance": -1})
