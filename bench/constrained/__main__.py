"""Score `sqp` and SLSQP on constrained CUTEst problems. The returned x is judged in float64.

reached
    The violation is at most 1e-6, and f - best <= 1e-6 max(1, |best|); 1e-3 for float32.
said
    Reached, with ``success`` true. With a contradictory equality: no success.
false
    ``success`` true at a point that is not feasible, or is not reached and leaves a KKT residual
    above the square root of that tolerance. Another local minimum is not false.
"""

import argparse
import collections
import functools
import multiprocessing
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import scipy.optimize

from bench.constrained import problems, solvers
from bench.cutest.scoring import REACHED
from bench.report import Table


def kkt_residual(problem, x, c, near):
    """Return what the best multipliers of the right signs leave of the gradient, relatively."""
    grad, A = map(np.asarray, jax.jit(jax.jacfwd(lambda x: (problem.f(x), problem.c(x))))(x))
    e, axes, (lower, upper) = problem.equalities, np.eye(x.size), problem.bounds
    normals = [
        A[:e],
        -A[:e],
        A[e:][c[e:] <= near],
        axes[x - lower <= near],
        -axes[upper - x <= near],
    ]
    left = scipy.optimize.nnls(np.vstack([*normals, 0 * x]).T, grad, maxiter=10_000)[1]
    return left / max(1, np.linalg.norm(grad))


def verdict(problem, values, kind, outcome, dtype):
    """Return "said", "unsaid" (reached only), "false", "elsewhere" (stationary) or "missed"."""
    if kind == "contradictory":
        return "false" if outcome.success else "said"
    x, tol, best = np.asarray(outcome.x, float), REACHED[dtype], problems.table()[problem.name][1]
    f, c = map(np.asarray, values(x))
    feasible = np.all(np.abs(c[: problem.equalities]) <= tol) and np.all(c >= -tol)
    if feasible and f - best <= tol * max(1, abs(best)):
        return "said" if outcome.success else "unsaid"
    if not outcome.success:
        return "missed"
    stationary = feasible and kkt_residual(problem, x, c, tol**0.5) <= tol**0.5
    return "elsewhere" if stationary else "false"


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.constrained", description=__doc__)
    add, everyone = parser.add_argument, ["scipy-slsqp", "jaxqn-sqp"]
    add("--dtype", choices=list(REACHED), default="float64")
    add("--kinds", nargs="+", choices=problems.KINDS, default=problems.KINDS)
    add("--solvers", nargs="+", choices=everyone, default=everyone)
    add(
        "--problems",
        nargs="+",
        choices=list(problems.table()),
        default=list(problems.table()),
        metavar="NAME",
    )
    add("--seed", type=int, default=1, help="of the moved starts, the units and the new equality")
    add("--jobs", type=int, default=2, help="worker processes")
    chosen = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    verdicts, counts = collections.defaultdict(dict), collections.defaultdict(dict)
    with_equalities = set()
    solve = functools.partial(
        solvers.solve,
        dtype=chosen.dtype,
        kinds=chosen.kinds,
        solvers=chosen.solvers,
        seed=chosen.seed,
    )
    with ProcessPoolExecutor(chosen.jobs, multiprocessing.get_context("spawn")) as pool:
        for name, outcomes in zip(chosen.problems, pool.map(solve, chosen.problems), strict=True):
            print(name, end=" ", file=sys.stderr, flush=True)
            problem = problems.load(name)
            if problem.equalities:
                with_equalities.add(name)
            values = jax.jit(lambda x, problem=problem: (problem.f(x), problem.c(x)))
            for (solver, kind), outcome in outcomes.items():
                word = verdicts[kind, solver][name] = verdict(
                    problem, values, kind, outcome, chosen.dtype
                )
                if word in ("said", "unsaid") and kind != "contradictory":
                    counts[kind, solver][name] = int(outcome.nfev)

    rows = []
    for (kind, solver), words in verdicts.items():
        own, theirs = counts[kind, solver], counts[kind, "scipy-slsqp"]
        ratios = [own[name] / theirs[name] for name in own if name in theirs]
        tally = collections.Counter(words.values())
        false = [name for name, word in words.items() if word == "false"]
        row = {"trial": kind, "solver": solver, "of": len(words), "said": tally["said"]}
        row |= {
            "of those, with equalities": sum(words.get(name) == "said" for name in with_equalities),
            "false": len(false),
            "evals": f"{statistics.geometric_mean(ratios):.2f}" if ratios else "",
        }
        rows.append(row | {"which false": " ".join(false) if len(false) < 4 else ""})
    caption = (
        "Evaluations are over SLSQP's, as a geometric mean over the problems that both reached."
    )
    print(Table(f"constrained, {chosen.dtype}, jax {jax.__version__}", caption, rows).markdown())


if __name__ == "__main__":
    main()
