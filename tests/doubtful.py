"""Real fits that are given a posterior with doubts, so that what shows them needs no search."""

from dataclasses import replace
from functools import cache

import numpy as np

import bayesdoa as bd
from bayesdoa._results.alternatives import Alternative
from bayesdoa._results.mixture import Mixture, density_spectrum

PANEL = bd.Array([[x / 2, y / 2] for x in range(3) for y in range(3)])
SCENES = {
    "line": (bd.ULA(6), {}),
    "ring": (bd.UCA(7, 0.4), {}),
    "sky": (PANEL, {"elevation": (0, 90)}),
}
# The first source is sharp. The second has three peaks, and is now and then beyond the first.
MIXTURE = Mixture(
    weights=np.array([0.6, 0.25, 0.1, 0.05]),
    offsets=np.array([[0.0, 0.0], [0.02, 25.0], [-0.02, -70.0], [0.0, 5.0]]),
    scales=np.array([[0.1, 0.3], [0.1, 0.5], [0.12, 0.05], [0.1, 10.0]]),
    freedom=np.array([1e6, 30.0, 5.0, 30.0]),
)


@cache
def sure(shape="line"):
    """Return a fit of two sources that holds no doubts, whatever the method found."""
    array, options = SCENES[shape]
    y = bd.simulate(array, [-20, 25], elevations=[30, 50] if options else None, seed=1).y
    fit = bd.estimate(
        y, array, sources=2, model=bd.Priors(coupling="none", environment="ideal"), **options
    )
    absent = ("count_probabilities", "probabilities", "log_evidence")
    private = ("_mixture", "_elevation_mixture")
    return replace(fit, alternatives=[], **dict.fromkeys(absent + private))


def doubtful(shape="line"):
    fit = sure(shape)

    def up(*elevations):
        return None if fit.elevations is None else np.array(elevations, float)

    return replace(
        fit,
        count_probabilities=np.array([0.06, 0.22, 0.7, 0.02]),
        probabilities=np.array([0.94, 0.72]),
        alternatives=[
            Alternative(np.array([-19.5]), 0.22, {"source": "scattered over 3°"}, up(31)),
            Alternative(np.array([-20.0, 50.0]), 0.17, {}, up(30, 20)),
            Alternative(np.zeros(0), 0.06, {}, up()),
            Alternative(np.array([-20.0, 25.0, 60.0]), 0.02, {}, up(30, 50, 10)),
        ],
        log_evidence=-1234.5,
        spectrum=density_spectrum(fit.sector, fit.directions, MIXTURE),
        _mixture=MIXTURE,
        _elevation_mixture=None
        if fit.elevations is None
        else MIXTURE._replace(offsets=MIXTURE.offsets / 4),
    )
