"""Score solves. The returned ``x`` is judged in float64, whatever precision the solver ran in.

reached
    f - best <= 1e-6 max(1, |best|); 1e-3 for float32. For equations, f is the largest residual,
    and for fits the sum of squares.
said
    Reached, with ``success`` true.
false
    ``success`` true, not reached, and the largest entry of the projected gradient (for equations,
    of the residual) above 1e-3 max(1, |f|). Another local minimum is not false.
evals
    Evaluations over those of the first solver, as a geometric mean over the problems that both
    reached.
"""

import math
import statistics

import jax
import jax.numpy as jnp

from bench import accuracy
from bench.report import Table

REACHED = {"float64": 1e-6, "float32": 1e-3}
STATIONARY = 1e-3


def _largest_residual(g, x, args, bounds):
    return jnp.max(jnp.abs(g(x, *args)))


def _value_and_gradient(*point):
    return jnp.stack([accuracy.value(*point), accuracy.largest_gradient(*point)])


def _squares_and_gradient(residual, x, args, bounds):
    """From the Jacobian that the solvers saw: reverse mode can give NaN where it does not."""
    r = residual(x, *args)
    grad = 2 * r @ jax.jacfwd(residual)(x, *args)
    if bounds is not None:
        grad = jnp.clip(grad, x - bounds[1], x - bounds[0])
    return jnp.stack([r @ r, jnp.max(jnp.abs(grad))])


def record(kind, problem, outcome):
    """Return what scoring needs to know of an outcome, or of the exception in its place."""
    if isinstance(outcome, str):
        return {"f": math.inf, "gradient": math.inf, "success": False, "failure": outcome}
    if kind == "equations":
        f = gradient = accuracy.in_float64(_largest_residual, problem, outcome.x).item()
    else:
        measure = _squares_and_gradient if kind == "fits" else _value_and_gradient
        f, gradient = accuracy.in_float64(measure, problem, outcome.x).tolist()
    counts = {"nit": int(outcome.nit), "nfev": int(outcome.nfev)}
    return {"f": f, "gradient": gradient, "success": bool(outcome.success), **counts}


def verdict(record, best, dtype):
    """Return "said", "unsaid" (reached only), "false", "elsewhere" (stationary) or "missed"."""
    f = record["f"]
    if f - best <= REACHED[dtype] * max(1, abs(best)):
        return "said" if record["success"] else "unsaid"
    if not record["success"]:
        return "missed"
    stationary = math.isfinite(f) and record["gradient"] <= STATIONARY * max(1, abs(f))
    return "elsewhere" if stationary else "false"


def _heading(run):
    return {
        "solver": run.solver,
        "tolerance": "default" if run.tol is None else f"{run.tol:g}",
        "start": "published" if run.seed is None else f"seed {run.seed}",
    }


def scores(title, records, best, dtype):
    """Return the table of counts. ``records[run][problem]`` has the baseline's runs first."""
    rows, baselines = [], {}
    for run, by_problem in records.items():
        verdicts = {name: verdict(by_problem[name], best[name], dtype) for name in best}
        nfev = {n: by_problem[n]["nfev"] for n, v in verdicts.items() if v in ("said", "unsaid")}
        baseline = baselines.setdefault(run.seed, nfev)
        ratios = [max(nfev[name], 1) / baseline[name] for name in nfev if name in baseline]
        counts = {
            "reached": len(nfev),
            "said": list(verdicts.values()).count("said"),
            "false": list(verdicts.values()).count("false"),
            "evals": f"{statistics.geometric_mean(ratios):.2f}" if ratios else "",
            "raised": sum("failure" in by_problem[name] for name in best) or "",
        }
        rows.append(_heading(run) | counts)
    caption = "Evaluations are relative to the first solver, from the same starts."
    return Table(title, caption, rows)


def details(run, by_problem, best, dtype, *, everything):
    """Return a table of one run's problems: those not reached and said, or all of them."""
    rows = []
    for name, value in best.items():
        result = by_problem[name]
        word = verdict(result, value, dtype)
        if everything or word != "said":
            row = {"problem": name, "verdict": word, "f": f"{result['f']:.7g}"}
            row |= {"best": f"{value:.7g}", "gradient": f"{result['gradient']:.1e}"}
            rows.append(row | {key: result.get(key, "") for key in ("nit", "nfev", "failure")})
    caption = "unsaid: reached without success; elsewhere: success at another stationary point."
    return Table(", ".join(_heading(run).values()), caption, rows)
