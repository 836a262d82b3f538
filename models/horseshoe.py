"""A horseshoe on source power: most cells are shrunk hard, and a few are left alone.

For any Bayesian method; it matters most on the grid, with dfsmc.
"""

import numpyro
import numpyro.distributions as dist

import bayesdoa as bd


def horseshoe(shape):
    """A hierarchical prior takes the site's shape, and returns a distribution or the value."""
    overall = numpyro.sample("overall_scale", dist.HalfCauchy(0.01))
    local = numpyro.sample("local_scale", dist.HalfCauchy(1.0).expand(shape).to_event())
    return (overall * local) ** 2  # as a fraction of the data's mean power


model = bd.Priors(source_power=horseshoe)
