import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesdoa as bd
from bayesdoa._data.channels import clipping_warnings
from bayesdoa._data.conditioning import condition
from bayesdoa._data.moments import Stream, short_survey
from bayesdoa._data.screening import untouched

LINE, RING = bd.ULA(5, 0.4), bd.UCA(5, spacing=0.33)
PANEL = bd.Array([(x / 2, y / 2) for x in range(3) for y in range(3)])
FAULTS = [None, "dc", {"burst": 0.1}, "impulsive", {"iq_image": 15}, "oversampled", "gain_errors"]


def assert_same(batch, loop):
    assert len(batch) == len(loop)
    for one, other in zip(batch, loop, strict=True):
        for name, value in one.to_dict().items():
            if name.endswith("_deg") or name in ("powers", "noise_variance", "misfit"):
                assert_allclose(
                    np.array(value, float), np.array(other.to_dict()[name], float), 1e-7
                )
            elif name != "coupling_weights":
                assert value == other.to_dict()[name], name


@pytest.mark.parametrize(
    ("array", "scene", "options"),
    [
        (LINE, {}, {}),
        (LINE, {"coupling_db": -15}, {"sources": 2, "sector": (-60, 60)}),
        (LINE, {"faults": "dc"}, {"dc": "remove"}),
        (LINE, {}, {"method": "music"}),
        (RING, {}, {}),
        (PANEL, {"elevations": [30, 50]}, {"elevation": (0, 90)}),
    ],
)
def test_it_gives_what_a_loop_does(array, scene, options):
    # On a ring, these put the seam in different places.
    pairs = [[-20, 25], [-45, 10]] if array is LINE else [[-20, 85], [175, 60]]
    ys = np.array([bd.simulate(array, pairs[n % 2], seed=n, **scene).y for n in range(6)])
    fits = bd.estimate_many(ys, array, **options)
    assert_same(fits, [bd.estimate(y, array, **options) for y in ys])
    assert_allclose(fits[1].directions, sorted(pairs[1]), atol=2)


def test_recordings_may_differ_in_kind_length_and_count(tmp_path):
    ys = [bd.simulate(LINE, d, seed=n).y for n, d in enumerate([[10], [], [-20, 25], [40], [5]])]
    np.save(tmp_path / "y.npy", ys[0])
    ys += [ys[0][:, :60], bd.Covariance(ys[2] @ ys[2].conj().T / 100, 100), ys[3] + 0.5]
    ys += [bd.load(tmp_path / "y.npy"), ys[4].astype(np.complex64), 1e-120 * ys[2]]
    fits = bd.estimate_many(iter(ys), LINE)
    assert_same(fits, [bd.estimate(y, LINE) for y in ys])
    assert [len(fit.directions) for fit in fits] == [1, 0, 2, 1, 1, 1, 2, 1, 1, 1, 2]


def test_a_calibration_serves_every_recording():
    gains = np.exp(1j * np.arange(5.0) ** 2)[:, None]
    calibration = bd.calibrate(gains * bd.simulate(LINE, [10], snapshots=2000).y, LINE, angle=10)
    ys = [gains * bd.simulate(LINE, [10.0 * n], seed=n).y for n in range(4)]
    fits = bd.estimate_many(ys, LINE, calibration=calibration)
    assert_same(fits, [bd.estimate(y, LINE, calibration=calibration) for y in ys])
    assert_allclose([fit.directions[0] for fit in fits], [0, 10, 20, 30], atol=0.5)


def test_more_than_one_batch_keeps_its_order_and_its_posteriors():
    truth = np.linspace(-50, 50, 150)
    ys = [bd.simulate(LINE, [at], seed=n).y for n, at in enumerate(truth)]
    fits = bd.estimate_many(ys, LINE, sources=1, method="refined", model=bd.Priors(coupling="none"))
    assert_allclose([fit.directions[0] for fit in fits], truth, atol=0.3)
    copy = pickle.loads(pickle.dumps(bd.estimate_many(ys[:2], LINE)[1]))
    assert copy._posterior.sites["direction"] == pytest.approx(truth[1], abs=0.3)


def test_a_generator_may_reuse_its_buffer():
    def refilled(buffer):
        for at in (-30, 0, 30):
            buffer[:] = bd.simulate(LINE, [at]).y
            yield buffer

    fits = bd.estimate_many(refilled(np.empty((5, 100), complex)), LINE)
    assert_allclose([fit.directions[0] for fit in fits], [-30, 0, 30], atol=0.3)


def test_bad_input_is_named():
    y = bd.simulate(LINE, [10]).y
    assert bd.estimate_many([], LINE) == []
    with pytest.raises(bd.InputError, match=r"Recording 2: .* NaN"):
        bd.estimate_many([y, y, y * np.nan], LINE)
    with pytest.raises(bd.InputError, match=r"Recording 1: .* Transpose"):
        bd.estimate_many([y, y.T], LINE)
    with pytest.raises(bd.InputError, match="For one recording use estimate"):
        bd.estimate_many(y, LINE)
    with pytest.raises(bd.InputError, match="dc must be"):
        bd.estimate_many([y, y], LINE, dc="drop")


@given(st.integers(0, 2**31), st.integers(2, 9), st.integers(30, 700), st.floats(-5, 40))
def test_the_screen_passes_only_what_needs_no_care(seed, sensors, snapshots, snr_db):
    array, options = bd.ULA(sensors), {"snapshots": snapshots, "snr_db": snr_db, "seed": seed}
    ys = [bd.simulate(array, [20], faults=each, **options).y for each in FAULTS]
    ys.append(ys[0].view(float).clip(-1, 1).view(complex))
    for y, quick in zip(ys, untouched(np.array(ys)), strict=True):
        if quick is not None:
            careful = condition(y, array, care="mend")
            assert not careful.findings and not clipping_warnings(y)
            assert_allclose(quick.covariance, careful.covariance, 1e-12)


def test_the_screen_passes_clean_data_and_stops_each_fault():
    def passed(faults):
        ys = [bd.simulate(LINE, [20], snapshots=800, faults=faults, seed=n).y for n in range(20)]
        return sum(each is not None for each in untouched(np.array(ys)))

    assert [passed(each) for each in FAULTS[1:-1]] == [0] * 5
    assert passed(None) >= 18


@pytest.mark.parametrize("length", [1, 7, 100, 1001])
def test_a_short_recording_has_the_moments_of_a_stream(length):
    y = bd.simulate(LINE, [20], snapshots=length).y
    short, streamed = short_survey(y), Stream(lambda: iter([y]), 5, length).moments
    for name, value in vars(short).items():
        assert_allclose(value, getattr(streamed, name), atol=1e-10, err_msg=name)
