"""Whether a wideband fit is poor, and whether another order of channels or speed would mend it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import Array
from bayesdoa._arrays.positions import diffuse_coherence
from bayesdoa._arrays.sectors import as_searched
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.wideband.steered import Steered
from bayesdoa._util.notices import Notice

_SPEEDS = np.geomspace(0.5, 6, 100)  # over the stated one
_WORTH_A_FIT = 1.1  # A rival geometry is fitted if it has this many times the steered power.
_GOOD_SHARE = 0.75  # It must also explain this share of the pairs' correlation.
_FAR_BETTER = 10.0  # nats of evidence
_ALIKE = 0.97  # An order with this share of the best one's power is named too.
_MOST_SWAPPED = 16  # On more sensors, one swap changes little.
_POOR_SHARE = 0.6  # of the pairs' correlation, under which the sources explain too little
_LEAST_COHERENCE = 0.1  # With less, the pairs' best lags may be chance.


def wiring_warnings(
    problem: Problem, responses: np.ndarray, evidence: float, weigh: Callable[[Problem], float]
) -> list[Notice]:
    """``responses`` and ``evidence`` are the fit's. ``weigh`` gives another problem's evidence."""
    bins, steered = problem.bins, Steered(problem)
    assert bins is not None
    is_coherent = steered.most > _LEAST_COHERENCE * steered.spectra.size
    if not is_coherent:
        return []
    least = max(_WORTH_A_FIT * steered.power(steered.positions).max(), _GOOD_SHARE * steered.most)
    tried = (
        (_best_order(problem, steered), _best_speed(problem, steered))
        if least < steered.most
        else ()
    )
    rivals = [(weigh(_moved_to(problem, at)), notice) for peak, at, notice in tried if peak > least]
    if rivals and (best := max(rivals))[0] > evidence + _FAR_BETTER:
        return [best[1]]
    if responses.size and (share := steered.share_explained(responses)) < _POOR_SHARE:
        text = (
            f"The fit is poor: its sources account for only {max(share, 0):.0%} of what the "
            "channels have in common, so the directions may be far off. Check the positions, the "
            "order and the timing of the channels, and the speed."
        )
        return [Notice("poor-fit", text)]
    return []


def _best_order(problem: Problem, steered: Steered) -> tuple[float, Floats, Notice]:
    """Try the usual slips: in stereo pairs, between two cards, and of any two channels.

    Return the best one's steered power, its positions, and the words for it.
    """
    index, positions = np.arange(n := problem.array.sensors), problem.array.positions
    dealt = np.append(index[::2], index[1::2])
    orders = [index, index ^ 1, dealt, dealt.argsort()] if n % 2 == 0 else [index]
    for first, second in combinations(range(n), 2) if n <= _MOST_SWAPPED else ():
        orders.append(np.select([index == first, index == second], [second, first], index))
    peaks = np.array(
        [steered.power(positions[o.argsort()][steered.channels]).max() for o in orders]
    )
    # On a symmetric array, several orders may differ only by a turn or a mirror.
    alike = [
        order for order, peak in zip(orders, peaks, strict=True) if peak >= _ALIKE * peaks.max()
    ]
    listed = ", or ".join(list(dict.fromkeys(" ".join(map(str, each)) for each in alike))[:4])
    text = (
        f"The data fits far better with the channels in the order {listed}, or in a turned or "
        "mirrored form of that. The result assumes the order as given. Check the wiring, and pass "
        "the right order with --channels."
    )
    return peaks.max(), positions[orders[peaks.argmax()].argsort()], Notice("channel-order", text)


def _best_speed(problem: Problem, steered: Steered) -> tuple[float, Floats, Notice]:
    assert problem.bins is not None
    peaks = np.array([steered.power(steered.positions / factor).max() for factor in _SPEEDS])
    factor, stated = _SPEEDS[peaks.argmax()], problem.bins.speed
    text = (
        f"The data fits far better at a speed of about {float(f'{factor * stated:.2g}'):g} m/s, or "
        f"with an array {1 / factor:.2g} times the size. The result assumes {stated:g} m/s. Give "
        "the speed with --speed, or check the positions."
    )
    return peaks.max(), problem.array.positions / factor, Notice("wave-speed", text)


def _moved_to(problem: Problem, positions: Floats) -> Problem:
    bins = problem.bins
    assert bins is not None
    if bins.diffuse is not None:
        bins = bins._replace(diffuse=diffuse_coherence(positions[bins.channels], bins.scales))
    return replace(problem, array=as_searched(Array(positions), problem.elevation), bins=bins)
