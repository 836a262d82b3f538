"""Toeplitz coupling that reaches four neighbours, and weakens with distance.

For any Bayesian method. Fewer unknown lags give narrower intervals, if the band is wide enough.
"""

import numpy as np
import numpyro.distributions as dist

import bayesdoa as bd

lags = 4
spread = 0.3 * 0.7 ** np.arange(lags)

# The site has shape (lags, 2): the real and the imaginary part of each lag.
model = bd.Priors(coupling=bd.Toeplitz(lags, prior=dist.Normal(0.0, spread[:, None])))
