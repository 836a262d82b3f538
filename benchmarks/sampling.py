"""NUTS and SVI on the paper scene: convergence, agreement, and effective draws a second.

    python benchmarks/sampling.py [source] [speed] [grid] [paper] [--seed N]

It exits with 1 if a target is missed.
"""

import argparse
import sys
import time

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS, init_to_value

import bayesdoa as bd
from bayesdoa._arviz import mixing


def timed(function, *arguments, **options):
    """Return the result, the seconds on the clock, and the seconds of CPU in all threads."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*arguments, **options)
    return result, time.perf_counter() - wall, time.process_time() - cpu


def run(scene, method, model="source"):
    return bd.estimate(
        scene.y, scene.array, sources=3, sector=scene.sector, method=method, model=model
    )


def convergence(scene, name, model):
    fit, seconds, _ = timed(run, scene, "nuts", model)
    found = fit.diagnostics
    print(
        f"nuts, {name}: R-hat {max(found['r_hat']):.4f}, bulk ESS {min(found['ess_bulk']):.0f}, "
        f"{found['divergences']} divergences, {found['modes']} mode(s), "
        f"{found['leapfrog_steps']:.0f} steps a draw, target_accept {found['target_accept']}, "
        f"{seconds:.0f} s; {fit.directions.round(3)} ± {fit.direction_sd.round(3)}"
    )
    return fit


def agreement(scene):
    nuts = convergence(scene, "source model", "source")
    passed = nuts.converged
    for name in ("refined", "full-rank", "mean-field"):
        fit = run(scene, name if name == "refined" else bd.SVI(guide=name))
        shift = np.abs((fit.directions - nuts.directions) / nuts.direction_sd).max()
        ratio = fit.direction_sd / nuts.direction_sd
        k = f", k-hat {fit.diagnostics['pareto_k']:.2f}" if fit.method == "svi" else ""
        print(f"{name}: means within {shift:.2f} sd of NUTS's, sd ratios {ratio.round(2)}{k}")
        passed &= name == "mean-field" or (shift < 0.5 and np.abs(ratio - 1).max() < 0.3)
    return passed


def speed(scene):
    """Time a second run of each, so that neither pays for compilation.

    Ours is the whole call, the search for its start included. NumPyro is handed that start, and
    runs one chain, its default. Rates are per CPU second, so that our threads earn nothing.
    """
    cold = timed(run, scene, "nuts")[1]
    fit, wall, cpu = timed(run, scene, "nuts")
    ours = min(fit.diagnostics["ess_bulk"]), wall, cpu, cold - wall

    start = run(scene, "refined")._posterior
    with jax.enable_x64(True):
        kernel = NUTS(start.target.__call__, init_strategy=init_to_value(values=start.sites))
        mcmc = MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)

        def sample():
            mcmc.run(jax.random.key(0))
            return np.sort(mcmc.get_samples(group_by_chain=True)["direction"])

        cold = timed(sample)[1]
        # MCMC traces and compiles again on each run; that is taken off its time.
        compiling = []

        def note(event, seconds, **_):
            compiling.append(seconds * event.startswith("/jax/core/compile"))

        jax.monitoring.register_event_duration_secs_listener(note)
        draws, wall, cpu = timed(sample)
        wall, cpu = wall - sum(compiling), cpu - sum(compiling)
    theirs = mixing(draws)[1].min(), wall, cpu, cold - wall

    for name, (ess, wall, cpu, setup) in {"ours": ours, "NumPyro": theirs}.items():
        print(
            f"{name}: ESS {ess:.0f} in {wall:.1f} s ({cpu:.1f} s of CPU), {ess / cpu:.0f} a CPU "
            f"second; the first run took {setup:.0f} s more"
        )
    ratio = (ours[0] / ours[2]) / (theirs[0] / theirs[2])
    print(f"ratio {ratio:.1f} by CPU, {ours[0] / ours[1] * theirs[1] / theirs[0]:.1f} by the clock")
    return ratio >= 3


PARTS = {
    "speed": speed,
    "source": agreement,
    "grid": lambda scene: convergence(scene, "grid model", "grid").converged,
    "paper": lambda scene: convergence(scene, "Model.paper()", bd.Model.paper()).converged,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seed", type=int, default=0, help="of the scene")
    args = parser.parse_args()
    passed = [PARTS[part](bd.paper_scene(seed=args.seed)) for part in args.parts]
    sys.exit(not all(passed))
