"""Recompute the reference minima in best.csv with SciPy, and check them against other packages."""

import argparse
import warnings

import jax

from bench.applications.catalogue import APPLICATIONS
from bench.applications.package_fits import FITS
from bench.applications.polish import polish
from bench.applications.scoring import BEST_PATH
from bench.solvers import MINIMISERS

HEADER = """\
# Written by `python -m bench.applications.reference`. jaxqn has no part in these values.
# `best` is the lowest that SciPy found in float64 from the application's start, at tight
# tolerances and followed by a polish with the exact Hessian. `package` is the minimum of
# statsmodels' or scikit-learn's own fit of the same model, where there is one.
application,best,package"""
AGREEMENT = 1e-8


def minimum(model):
    """Return the lowest ``(f, x)`` that SciPy's solvers and a polish find."""
    x0, data, bounds = model.arrays(float)
    names = ["scipy-lbfgsb"] if bounds else ["scipy-lbfgsb", "scipy-bfgs"]
    with jax.enable_x64(True):
        ends = [MINIMISERS[n].at_best()(model.f, x0, data, 1e-10, 2000, bounds).x for n in names]
    return min((polish(model, x) for x in ends), key=lambda point: point[0])


def row(name, model):
    """Return one line of the file."""
    best, _ = minimum(model)
    if name not in FITS:
        return f"{name},{best:.12g},"
    theirs = FITS[name](*model.arrays(float)[1])
    if not abs(theirs - best) <= AGREEMENT * max(1, abs(best)):
        raise ArithmeticError(f"{name}: SciPy found {best}, but the package's own fit {theirs}.")
    return f"{name},{best:.12g},{theirs:.12g}"


def main():
    """Print each row as it is found, then save them all."""
    argparse.ArgumentParser("python -m bench.applications.reference", None, __doc__).parse_args()
    # At such tolerances solvers warn of lost precision.
    warnings.simplefilter("ignore")
    lines = [HEADER]
    for name, application in APPLICATIONS.items():
        lines.append(row(name, application.model))
        print(lines[-1], flush=True)
    BEST_PATH.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
