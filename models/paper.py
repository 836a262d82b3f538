"""The model of Chen, Chen, Zhang and Liu (2018), with its printed hyperparameters.

For dfsmc, svi and nuts:  bayesdoa estimate FILE --method dfsmc --model models/paper.py
"""

import numpyro.distributions as dist

import bayesdoa as bd

# Rates are in units of the data's mean power. Lower ones leave less power in the empty cells.
vague = dist.Gamma(1.001, 0.001)

model = bd.Model(
    "grid",
    bd.Priors(
        noise_precision=vague,  # α
        source_precision=vague,  # ι, for each cell
        coupling=bd.Toeplitz(precision=vague),  # ϑ, for each lag
    ),
    centred=False,  # The paper expands its steering vectors about element 0.
)
