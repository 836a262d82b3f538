"""A prior on directions from an earlier look at the same sources.

For refined, svi and nuts. It also fixes the number of sources, and picks among aliases.
"""

import numpy as np
import numpyro.distributions as dist

import bayesdoa as bd

earlier = np.array([-8.0, 18.0, 30.5])  # degrees; for a result, its `directions`
drift = 1.0  # how far a source may have moved since, as a standard deviation in degrees

model = bd.Priors(direction=dist.Normal(earlier, drift))
