"""DFSMC (Chen, Chen, Zhang and Liu 2018): EM on the grid model, from several starts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from bayesdoa._arrays.angles import Floats, azimuths
from bayesdoa._arrays.measured import Measured
from bayesdoa._arrays.sky_grid import grid_of
from bayesdoa._inference.density.cells import cell_gains, read_angles
from bayesdoa._inference.density.target import Target, make_target
from bayesdoa._inference.dfsmc.checks import cross_checked, is_beyond_doubt
from bayesdoa._inference.dfsmc.conjugate import toeplitz_lags
from bayesdoa._inference.dfsmc.loop import Run, Schedule, solve
from bayesdoa._inference.dfsmc.result import point_result
from bayesdoa._inference.dfsmc.starts import coupling_starts
from bayesdoa._inference.problem import Method, Problem
from bayesdoa._inference.refined.method import count_sources
from bayesdoa._model.choice import Model, model_for
from bayesdoa._model.coupling import Uncoupled
from bayesdoa._model.grid_model import DEFAULT_COUPLING
from bayesdoa._model.priors import rivals
from bayesdoa._results.fit import Fit, History
from bayesdoa._util.errors import InputError, finite_number, whole_number
from bayesdoa._util.notices import Notice
from bayesdoa._util.precision import double_precision

_MAX_HISTORY = 2**26  # cells × iterations


@dataclass(frozen=True, kw_only=True)
class DFSMC(Method):
    """Settings of `dfsmc`. The default runs to convergence; `DFSMC.paper` is the printed one.

    Args:
        iterations: The most that are run from each start.
        tolerance: Stop when 20 iterations raise the log density by less. 0 runs them all.
        warmup: Iterations that update only the noise and the cells' powers.
        block: After that, c and ν take turns of this many iterations. 0 updates both each time.
        accelerated: Use MacKay's updates, momentum, annealing and, in a long run, Fisher scoring.
            False is exact EM, in turns.
        history: Keep the directions at each iteration. The objective is always kept.
        multistart: Start from a linear estimate of the coupling, try up to three more starts unless
            the fit is beyond doubt, and keep the highest density. False starts from no coupling.
    """

    iterations: int = 3000
    tolerance: float = 0.01
    warmup: int = 20
    block: int = 0
    accelerated: bool = True
    history: bool = False
    multistart: bool = True

    name: ClassVar[str] = "dfsmc"
    _takes_model: ClassVar[bool] = True
    _outnumbers_sensors: ClassVar[bool] = True
    _estimates_elevation: ClassVar[bool] = True
    _default_model: ClassVar[Model | None] = None

    def __post_init__(self) -> None:
        whole_number("iterations", self.iterations, 1, 10**7)
        whole_number("warmup", self.warmup, 0)
        whole_number("block", self.block, 0)
        if finite_number("tolerance", self.tolerance) < 0:
            raise InputError(f"tolerance must be 0 or more, not {self.tolerance:g}.")
        if not self.accelerated and not self.block:
            raise InputError("Exact EM updates c and ν in turn. Pass block=1 or more.")

    @staticmethod
    def paper(*, history: bool = False) -> DFSMC:
        """Return the paper's schedule. Its model is `Model.paper`, unless another is passed."""
        return _PaperDFSMC(
            iterations=1000,
            tolerance=0,
            warmup=300,
            block=50,
            accelerated=False,
            history=history,
            multistart=False,
        )

    @double_precision
    def _run(self, problem: Problem) -> Fit:
        return cross_checked(problem, self._fit(problem))

    def _fit(self, problem: Problem) -> Fit:
        """Return the best of the runs. A sampler starts from this, and checks its own answer."""
        model = model_for(self.name, problem.model or self._default_model, ("grid",))
        cells = grid_of(problem.array, problem.sector, problem.sky, model.step).angles
        if self.history and self.iterations * cells.size > _MAX_HISTORY:
            raise InputError("The history would not fit in memory. Ask for fewer iterations.")
        sources, warnings = problem.sources, list[Notice]()
        if sources is None:
            sources, warnings = count_sources(problem)
        if sources > len(cells):
            raise InputError(f"The grid has only {len(cells)} cells. Give a smaller step.")

        schedule = Schedule(
            self.iterations,
            self.tolerance,
            self.warmup,
            self.block,
            self.accelerated,
            self.history,
            _active(sources) * cells.ndim,
        )

        def read(target: Target, run: Run, power: Any, offset: Any) -> Floats:
            gains = cell_gains(target, run.coupling)
            return read_angles(target.grid, power, offset, sources, gains)[0]

        tried = []
        for each in with_one_coupling(model, problem):
            target = make_target(problem, each, 0, model.misfit or 1.0)
            lags = toeplitz_lags(target) if self.multistart else 0
            for terms in coupling_starts(problem, sources, lags):
                run = solve(target, schedule, terms)
                tried.append((run, each, target))
                angles = read(target, run, run.state.power, run.state.offset)
                if np.isfinite(run.objective) and is_beyond_doubt(problem, angles, run.coupling):
                    break
        run, model, target = max(tried, key=lambda t: np.nan_to_num(t[0].objective, nan=-np.inf))
        if not np.isfinite(run.objective):
            raise InputError(
                "dfsmc found no finite density. Check that the priors have valid parameters, "
                "and suit data of unit mean power."
            )

        path = None
        if self.history:
            kept = zip(*(each[: run.iterations] for each in run.cells), strict=True)
            path = np.rad2deg([azimuths(read(target, run, *values)) for values in kept])
        converged = bool(run.gain < (self.tolerance or DFSMC.tolerance))
        if not converged:
            warnings.append(
                Notice(
                    "not-converged",
                    f"dfsmc stopped after {run.iterations} iterations, with the log density still "
                    "rising. To converge, raise DFSMC(iterations=...), or use method refined.",
                )
            )
        fit = point_result(self.name, problem, model, target, run.sites, run.coupling, sources)
        return replace(
            fit,
            converged=converged,
            warnings=warnings + fit.warnings,
            diagnostics={
                "iterations": int(run.iterations),
                "log_density": float(run.objective),
                "starts": len(tried),
            },
            history=History(run.objectives[: run.iterations], path),
        )


class _PaperDFSMC(DFSMC):
    _default_model = Model.paper()


def with_one_coupling(model: Model, problem: Problem) -> list[Model]:
    """Return the model with one coupling, or with each of an impedance's two signs.

    Those have the same unknowns, so their densities compare. Other rivals' do not.
    """
    for slot in ("coupling", "gains"):
        if isinstance(listed := getattr(model.priors, slot), tuple) and len(listed) > 1:
            raise InputError(
                f"dfsmc has no evidence to weigh rival priors on {slot} by. Give it one."
            )
    is_known = problem.known_coupling is not None or isinstance(problem.array, Measured)
    default = Uncoupled() if is_known else DEFAULT_COUPLING
    couplings = rivals(model.priors, "coupling") or (default,)
    return [replace(model, priors=replace(model.priors, coupling=each)) for each in couplings]


def _active(sources: int) -> int:
    """Return how many of the strongest cells have their offsets solved for."""
    return 8 * (1 + max(sources - 1, 0) // 4)  # At least two a source, in few distinct sizes.
