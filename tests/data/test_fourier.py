import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import ShortTimeFFT

from bayesdoa._data.fourier import band_stream, short_time
from bayesdoa._data.moments import Stream


def in_blocks(y, size):
    starts = range(0, y.shape[1], size)
    return Stream(lambda: (y[:, at : at + size] for at in starts), *y.shape)


def noise(*shape):
    return np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


@given(block=st.integers(1, 700), hop=st.integers(1, 32))
def test_short_time_spectra_are_scipys_however_the_stream_is_cut(block, hop):
    y, window = noise(2, 600), np.hanning(32)
    ours = np.concatenate(list(short_time(in_blocks(y, block), window, hop, slice(None))), axis=2)
    peer = ShortTimeFFT(window, hop, 1, fft_mode="twosided", phase_shift=None)
    theirs = peer.stft(y, p0=0, p1=(600 - 32) // hop + 1, k_offset=16)
    assert_allclose(ours, theirs.swapaxes(0, 1), atol=1e-9)


@pytest.mark.parametrize("length", [5000, 2**16, 300_001])
def test_a_band_keeps_its_tone_and_white_noise_and_loses_a_strong_neighbour(length):
    def selected(y):
        stream = band_stream(in_blocks(y, 7001), 0.1, 0.2)
        out = np.hstack(list(stream.blocks()))
        assert out.shape[1] == stream.length
        return out

    tones = selected(np.exp(2j * np.pi * np.outer([0.1503, 0.2701], np.arange(length))))
    assert tones.shape[1] == pytest.approx(0.1 * length, rel=0.07)
    assert_allclose(np.abs(tones[0]), 1, atol=0.02)
    assert np.abs(tones[1]).max() < 1e-3
    hiss = selected(noise(8, length))
    assert np.mean(np.abs(hiss) ** 2) == pytest.approx(0.1, rel=0.06)
    assert abs(np.mean(hiss[:, 1:] * hiss[:, :-1].conj())) < 0.006
