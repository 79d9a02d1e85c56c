"""Score jaxqn and SciPy, with default settings, on real applications."""

import argparse

import jax

from bench import applications, defaults
from bench.applications import scoring
from bench.report import Table, describe


def parse_arguments():
    """Read the command line."""
    parser = argparse.ArgumentParser(prog="python -m bench.applications", description=__doc__)
    defaults.add_arguments(parser)
    add = parser.add_argument
    add("--half", choices=[*applications.HALVES, "all"], default="tuning")
    add("--applications", nargs="+", help="default: all of the half")
    arguments = parser.parse_args()
    known = [application.name for application in applications.select(arguments.half)]
    if unknown := [name for name in arguments.applications or [] if name not in known]:
        parser.error(
            f"not in --half {arguments.half}: {', '.join(unknown)}; choose from {', '.join(known)}"
        )
    arguments.applications = arguments.applications or known
    return arguments


def score_all(solver, dtype, names):
    """Return a row for each application, and the scores of those that the solver could take."""
    rows, scores = [], []
    for name in names:
        application = applications.APPLICATIONS[name]
        row = {"application": name, "half": application.half, "n": len(application.model.x0)}
        try:
            answer = application.run(solver, dtype)
        except ValueError as error:
            rows.append(row | {"verdict": "refused", "status": describe(error)})
            continue
        score = applications.judge(application, answer)
        scores.append(score)
        row |= {"verdict": score.verdict, "excess": f"{score.excess:.1e}"}
        rows.append(row | {"nfev": answer.nfev, "status": answer.status})
    return rows, scores


def main():
    """Print a table for each solver and dtype, then the totals."""
    arguments = parse_arguments()
    names, totals = arguments.applications, []
    for dtype in arguments.dtype:
        for solver in arguments.solvers:
            rows, scores = score_all(solver, dtype, names)
            caption = "unsaid: reached without success; excess: (f - best) / max(1, |best|)."
            print(Table(f"{solver}, {dtype}", caption, rows).markdown(), flush=True)
            totals.append({"solver": solver, "dtype": dtype} | scoring.totals(scores))
    title = f"{len(names)} applications ({arguments.half}), jax {jax.__version__}"
    caption = "nfev is the geometric mean of the evaluations, over the applications that ran."
    print(Table(title, caption, totals).markdown())


if __name__ == "__main__":
    main()
