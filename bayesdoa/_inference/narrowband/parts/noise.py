"""The parts that act on the noise, in that order."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.narrowband.parts.base import (
    PER_DB,
    REAL_AND_IMAGINARY,
    Noise,
    Part,
    about_their_mean,
    identity,
)
from bayesdoa._model.noise import field_weights


class NoiseVariance(Part):
    site = "noise_variance"
    least_sources, rate = 0, 1.0

    def on_noise(self, noise: Noise, x: Floats) -> Noise:
        return noise.louder(x, np.ones((1, len(noise.log_variances))))

    def sites(self, x: Floats, size: tuple[int, int], sources: int) -> dict[str, Floats]:
        return {"noise_variance": np.exp(x[0]), "noise_precision": np.exp(-x[0])}


class NoiseLevels(Part):
    site = "noise_levels"
    slot = "noise"
    least_sources, rate = 0, PER_DB

    def on_noise(self, noise: Noise, x: Floats) -> Noise:
        return noise.louder(*about_their_mean(x))


class NoiseCorrelation(Part):
    site, slot, group = "noise_correlation", "noise", "shared noise"
    least_sources = 0

    def on_noise(self, noise: Noise, x: Floats) -> Noise:
        index, norm = np.arange(len(noise.log_variances)), math.sqrt(1 + x @ x)
        rho = complex(*x) / norm
        slopes = (REAL_AND_IMAGINARY - rho * x / norm) / norm
        powers = rho**index
        by_lag = np.vstack([powers, slopes[:, None] * (index * np.roll(powers, 1))])
        lag = index[:, None] - index
        below = by_lag[:, np.abs(lag)]
        shape, *changes = np.where(lag >= 0, below, below.conj())
        terms = [(identity(len(lag)), change.T, np.ones((1, len(lag)))) for change in changes]
        return noise._replace(shape=shape, terms=(*noise.terms, *terms))


@dataclass(frozen=True, eq=False)
class NearbyNoise(Part):
    steps: Float[Any, "sensors sensors"] = None

    site, slot, group = "nearby_correlation", "noise", "shared noise"
    least_sources = 0

    def on_noise(self, noise: Noise, x: Floats) -> Noise:
        rho = math.tanh(abs(x[0])) + 1e-12
        shape = rho**self.steps
        change = self.steps * shape * (1 - rho**2) / rho
        if x[0] < 0:
            shape = np.linalg.inv(shape)
            change = shape @ change @ shape
        term = identity(len(shape)), change, np.ones((1, len(shape)))
        return noise._replace(shape=shape, terms=(*noise.terms, term))


@dataclass(frozen=True, eq=False)
class DiffuseField(Part):
    waves: Complex[Any, "directions sensors"] = None

    site, slot, group = "diffuse_field", "noise", "shared noise"

    def on_noise(self, noise: Noise, x: Floats) -> Noise:
        weights = field_weights(len(self.waves))
        field = (self.waves.T * (x @ weights)) @ self.waves.conj()
        root = identity(len(field)) + field / 2
        term = self.waves, self.waves @ root.T, weights
        return noise._replace(shape=root @ root, terms=(*noise.terms, term))
