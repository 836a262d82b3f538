"""Radio captures with signals at several frequencies, at one sample a second."""

import numpy as np

import bayesdoa as bd

LINE = bd.ULA(5, 0.4)


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def signal(rng, length, centre, width):
    """Return noise of unit power within a band, or a carrier if the band has no width."""
    if not width:
        return np.exp(2j * np.pi * (centre * np.arange(length) + rng.random()))
    inside = np.abs(np.fft.fftfreq(length) - centre) < width / 2
    return (x := np.fft.ifft(noise(rng, length) * inside)) / x.std()


def interferer(rng, length=2**15):
    """A narrow signal from 20° at 0.1 Hz, and one 25 dB stronger from 26° at −0.3 Hz."""
    waves = [0.316 * signal(rng, length, 0.1, 0.005), 5.6 * signal(rng, length, -0.3, 0.05)]
    return LINE.steering([20, 26]) @ waves + noise(rng, 5, length)


def sweeping(rng, length=2**16):
    """One emitter at 0.1 Hz, whose bearing runs from 0° to 30°."""
    waves = LINE.steering(np.linspace(0, 30, length))
    return waves * signal(rng, length, 0.1, 0.02) + noise(rng, 5, length)


def received(rng, y):
    """Add noise, a passband that slopes and falls off at its edges, and a drifting DC spike."""
    f = np.fft.fftfreq(y.shape[1])
    passband = 10 ** (rng.uniform(-6, 6) * f / 20) / np.sqrt(1 + (f / 0.45) ** 20)
    levels = 10 ** (rng.uniform(-1.5, 1.5, (len(y), 1)) / 20)
    y = np.fft.ifft(np.fft.fft(y + levels * noise(rng, *y.shape)) * passband)
    return y + 2 * noise(rng, len(y), 1) * (1 + 0.1 * signal(rng, y.shape[1], 0, 2e-4))


def crowded(rng, length=2**17):
    """Return five signals, from 0 to 40 dB over the noise in their bands, and their truth."""
    slots = rng.choice([-0.36, -0.26, -0.16, -0.06, 0.06, 0.16, 0.26, 0.36], 5, replace=False)
    centres, directions = slots + rng.uniform(-0.01, 0.01, 5), rng.uniform(-55, 55, 5)
    widths, levels = rng.permutation([0, 0.002, 0.005, 0.02, 0.07]), np.linspace(0, 40, 5)
    waves = [
        signal(rng, length, centre, width) * np.sqrt(10 ** (level / 10) * max(width, 0.005))
        for centre, width, level in zip(centres, widths, rng.permutation(levels), strict=True)
    ]
    for wave in waves[:2]:  # These are bursts.
        start = int(rng.uniform(0, 0.7) * length)
        wave[:start] = wave[start + int(rng.uniform(0.1, 0.3) * length) :] = 0
    return received(rng, LINE.steering(directions) @ waves), centres, directions


def coupled_spectra(rng, directions=(-20, 25)):
    """Eight frequencies on a line of six, where what leaks into a neighbour arrives late."""
    places, frequencies = np.outer(0.06 * np.arange(6), [0, 1]), np.linspace(1.6e9, 2.4e9, 8)
    values, neighbours = [], np.eye(6, k=1) + np.eye(6, k=-1)
    for wavelength in 299_792_458 / frequencies:
        coupling = np.eye(6) + 0.25 * np.exp(-2j * np.pi * 0.06 / wavelength) * neighbours
        waves = coupling @ bd.Array(places / wavelength).steering(directions)
        values.append(waves @ noise(rng, len(directions), 100) + 0.1 * noise(rng, 6, 100))
    return bd.Spectra(np.array(values), frequencies), bd.Array.in_metres(places)
