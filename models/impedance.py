"""Coupling as the inverse of a mutual impedance matrix: the model for real wire antennas.

For any Bayesian method.
"""

import bayesdoa as bd

model = bd.Priors(
    coupling=bd.Impedance(
        sign=None,  # Both IQ conventions are tried. Set -1 or +1 once you know your receiver's.
        residual=0.01,  # How far each lag may stray from an outgoing wave. Raise it for patches.
    )
)
