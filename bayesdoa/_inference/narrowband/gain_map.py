"""What one more source would gain at each direction of the scan.

Let a be a whitened response, with s = aᴴa. A source of power p there changes the log likelihood of
m snapshots by m [u (1 + ρ)/(1 + u) − log(1 + u)], where u = p s and ρ = aᴴEa / s. That holds with
all else fixed. But the other unknowns adjust, and beside a source they can take up nearly all of
the new one. So s² is replaced by the information that they leave. The same map then shows a close
pair.
"""

from __future__ import annotations

import math

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import shape_of
from bayesdoa._arrays.peaks import energy
from bayesdoa._inference.narrowband.fitter import Fitter
from bayesdoa._inference.narrowband.powers import PowerPrior
from bayesdoa._inference.search.likelihood import GainMap
from bayesdoa._inference.search.moves import SHOWS

_NODES = np.linspace(-3.8, 2.2, 25)  # of the log power, in standard deviations of its prior
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


def gain_map(
    fit: Fitter, white: np.ndarray, prior: PowerPrior, of_powers: slice, log_shares: Floats
) -> GainMap:
    """``white`` holds the scan's whitened responses, and ``of_powers`` marks the log powers in x.

    ``log_shares`` holds the log probability of each environment.
    """
    m, sizes, shared = fit.snapshots, energy(white), fit.at.overlaps(white)
    explained = fit.root.T @ shared
    yielded = m * fit.root @ explained  # how far each unknown falls, for each unit of power
    left = np.sqrt(np.maximum(sizes**2 - m * np.vecdot(explained.T, explained.T), 1e-12 * sizes**2))
    excess = (np.vecdot(white.T, (fit.at.residual @ white).T).real - fit.last_step @ shared) / left

    # Beside a source, the new one takes a share of its power and pushes it aside, which makes each
    # unit of power count for more. With over half, it would be that source under a new number.
    arcs = fit.angles.size
    taken = yielded[arcs:][of_powers].max(axis=0, initial=1e-100)

    def effective(power: Floats) -> Floats:
        return power / (1 - np.minimum(power * taken, 0.5))

    def gain(power: Floats) -> Floats:
        u = effective(power) * left
        return m * (u * (1 + excess) / (1 + u) - np.log1p(u))

    most, wanted = 0.5 / taken, np.maximum(excess / left, 1e-100)
    likeliest = np.minimum(wanted / (1 + wanted * taken), most)
    peak = gain(likeliest)

    # A faint source's power is summed over nodes. One that shows has a peak between them.
    nodes, log_power = prior.mean + prior.sd * _NODES, np.log(likeliest).clip(-30)
    relative = prior.log_factor_with(fit.x[of_powers], np.append(nodes, log_power))
    powers, weights = np.exp(nodes)[:, None], _WEIGHTS * np.exp(relative[:, : len(nodes)])
    ratios = np.exp(np.minimum(gain(powers), 50))
    ratios *= (np.log(most / powers) / (nodes[1] - nodes[0]) + 0.5).clip(0, 1)
    shares = (np.exp(log_shares) @ weights)[:, None] * ratios + 1e-300
    width = (1 + 1 / (wanted * left)) / math.sqrt(m) / prior.sd
    at_peak = peak + np.log(np.minimum(width, 1)) - ((log_power - prior.mean) / prior.sd) ** 2 / 2
    shows = peak > SHOWS
    mean_power = np.vecdot(effective(powers).T, shares.T) / shares.sum(axis=0)
    power = np.where(shows, effective(likeliest), mean_power)

    reach = shape_of(fit.data.array).beamwidth / 2
    shifts = (-yielded[:arcs] * power).T.clip(-reach, reach) * fit.directions.rates(fit.angles)
    log_factor = np.where(
        shows, at_peak + relative[:, len(nodes) :], np.log(weights @ ratios + 1e-300)
    )
    shifts = shifts.reshape(len(left), *fit.angles.shape)
    return GainMap(
        peak, log_factor, power / (1 + power * taken), shifts, _losses(fit, prior, of_powers)
    )


def _losses(fit: Fitter, prior: PowerPrior, of_powers: slice) -> Floats:
    """Return what each source gains, from how well its log power is known: to (1 + 1/u)/√m."""
    rows = fit.root[fit.angles.size :][of_powers]
    information = np.maximum(1 / np.vecdot(rows, rows) - prior.sd**-2, 1e-9)
    u = 1 / np.maximum(np.sqrt(fit.snapshots / information) - 1, 1e-6)
    return fit.snapshots * (u - np.log1p(u))


def coherent_gains(fit: Fitter, white: np.ndarray, basis: np.ndarray) -> Floats:
    """Return what an echo, which carries the signals already fitted, would gain at each direction.

    Its power may be far too low to show. It shows by how it correlates with those signals.
    """
    outside = white - basis.T @ (basis.conj() @ white)
    heard = basis.conj() @ fit.at.residual @ outside
    return fit.snapshots * energy(heard) / (energy(outside) + 1e-6 * energy(white))


def spread_gain(fit: Fitter, basis: np.ndarray) -> float:
    """Return what a spread of every source would gain. It acts as a source along the derivative."""
    slopes = fit.at.waves[1 : 1 + fit.angles.size : fit.angles.ndim]
    outside = slopes - slopes @ basis.conj().T @ basis
    heard = np.vecdot(outside, outside @ fit.at.residual.T).real.sum(axis=1)
    excess = np.maximum(heard / (np.vecdot(outside, outside).real.sum(axis=1) + 1e-300), 0)
    return fit.snapshots * float(excess @ excess) / 2
