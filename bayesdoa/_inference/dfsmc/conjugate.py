"""Which priors of a grid model have closed-form updates, and their parameters."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from bayesdoa._inference.density.target import Target
from bayesdoa._inference.dfsmc.sbl import Gamma
from bayesdoa._model.built_in import prior_of
from bayesdoa._model.coupling import Toeplitz, Uncoupled, has_lags, lag_form
from bayesdoa._model.grid_model import DEFAULT_COUPLING, DEFAULTS
from bayesdoa._model.priors import is_plain, one_part
from bayesdoa._model.sites import fixed_value


class Conjugate(NamedTuple):
    """The parameters of each conjugate prior. None asks for the numerical M-step."""

    noise: Gamma | None  # on α
    power: Gamma | None  # on ι
    coupling_precision: Gamma | None  # on ϑ
    coupling: tuple[Any, Any] | None  # or else a Gaussian's mean and precision, on c itself

    @staticmethod
    def of(target: Target) -> Conjugate:
        """Read the priors. Their values decide, so this runs before any tracing."""
        priors, hyperprior, normal = target.model.priors, None, None
        kind = one_part(priors, "coupling", DEFAULT_COUPLING)
        # With gains, the matrix diag(g) C is no longer linear in its unknowns.
        linear = isinstance(kind, Uncoupled) or toeplitz_lags(target)
        if linear and has_lags(kind) and is_plain(priors, "gains"):
            hyperprior = _gamma(getattr(kind, "precision", None), least_shape=0.0)
            terms = prior_of(kind, target.array)
            if terms.is_exact:
                normal = terms.mean, terms.sd**-2
        return Conjugate(
            _gamma(priors.noise_precision or DEFAULTS.noise_precision)
            if priors.noise_variance is None
            else None,
            _gamma(priors.source_precision or DEFAULTS.source_precision)
            if priors.source_power is None
            else None,
            hyperprior,
            normal,
        )


def toeplitz_lags(target: Target) -> int:
    """Return how many unknown Toeplitz terms the model's coupling has. Other kinds have none."""
    kind = one_part(target.model.priors, "coupling", DEFAULT_COUPLING)
    if isinstance(kind, Toeplitz) and has_lags(kind) and fixed_value(kind.prior) is None:
        return lag_form(kind, target.array).lags
    return 0


def _gamma(prior: Any, least_shape: float = 1.0) -> Gamma | None:
    """Return a prior's parameters if it is conjugate, with a mode that the closed form finds."""
    if type(prior) is not dist.Gamma:
        return None
    gamma = Gamma(np.asarray(prior.concentration, float), np.asarray(prior.rate, float))
    return gamma if np.all(gamma.shape >= least_shape) else None
