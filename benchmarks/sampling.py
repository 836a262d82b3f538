"""NUTS and SVI: convergence, agreement, the check of fit, and effective draws a second.

    python benchmarks/sampling.py [source] [speed] [grid] [guide] [dipoles] [paper] [--seed N]

It exits with 1 if a target is missed.
"""

import argparse
import re
import sys
import time
from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import bayesdoa as bd
from bayesdoa._inference.sampling.diagnostics import mixing

DIPOLES = ("n20_d050", "n12_d030", "n8_d050", "n8_d035", "n5_d040")
POOR_FIT = re.compile("source model disagrees|fit is poor")


def timed(function, *arguments, **options):
    """Return the result, the seconds on the clock, and the seconds of CPU in all threads."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*arguments, **options)
    return result, time.perf_counter() - wall, time.process_time() - cpu


def run(scene, method, model="source"):
    options = {"sources": len(scene.directions), "sector": scene.sector}
    return bd.estimate(scene.y, scene.array, method=method, model=model, **options)


def convergence(scene, name, model):
    fit, seconds, _ = timed(run, scene, "nuts", model)
    found = fit.diagnostics
    print(
        f"nuts, {name}: R-hat {max(found['r_hat']):.4f}, bulk ESS {min(found['ess_bulk']):.0f}, "
        f"{found['divergences']} divergences, {found['modes']} mode(s), "
        f"{found['leapfrog_steps']:.0f} steps a draw, target_accept {found['target_accept']}, "
        f"{seconds:.0f} s; {fit.directions.round(3)} ± {fit.direction_sd.round(3)}; "
        f"{len(fit.warnings)} warning(s)",
        flush=True,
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


def many_draws(seed):
    """Run NUTS on the grid for 20 draws of the scene, each with the sampler's default seed."""
    fits = [
        convergence(bd.paper_scene(seed=each), f"grid, draw {each}", "grid")
        for each in range(seed, seed + 20)
    ]
    converged = sum(fit.converged for fit in fits)
    print(f"{converged} of 20 converged; {sum(bool(fit.warnings) for fit in fits)} have a warning")
    return converged >= 19


def guide(seed):
    """Show how well SVI's guide fits the grid posterior, and how that depends on the unknowns."""
    scenes = [bd.paper_scene(seed=seed + each) for each in range(6)]
    terms = scenes[0].coupling[0, 1:5]
    known = bd.Priors(coupling=dist.Delta(np.stack([terms.real, terms.imag], axis=1)))
    narrow = replace(scenes[0], sector=(-15, 35))
    cases = {f"draw {seed + each}": (scene, "grid") for each, scene in enumerate(scenes)}
    cases["51 cells"] = narrow, "grid"
    cases["coupling known"] = scenes[0], bd.Model("grid", known)
    cases["51 cells, coupling known"] = narrow, bd.Model("grid", known)
    fits = {}
    for name, (scene, model) in cases.items():
        fit = fits[name] = run(scene, "svi", model)
        print(
            f"svi, {name}: k-hat {fit.diagnostics['pareto_k']:.2f}, sd of the log weights "
            f"{fit.to_arviz().sample_stats['log_weight'].std():.2f}, "
            f"{fit.diagnostics['modes']} mode(s), converged {fit.converged}",
            flush=True,
        )
    fit, nuts = fits[f"draw {seed}"], convergence(scenes[0], "grid", "grid")
    shift = np.abs((fit.directions - nuts.directions) / nuts.direction_sd).max()
    ratio = fit.direction_sd / nuts.direction_sd
    print(f"svi: means within {shift:.2f} sd of NUTS's, sd ratios {ratio.round(2)}")
    return shift < 0.5 and np.abs(ratio - 1).max() < 0.3


def dipoles(seed, draws=8):
    """Count the grid fits that miss by over 4 of their own sd, with no warning about the fit.

    The runs are short, so their warnings about convergence are not counted in their favour.
    """
    methods = bd.NUTS(chains=2, warmup=100, draws=150), bd.SVI(steps=500, draws=500)
    silent = {method.name: 0 for method in methods}
    for name in DIPOLES:
        scenes = [bd.dipole_scene(name, seed=seed + each) for each in range(draws)]
        for method in methods:
            fits = [run(scene, method, "grid") for scene in scenes]
            missed = np.array(
                [
                    np.any(np.abs(f.directions - s.directions) > 4 * f.direction_sd)
                    for f, s in zip(fits, scenes, strict=True)
                ]
            )
            warned = np.array([bool(POOR_FIT.search(" ".join(f.warnings))) for f in fits])
            silent[method.name] += np.sum(missed & ~warned)
            print(
                f"{method.name}, {name}: of {draws}, {missed.sum()} missed, {warned.sum()} warned, "
                f"{np.sum(missed & ~warned)} missed unwarned",
                flush=True,
            )
    return max(silent.values()) < 0.05 * draws * len(DIPOLES)


PARTS = {
    "speed": lambda seed: speed(bd.paper_scene(seed=seed)),
    "source": lambda seed: agreement(bd.paper_scene(seed=seed)),
    "grid": many_draws,
    "guide": guide,
    "dipoles": dipoles,
    "paper": lambda seed: (
        convergence(bd.paper_scene(seed=seed), "Model.paper()", bd.Model.paper()).converged
    ),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seed", type=int, default=0, help="of the first scene")
    args = parser.parse_args()
    passed = [PARTS[part](args.seed) for part in args.parts]
    sys.exit(not all(passed))
