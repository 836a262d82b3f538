"""The image that a receiver's I/Q imbalance leaves: y = x + ε x̄, with an ε for each channel.

The image of a source at θ looks like a weak source at −θ. What gives it away is that it is the
conjugate of the signal, so that E[y yᵀ] is not zero.
"""

from typing import Any

import numpy as np
from scipy.special import gammaincc

from bayesdoa._arrays.angles import Complexes
from bayesdoa._data.eigen import NOISE_FLOOR

_FALSE_ALARM = 1e-6
_LARGEST = 0.3  # of |ε|: an image 10 dB down


def image_share(excerpt: Complexes, independent: float) -> Complexes | None:
    """Return each channel's ε by maximum likelihood, or None if the data shows no image.

    ``independent`` is the number of independent snapshots in the whole recording.
    """
    n, count = excerpt.shape[0], min(excerpt.shape[1], independent)
    if count < 4 * n:
        return None
    y, share, is_rare = _first_step(excerpt, count)
    if not is_rare or np.abs(share).max() > _LARGEST:
        return None
    # A real modulation, such as BPSK, has a pseudo-covariance too, which no small ε removes.
    by_chance = n * (n + 1) / count
    before, after = (_impropriety(x) - by_chance for x in (y, y - share[:, None] * y.conj()))
    return share if after < before / 2 else None


def may_have_image(samples: Complexes, length: int) -> Any:
    """Tell for each of some recordings whether `image_share` would get past its first test."""
    return _first_step(samples, length)[2]


def _first_step(excerpt: Complexes, count: float) -> tuple[Complexes, Complexes, Any]:
    """Return the samples at unit power, the ε that one Newton step finds, and its score test."""
    n, length = excerpt.shape[-2:]
    y = excerpt - excerpt.sum(axis=-1, keepdims=True) / length
    y *= np.sqrt(n / (np.vecdot(y, y).real.sum(axis=-1) + 1e-300))[..., None, None]
    covariance, pseudo = y @ y.conj().mT + NOISE_FLOOR * np.eye(n), y @ y.mT
    inverse = np.linalg.inv(covariance)
    pull = (inverse * pseudo).sum(axis=-1)
    share = np.linalg.solve(inverse * covariance + np.eye(n), pull[..., None])[..., 0]
    return y, share, gammaincc(n, count * np.vecdot(pull, share).real) < _FALSE_ALARM


def _impropriety(y: Complexes) -> float:
    """Return the squared norm of E[z zᵀ], for the whitened snapshots z."""
    white = np.linalg.solve(np.linalg.cholesky(y @ y.conj().T + NOISE_FLOOR * np.eye(len(y))), y)
    return float(np.linalg.norm(white @ white.T) ** 2)
