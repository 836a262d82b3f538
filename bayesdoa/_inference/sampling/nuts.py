"""`nuts`: NumPyro's No-U-Turn sampler, preconditioned by the Laplace approximation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from tqdm import tqdm

from bayesdoa._inference.density.draws import sites_at
from bayesdoa._inference.density.pooling import Labels
from bayesdoa._inference.problem import Problem, SourceMethod
from bayesdoa._inference.sampling.chains import Chains
from bayesdoa._inference.sampling.diagnostics import mixing, mixing_of
from bayesdoa._inference.sampling.shares import allotted, first_fit
from bayesdoa._inference.sampling.summary import Sampled, summarise
from bayesdoa._results.fit import Fit
from bayesdoa._util.errors import InputError, finite_number, whole_number
from bayesdoa._util.notices import Notice
from bayesdoa._util.precision import double_precision

_MOST_RHAT = 1.01
_LEAST_ESS = 400
_MOST_DIVERGENT = 0.01
_CAUTIOUS = 0.98
_THINNINGS = (4, 16)  # of a second run, and of a third if the second shows that it would do
_STATS = ("energy", "diverging", "n_steps", "acceptance_rate", "step_size", "mode")


@dataclass(frozen=True, kw_only=True)
class NUTS(SourceMethod):
    """Settings of `nuts`.

    Args:
        chains: How many. They share the available cores.
        warmup: Draws that each chain spends on tuning, and discards.
        draws: Draws that each chain keeps.
        target_accept: A higher rate takes smaller steps. The default is 0.8, or 0.9 on the grid.
            With the default, a run that fails is repeated at greater length and thinned, and at
            0.98 if it diverged.
        max_tree_depth: A draw takes fewer than 2 to this power leapfrog steps.
    """

    chains: int = 4
    warmup: int = 200
    draws: int = 1000
    target_accept: float | None = None
    max_tree_depth: int = 8

    name: ClassVar[str] = "nuts"

    def __post_init__(self) -> None:
        whole_number("chains", self.chains, 2, 64)
        whole_number("warmup", self.warmup, 20, 10**6)
        whole_number("draws", self.draws, 10, 10**6)
        whole_number("max_tree_depth", self.max_tree_depth, 1, 15)
        accept = self.target_accept
        if accept is not None and not 0 < finite_number("target_accept", accept) < 1:
            raise InputError(f"target_accept must be between 0 and 1, not {accept:g}.")

    @double_precision
    def _run(self, problem: Problem) -> Fit:
        first, shares = first_fit(self.name, problem)
        labels = allotted(
            [s.weight for s in shares], self.draws, np.random.default_rng(problem.seed)
        )
        chains = {
            label: Chains(
                share.target, share.peaks, self.chains, self.max_tree_depth, [problem.seed, label]
            )
            for label, share in enumerate(shares)
            if label in labels
        }
        accept = self.target_accept or (0.9 if shares[0].target.model.form == "grid" else 0.8)
        fit = self._sample(problem, first, chains, labels, accept)
        # With few draws, the diagnostics fail however the chains are run.
        may_repeat = self.target_accept is None and self.chains * self.draws >= 4 * _LEAST_ESS
        for thinning in _THINNINGS if may_repeat else ():
            last = fit.diagnostics
            reach = min(last["ess_bulk"], default=np.inf) * thinning / last["thinning"]
            if fit.converged or (last["thinning"] > 1 and not reach > _LEAST_ESS):
                break
            # Smaller steps mend divergences. Chains that only mix slowly need more draws.
            if last["divergences"] >= _MOST_DIVERGENT * self.chains * self.draws:
                accept = _CAUTIOUS
            fit = self._sample(problem, first, chains, labels, accept, thinning)
        return fit

    def _sample(
        self,
        problem: Problem,
        first: Fit,
        chains: dict[int, Chains],
        labels: Labels,
        accept: float,
        thinning: int = 1,
    ) -> Fit:
        """Run each share's chains. ``labels`` says which share each draw of a chain is from."""
        title, sampled = f"nuts, {self.chains} chains, target_accept {accept:g}", {}
        total = self.warmup * len(chains) + self.draws * thinning
        with tqdm(desc=title, total=total, disable=not problem.progress, leave=False) as bar:
            for label, own in chains.items():
                own.warm_up(self.warmup, float(accept), bar.update)
                record = own.run(thinning * int(np.sum(labels == label)), bar.update)
                record = {name: values[:, ::thinning] for name, values in record.items()}
                sites, log_density, coupling = sites_at(own.target, record["point"])
                stats = {name: record[name] for name in _STATS} | {"lp": log_density}
                sampled[label] = Sampled(own.target, sites, stats, coupling)
        every = np.tile(labels, (self.chains, 1))
        fit, sources = summarise(self.name, "mcmc", problem, first, sampled, every)
        stats = fit._posterior.stats
        rhat, bulk, tail = mixing_of(sources, labels)
        diagnostics = fit.diagnostics | {
            "r_hat": rhat.tolist(),
            "ess_bulk": bulk.tolist(),
            "ess_tail": tail.tolist(),
            "r_hat_log_density": float(mixing(stats["lp"][..., None], labels)[0][0]),
            "divergences": int(stats["diverging"].sum()),
            "chains": self.chains,
            "draws": self.draws,
            "target_accept": accept,
            "thinning": thinning,
            "leapfrog_steps": float(stats["n_steps"].mean()),
            "modes": sum(own.peaks for own in chains.values()),
        }
        faults = _faults(diagnostics)
        return replace(
            fit, converged=not faults, warnings=fit.warnings + faults, diagnostics=diagnostics
        )


def _faults(diagnostics: dict[str, Any]) -> list[Notice]:
    """Return the reasons not to trust the draws. A diagnostic that is NaN is one."""
    faults = []
    rhat = np.max([1.0, *diagnostics["r_hat"]])
    ess = np.min([np.inf, *diagnostics["ess_bulk"]])
    total = diagnostics["chains"] * diagnostics["draws"]
    if not rhat < _MOST_RHAT:
        faults.append(
            Notice(
                "not-converged",
                f"The chains disagree on a direction: R̂ is {rhat:.3f}, and should be below "
                f"{_MOST_RHAT}. Raise NUTS(warmup=..., draws=...), and check the number of "
                "sources.",
            )
        )
    elif not diagnostics["r_hat_log_density"] < 1.05:
        faults.append(
            Notice(
                "not-converged",
                "The chains disagree on the log density: R̂ is "
                f"{diagnostics['r_hat_log_density']:.3f}. Raise NUTS(warmup=..., draws=...).",
            )
        )
    if not ess > _LEAST_ESS:
        faults.append(
            Notice(
                "not-converged",
                f"A direction has an effective sample size of {ess:.0f}, and should have more than "
                f"{_LEAST_ESS}. Raise NUTS(draws=...).",
            )
        )
    if diagnostics["divergences"] >= _MOST_DIVERGENT * total:
        faults.append(
            Notice(
                "divergences",
                f"{diagnostics['divergences']} of {total} draws diverged, so part of the posterior "
                "may be missed. Raise NUTS(target_accept=...), or narrow the priors.",
            )
        )
    return faults
