import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from bayesdoa._results.mixture import Mixture, density_spectrum


def random_mixture(seed, components, sources=2):
    rng, shape = np.random.default_rng(seed), (components, sources)
    return Mixture(
        rng.dirichlet(np.full(components, 0.5)),
        rng.uniform(-40, 40, shape) * rng.choice([0, 0.01, 1], sources),
        10 ** rng.uniform(-5, 0.3, shape),
        rng.choice([3.0, 11.5, 1e6], components),
    )


def terms(mixture, source):
    return stats.t(mixture.freedom, mixture.offsets[:, source], mixture.scales[:, source])


def share_below(mixture, source, at):
    return terms(mixture, source).cdf(at[:, None]) @ mixture.weights


mixtures = st.builds(random_mixture, st.integers(0, 10**6), st.sampled_from([1, 2, 3, 10, 60]))


@given(mixtures, st.floats(1e-4, 0.5))
def test_quantiles_invert_the_distribution(mixture, tail):
    levels = np.array([tail, 1 - tail])
    for source, found in enumerate(mixture.quantiles(levels).T):
        assert_allclose(share_below(mixture, source, found), levels, atol=1e-8)


def test_quantiles_match_a_sample_of_a_thousand_components():
    mixture, rng = random_mixture(3, 1000, 3), np.random.default_rng(0)
    chosen = rng.choice(1000, 200_000, p=mixture.weights)
    noise = rng.standard_t(mixture.freedom[chosen])[:, None]
    sample = mixture.offsets[chosen] + mixture.scales[chosen] * noise
    levels = np.array([0.025, 0.3, 0.975])
    shares = (sample < mixture.quantiles(levels)[:, None]).mean(axis=1)
    assert_allclose(shares - levels[:, None], 0, atol=0.003)


def test_one_component_is_students_t():
    mixture = Mixture.single(np.array([0.5, 2.0]), 7.0)
    levels = (np.arange(40) + 0.5) / 40
    expected = stats.t.ppf(levels, 7)[:, None] * [0.5, 2.0]
    assert_allclose(mixture.quantiles(levels), expected, rtol=1e-13)
    assert_allclose(mixture.even_quantiles(40), expected, rtol=1e-10)


@pytest.mark.parametrize("components", [2, 30, 1000])
def test_even_quantiles_are_at_their_levels(components):
    mixture, chosen = random_mixture(1, components), np.arange(0, 4000, 57)
    for source, found in enumerate(mixture.even_quantiles(4000)[chosen].T):
        assert_allclose(share_below(mixture, source, found), (chosen + 0.5) / 4000, atol=2e-3)


@given(mixtures)
def test_the_density_is_the_weighted_sum(mixture):
    at = np.append(np.linspace(-50, 50, 41), mixture.offsets[:, 1])
    expected = terms(mixture, 1).pdf(at[:, None]) @ mixture.weights
    assert_allclose(mixture.density(1, at), expected, rtol=1e-6, atol=1e-200)


@given(mixtures, st.sampled_from([(-180, 180), (0, 360), (100, 260)]))
def test_the_spectrum_shows_every_peak(mixture, sector):
    directions = np.array([179.9, 200.0])
    angles, values, quantity = density_spectrum(sector, directions, mixture)
    assert quantity == "density" and (np.diff(angles) > 0).all()
    assert (angles[0], angles[-1]) == sector
    assert np.trapezoid(values, angles) == pytest.approx(2, rel=0.015)

    def exact(at):
        return sum(mixture.density(k, at - directions[k], wraps=True) for k in range(2))

    assert_allclose(values, exact(angles), atol=1e-4 * values.max())
    tops = ((directions + mixture.offsets).ravel() - sector[0]) % 360 + sector[0]
    assert_allclose(
        np.interp(tops, angles, values), exact(tops), rtol=0.1, atol=1e-4 * values.max()
    )


def test_no_source_has_no_quantiles_and_a_flat_spectrum():
    mixture = random_mixture(0, 3, sources=0)
    assert mixture.quantiles(np.array([0.1, 0.9])).shape == (2, 0)
    assert_array_equal(density_spectrum((-180, 180), np.zeros(0), mixture).values, 0)
