"""The numbers in the source model's default priors, which the NumPyro model and `refined` share."""

import math

# The mean and standard deviation of a logarithm. Each spans many decades, so that the data decides.
LOG_NOISE_VARIANCE = (math.log(0.01), 5.0)
LOG_SOURCE_POWER = (math.log(0.3), 3.0)
CORRELATION_SD = 1.5  # of each part of Fisher's z
