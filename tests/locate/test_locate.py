import json

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import bayesdoa as bd

RING, SOURCE = bd.UCA(5, 0.4), np.array([120.0, 340.0])
PLACES = np.array([[0.0, 0], [500, 60], [380, 700], [-300, 500], [-150, 180]])
STATIONS = [bd.Station(place) for place in PLACES]


def bearings(source=SOURCE, places=PLACES):
    return np.rad2deg(np.arctan2(*(source - places).T))


def with_sd(angles, sd=1.0):
    return [(angle, sd) for angle in angles]


def fit_of(array, directions, seed=0, elevations=None, snr_db=10, **options):
    rng, waves = np.random.default_rng(seed), array.steering(directions, elevations)
    white = rng.normal(size=(array.sensors + waves.shape[1], 100, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]
    y = 10 ** (snr_db / 20) * waves @ white[array.sensors :] + white[: array.sensors]
    return bd.estimate(y, array, **options)


def kinds(fix):
    return [warning.kind for warning in fix.warnings]


def test_the_covariance_is_near_that_of_least_squares():
    fix, gaps = bd.locate(with_sd(bearings()), STATIONS), SOURCE - PLACES
    slopes = gaps[:, ::-1] * [1, -1] / (gaps**2).sum(axis=1, keepdims=True) / np.deg2rad(1)
    expected = np.linalg.inv(slopes.T @ slopes)
    assert_allclose(fix.position, SOURCE, atol=0.3)
    ratios = np.linalg.eigvals(np.linalg.solve(expected, fix.covariance))
    assert ((ratios > 0.65) & (ratios < 1.1)).all() and not fix.warnings


def test_the_region_holds_its_probability_on_a_dense_grid():
    fix = bd.locate(with_sd(bearings() + np.array([1, -1, 0.5, 2, 0])), STATIONS)
    east, north = np.meshgrid(*np.linspace(SOURCE - 80, SOURCE + 80, 300).T)
    places = np.stack([east, north, 0 * east]).reshape(3, -1) - [*zip([*PLACES.mean(axis=0), 0])]
    logs = fix._posterior.log_density(places)
    weights = np.exp(logs - logs.max())
    for probability in (0.5, 0.95):
        held = weights[logs > fix._posterior.cells.level(probability)].sum() / weights.sum()
        assert held == pytest.approx(probability, abs=0.015)
    assert fix.contains(SOURCE) and not fix.contains(SOURCE + 30)


@pytest.mark.parametrize("seed", range(6))
def test_it_finds_sharp_bearings_at_any_scale_and_offset(seed):
    rng = np.random.default_rng(seed)
    scale, origin = 10 ** rng.uniform(-1, 5), rng.uniform(-5e6, 5e6, 2)
    places, source = np.split(origin + scale * rng.normal(size=(rng.integers(5, 60), 2)), [-1])
    fix = bd.locate(with_sd(bearings(source[0], places), 0.01), map(bd.Station, places))
    assert_allclose(fix.position, source[0], rtol=0, atol=2e-4 * scale)


@pytest.mark.parametrize("clockwise", [True, False])
def test_a_heading_and_the_way_that_azimuths_grow(clockwise):
    headings = np.array([10, 100, 250, 300, 359])
    azimuths = (bearings() - headings) * (1 if clockwise else -1)
    stations = [bd.Station(*pair, clockwise) for pair in zip(PLACES, headings, strict=True)]
    fix = bd.locate([fit_of(RING, [a], n) for n, a in enumerate(azimuths)], stations)
    assert_allclose(fix.position, SOURCE, atol=6)
    assert fix.contains(SOURCE, 0.99)


def test_a_station_that_disagrees_is_named_and_does_not_spoil_it():
    stations = [bd.Station(place, name=name) for place, name in zip(PLACES, "ABCDE", strict=True)]
    fix = bd.locate(with_sd(bearings() + np.array([0, 0, 35, 0, 0])), stations)
    assert kinds(fix) == ["station-disagrees"] and "station C " in fix.warnings[0]
    assert_allclose(fix.position, SOURCE, atol=1.5)
    assert (fix.outlier_probabilities > 0.5).tolist() == [False, False, True, False, False]


def test_errors_that_are_understated_widen_the_region():
    places = np.random.default_rng(0).normal(0, 400, (20, 2))
    angles = bearings(places=places) + np.random.default_rng(1).normal(0, 4, 20)
    fix = bd.locate(with_sd(angles, 0.1), map(bd.Station, places))
    assert kinds(fix) == ["bearings-scatter"] and fix.contains(SOURCE, 0.99)


@pytest.mark.parametrize("angles", [(0.2, -0.2), (-5, 5)])
def test_bearings_that_do_not_cross_well_say_so(angles):
    fix = bd.locate(with_sd(angles), [bd.Station((0, 0)), bd.Station((100, 0))])
    assert "unfixed-range" in kinds(fix)


def test_the_back_of_a_line_is_another_place_until_a_third_station_settles_it():
    line, source = bd.ULA(8), np.array([40.0, -90])
    places, headings = np.array([[0.0, 0], [100, 0], [-60, -60]]), np.array([0, 0, 90])
    fits = [fit_of(line, [a], n) for n, a in enumerate(bearings(source, places) - headings)]
    stations = [bd.Station(*pair) for pair in zip(places, headings, strict=True)]
    two = bd.locate(fits[:2], stations[:2])
    assert kinds(two) == ["several-places"]
    assert_allclose([two.position, two.alternatives[0].position], [[40, 90], source], atol=1)
    assert two.contains(source) and len(two._posterior.outlines(0.95)) == 2
    assert_allclose(bd.locate(fits, stations).position, source, atol=1)
    bounded = bd.locate(fits[:2], stations[:2], region=((-200, 200), (-200, -10)))
    assert_allclose(bounded.position, source, atol=1)


def test_an_alias_is_settled_by_the_other_stations():
    fits = [fit_of(bd.ULA(6, 1.3), [a], n, sources=1) for n, a in enumerate(bearings())]
    assert np.abs([fit.directions[0] for fit in fits]).max() < 23
    assert_allclose(bd.locate(fits, STATIONS).position, SOURCE, atol=2)


def test_a_station_that_hears_two_sources_gives_evidence_for_each():
    other = np.array([420.0, 330])
    pairs = np.column_stack([bearings(), bearings(other)])
    fix = bd.locate([fit_of(bd.UCA(8, 0.45), own, n) for n, own in enumerate(pairs)], STATIONS)
    found = sorted([fix.position.tolist(), fix.alternatives[0].position.tolist()])
    assert_allclose(found, [SOURCE, other], atol=4)


def test_sources_too_faint_to_report_still_add_up():
    places = np.random.default_rng(0).normal(0, 400, (60, 2))
    fits = [fit_of(RING, [a], n, snr_db=-15) for n, a in enumerate(bearings(places=places))]
    assert np.mean([not fit.directions.size for fit in fits]) > 0.3
    fix = bd.locate(fits, map(bd.Station, places))
    assert fix.contains(SOURCE, 0.99) and np.linalg.norm(fix.position - SOURCE) < 50


@pytest.mark.parametrize("height", [None, 1.0, (0, 2.5)])
def test_tilted_panels_on_a_ceiling(height):
    panel, tag = bd.Array([(x / 2, y / 2) for x in range(3) for y in range(3)]), [2.0, 1.5, 1.0]
    fits, stations = [], []
    for index, place in enumerate([(0, 0, 3), (5, 0, 3), (2, 4, 2.8)]):
        turn = Rotation.from_euler("xyz", [170, 8 * index, 70 * index], degrees=True)
        x, y, z = turn.inv().apply(np.subtract(tag, place))
        around, up = np.rad2deg([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        fits.append(fit_of(panel, [around], index, [up], elevation=(0, 90)))
        stations.append(bd.Station(place, rotation=turn.as_matrix()))
    fix = bd.locate(fits, stations, height)
    assert_allclose(fix.position, tag, atol=0.04)
    assert fix.contains(tag, 0.99) and fix.contains(tag[:2], 0.99)
    assert fix.contains([2, 1.5, 1.4]) == (height == 1)
    assert_allclose(bd.locate(fits[:1], stations[:1], 1).position, tag, atol=0.06)


def test_the_map_and_the_json_show_the_result():
    fix = bd.locate(bearings() + np.array([1, -1, 40, 0, 1]), STATIONS)
    ax = fix.plot(truth=SOURCE)
    drawn = {each.get_label(): each for each in [*ax.lines, *ax.patches]}
    assert_allclose(drawn["estimate"].get_xydata(), [fix.position])
    assert_allclose(drawn["disagrees"].get_xydata(), PLACES[2:3])
    assert drawn["95% region"].get_path().contains_point(SOURCE)
    assert json.loads(json.dumps(fix.to_dict()))["position"] == fix.position.tolist()
    assert "from 5 stations" in repr(fix)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: bd.locate([1, 2], STATIONS), "2 fits or bearings, and 5"),
        (lambda: bd.locate([1, 2], PLACES[:2]), "bd.Station"),
        (lambda: bd.locate([1, None], STATIONS[:2]), "Station 1 has None"),
        (lambda: bd.locate([1, np.nan], STATIONS[:2]), "Station 1 has nan"),
        (lambda: bd.locate([1, (2, 0)], STATIONS[:2]), "above zero"),
        (lambda: bd.locate([1, 2], STATIONS[:1] * 2), "from one place"),
        (lambda: bd.locate([1, 2], [STATIONS[0], bd.Station.on_earth(1, 2)]), "every station"),
        (lambda: bd.locate(bearings(), STATIONS, (0, 3)), "cannot be estimated"),
        (lambda: bd.locate(bearings(), STATIONS, region=(5, 0, 0, 5)), "lower and upper"),
        (lambda: bd.locate(bearings(), STATIONS).to_geojson(), "in metres"),
        (lambda: bd.Station((0, 0), 10, rotation=np.eye(3)), "Give it alone"),
        (lambda: bd.Station((0, 0), rotation=2 * np.eye(3)), "right angles"),
        (lambda: bd.Station((0, "a")), "finite numbers"),
        (lambda: bd.Station.on_earth(120, 40), "latitude first"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(bd.InputError, match=cause):
        call()


@pytest.mark.slow
def test_the_numpyro_model_has_the_density_of_the_cells(x64):
    from numpyro.infer.util import log_density

    heard = [fit_of(RING, bearings()[:1]), fit_of(bd.ULA(6), bearings()[1:2]), *bearings()[2:]]
    fix, points = bd.locate(heard, STATIONS), SOURCE + np.array([[0, 0], [5, -3], [90, 40]])
    own = [log_density(fix.model, (), {}, {"place": point})[0] for point in points]
    places = np.vstack([(points - PLACES.mean(axis=0)).T, np.zeros(3)])
    assert_allclose(own, fix._posterior.log_density(places), rtol=1e-9)


@pytest.mark.slow
def test_nuts_agrees_and_learns_a_shared_error_of_heading():
    fix = bd.locate(with_sd(bearings()), STATIONS)
    draws = fix.sample().posterior["place"].values.reshape(-1, 2)
    assert_allclose(np.median(draws, axis=0), fix.position, atol=0.5)
    assert np.mean([fix.contains(each, 0.8) for each in draws[::8]]) == pytest.approx(0.8, abs=0.06)

    turned = bd.locate(with_sd(bearings() - 4, 0.5), STATIONS)
    tree = turned.sample(dist.Normal(SOURCE, 200.0), dist.Normal(0, 5))
    assert float(tree.posterior["heading_error"].median()) == pytest.approx(4, abs=0.3)
    assert_allclose(tree.posterior["place"].median(["chain", "draw"]), SOURCE, atol=1)
