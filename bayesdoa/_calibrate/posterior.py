"""The posterior of a response, given sightings: Gauss-Newton, with the variances set by evidence.

Each sighting leaves a residual: the part of h outside its signal's subspace. Besides noise, it has
errors that no smooth model holds, such as multipath: in each element's level and phase, and in its
angle. Those two variances, and that of each group that is not fixed, are the *scales*. A direction
that is not known is one whose angle has an error without bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from bayesdoa._arrays.angles import Floats, moved
from bayesdoa._calibrate.response import Linearised, Response
from bayesdoa._calibrate.sightings import Sightings

ROUGH = {"rough elements": 0.003, "rough angle": 0.001}  # typical sizes
_SCALE_SPREAD = 3.0  # the prior's standard deviation of the logarithm of a scale
_FAINT = 0.15  # of the elements' mean amplitude
_UNBOUNDED = 0.1  # radians²
_MOST_WORK = 1e10  # multiplications that averaging over the scales may take


class State(NamedTuple):
    """What one step hands to the next."""

    point: Floats
    angles: Floats
    scales: dict[str, float]  # variances


class Posterior(NamedTuple):
    """Where a climb ended, and how the others predict each sighting."""

    state: State
    log_evidence: float
    surprises: Floats  # each one's squared residual when left out, over what is expected
    shifts: Floats  # radians by which it would then be placed off its angles, along each arc
    spreads: Floats  # the variance of that
    gap: float  # the variance that leaving a typical one out adds to each element's error


class Fitted(NamedTuple):
    """A model, the sightings that it was fitted to, and its posterior."""

    response: Response
    seen: Sightings
    posterior: Posterior


class _System(NamedTuple):
    """The linear model target ≈ design · point + errors, in real numbers."""

    design: Floats  # sightings × rows × unknowns
    target: Floats
    errors: dict[str, Floats]  # for each rough scale, sightings × rows × its unknowns
    slopes: Floats  # sightings × rows × angles; by a known angle, of the plane wave alone


class _Solved(NamedTuple):
    scales: dict[str, float]
    sd: Floats  # of each unknown, beforehand
    mean: Floats
    log_evidence: float
    white: Floats  # the inverse root of each sighting's error covariance
    left: Floats  # the whitened residual
    rows: Floats  # X: the whitened design, for unknowns in units of `sd`
    gain: Callable[[], Floats]  # returns (I + XᵀX)⁻¹Xᵀ


def first_state(response: Response, angles: Floats, earlier: State | None = None) -> State:
    """Start at the prior, or carry on from the state of a smaller model."""
    scales = {name: size**2 for name, size in _typical(response).items()}
    if earlier is None:  # Until the model fits, its misfit counts as roughness.
        return State(np.zeros(response.size), angles, scales | dict.fromkeys(ROUGH, 0.03))
    point = np.pad(earlier.point, (0, response.size - len(earlier.point)))
    # What looked rough is first put down to the new groups: an array's response is smooth.
    rough = earlier.scales["rough elements"]
    scales = {name: rough / (100 if name in ROUGH else 3) for name in scales}
    return State(point, angles, scales)


def climb(
    response: Response, seen: Sightings, state: State, steps: int = 40, wait: int = 0
) -> Posterior:
    """Move the unknowns, the unknown directions and the scales until the evidence settles.

    For the first ``wait`` steps only the scales move, so that wrong ones cannot lead it far astray.
    """
    typical, before = _typical(response), -math.inf
    for count in range(steps):
        if not 0 < count <= wait:
            system = _linear(response.linearised(state.point, state.angles), seen, state.point)
        solved = _solve(response, seen, system, state.scales)
        blocks = (*solved.left.shape, response.size)
        gain, rows = solved.gain().T.reshape(blocks), solved.rows.reshape(blocks)
        kept = np.eye(blocks[1]) - rows @ gain.mT  # 1 less each sighting's leverage

        # MacKay's update sets a scale to the energy that its unknowns hold, over how many the data
        # determines. The prior on the scale adds to one or the other.
        scales = {}
        for name, scale in state.scales.items():
            if name in ROUGH:
                along = solved.white @ system.errors[name]
                held = scale * np.sum((solved.left[:, None] @ along) ** 2)
                determined = scale * np.sum(along * (kept @ along))
            else:
                place = response.places[name]
                held = np.sum(solved.mean[place] ** 2) / scale
                determined = np.sum(gain[..., place] * rows[..., place])
            pull = 2 * math.log(typical[name] ** 2 / scale) / _SCALE_SPREAD**2
            ratio = (held + max(pull, 0) + 0.1) / (max(determined, 0) + max(-pull, 0) + 0.1)
            scales[name] = scale * float(np.clip(ratio, 0.05, 20))

        slopes = solved.white @ system.slopes
        pulls = (solved.left[:, None] @ slopes)[:, 0]
        turn, step = _UNBOUNDED * pulls * ~seen.known, solved.mean - state.point
        change = np.linalg.norm(
            system.design @ step + (system.slopes @ turn[..., None])[..., 0], axis=1
        )
        length = min(1.0, 0.3 / max(float(np.quantile(change, 0.9)), 1e-12)) * (count >= wait)
        angles = moved(state.angles, (length * turn.clip(-0.2, 0.2)).reshape(state.angles.shape))
        state = State(state.point + length * step, angles, scales)
        if abs(solved.log_evidence - before) < 0.02 + 2e-4 * len(change) and length == 1:
            break
        before = solved.log_evidence

    spreads = np.linalg.inv(slopes.mT @ kept @ slopes + 1e-12 * np.eye(slopes.shape[2]))
    surprises = (solved.left * np.linalg.solve(kept, solved.left[..., None])[..., 0]).sum(axis=1)
    shifts = (spreads @ pulls[..., None])[..., 0]
    of_angle = (shifts * pulls).mean(axis=1)  # A wrong label shows in this alone.
    doubt, root = np.linalg.inv(kept) - np.eye(blocks[1]), np.linalg.inv(solved.white)
    by_element = np.trace(root @ doubt @ root.mT, 0, 1, 2) / np.sum(
        system.errors["rough elements"] ** 2, (1, 2)
    )
    known = seen.known[:, 0] if seen.known.any() else slice(None)
    return Posterior(
        state,
        solved.log_evidence,
        np.maximum(surprises / (2 * seen.nulls.any(axis=2).sum(axis=1)), of_angle / 2),
        shifts,
        np.maximum(np.diagonal(spreads, 0, 1, 2) - _UNBOUNDED * ~seen.known, 0),
        max(float(np.median(by_element[known])), 0),
    )


def averaged(response: Response, seen: Sightings, state: State) -> tuple[State, Floats]:
    """Return the posterior's mean, and a root of its covariance.

    A few directions leave the scales in doubt, so it is averaged over them, by a Metropolis chain.
    A large survey fixes them well, and gets none.
    """
    system = _linear(response.linearised(state.point, state.angles), seen, state.point)
    short, long = sorted((system.target.size, max(response.size, 1)))
    steps = min(int(_MOST_WORK / (short**2 * long)), 600)
    rng, scales = np.random.default_rng(0), state.scales
    draws = [current := _solve(response, seen, system, scales)]
    for step in range(steps * (steps >= 100)):
        chosen = rng.choice(list(scales), 2, replace=False)
        trial = scales | {name: scales[name] * math.exp(1.5 * rng.normal()) for name in chosen}
        solved = _solve(response, seen, system, trial)
        if solved.log_evidence - current.log_evidence > math.log(rng.random()):
            scales, current = trial, solved
        if step % 20 == 19:
            draws.append(current)
    means = np.array([each.mean for each in draws])
    covariance = (means - means.mean(axis=0)).T @ (means - means.mean(axis=0))
    for each in draws:
        covariance += each.sd[:, None] * (np.eye(len(each.sd)) - each.gain() @ each.rows) * each.sd
    values, axes = np.linalg.eigh(covariance / len(draws))
    scales = {name: float(np.mean([each.scales[name] for each in draws])) for name in scales}
    return State(means.mean(axis=0), state.angles, scales), axes * np.sqrt(values.clip(0))


def _typical(response: Response) -> dict[str, float]:
    return {group.name: group.sd for group in response.groups if not group.fixed} | ROUGH


def _linear(at: Linearised, seen: Sightings, point: Floats) -> _System:
    """Compare h with v, its part in the signal's subspace, by v ∘ log(h / v).

    To first order that is h − v. But it is linear in gains and phases, however far off they are.
    An element that hears next to nothing has no phase to speak of, and keeps h − v.
    """
    size = np.linalg.norm(at.vectors, axis=1, keepdims=True)
    unit = at.vectors / size
    inside = unit - (seen.nulls.conj().mT @ (seen.nulls @ unit[..., None]))[..., 0]
    inside /= np.linalg.norm(inside, axis=1, keepdims=True) + 1e-300
    is_heard = np.minimum(np.abs(unit), np.abs(inside)) > _FAINT / math.sqrt(unit.shape[1])
    ratio = np.where(is_heard, inside, 1) / np.where(is_heard, unit, 1)
    residual = np.where(is_heard, -inside * np.log(ratio), unit - inside)

    def seen_as(changes: np.ndarray) -> Floats:
        both = seen.nulls @ changes
        return np.concatenate([both.real, both.imag], axis=1)

    changes = at.by_unknown, at.by_angle, at.by_tilt
    design, slopes, tilts = (seen_as(each * (ratio / size)[..., None]) for each in changes)
    # Multipath can fade an element, which does not make what it hears any surer.
    by_element = np.maximum(np.abs(inside), np.abs(unit))[:, :, None] * np.eye(unit.shape[1])
    errors = (
        seen_as(np.concatenate([by_element, 1j * by_element], axis=2)),
        tilts * seen.known[:, None] * at.stretch[:, None],
    )
    target = design @ point - seen_as(residual[..., None])[..., 0]
    slopes = np.where(seen.known[:, None], tilts, slopes)
    return _System(design, target, dict(zip(ROUGH, errors, strict=True)), slopes)


def _solve(
    response: Response, seen: Sightings, system: _System, scales: dict[str, float]
) -> _Solved:
    """Return the exact posterior of the linear model, and the evidence with the scales' prior."""
    free = system.slopes * ~seen.known[:, None]
    covariance = seen.variances[:, None, None] / 2 * np.eye(free.shape[1])
    covariance += _UNBOUNDED * free @ free.mT
    covariance += sum(scales[name] * each @ each.mT for name, each in system.errors.items())
    white = np.linalg.inv(np.linalg.cholesky(covariance))
    target, groups = (white @ system.target[..., None]).ravel(), response.groups
    sd = np.repeat([scales.get(g.name, g.sd**2) ** 0.5 for g in groups], [g.size for g in groups])
    rows = (white @ system.design).reshape(len(target), -1) * sd

    # (I + XᵀX)⁻¹Xᵀ is Xᵀ(I + XXᵀ)⁻¹, and the two have one determinant. So the smaller one serves.
    is_wide = len(target) < len(sd) or not len(sd)
    gram = rows @ rows.T if is_wide else rows.T @ rows
    factor = cho_factor(gram + np.eye(len(gram)), check_finite=False)
    solve = partial(cho_solve, factor, check_finite=False)
    unit = solve(target) @ rows if is_wide else solve(target @ rows)
    left = solve(target) if is_wide else target - rows @ unit
    offsets = [math.log(scales[name] / size**2) for name, size in _typical(response).items()]
    log_evidence = (
        np.log(np.diagonal(white, 0, 1, 2)).sum()
        - np.log(factor[0].diagonal()).sum()
        - (left @ left + unit @ unit + np.sum(np.square(offsets)) / _SCALE_SPREAD**2) / 2
    )
    return _Solved(
        scales,
        sd,
        sd * unit,
        float(log_evidence),
        white,
        left.reshape(system.target.shape),
        rows,
        lambda: solve(rows).T if is_wide else solve(rows.T),
    )
