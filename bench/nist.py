"""Score `least_squares` on NIST's nonlinear regressions (Statistical Reference Datasets).

The 27 files are not part of this project: give the folder that holds them. Each has two starts.
"""

import argparse
import re
import statistics
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, pi

import jaxqn
from bench.report import Table


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _cycles(b, x):
    waves = [(2 * pi * x / period, c, s) for period, c, s in [(12, b[1], b[2]), b[3:6], b[6:9]]]
    return b[0] + sum(c * jnp.cos(angle) + s * jnp.sin(angle) for angle, c, s in waves)


def _two_peaks(b, x):
    peaks = (a * exp(-(((x - centre) / width) ** 2)) for a, centre, width in (b[2:5], b[5:8]))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _rational(b, x):
    top, bottom = jnp.split(b, [len(b) // 2 + 1])
    return jnp.polyval(top[::-1], x) / (1 + x * jnp.polyval(bottom[::-1], x))


def _decays(b, x):
    return sum(a * exp(-rate * x) for a, rate in b.reshape(-1, 2))


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    **dict.fromkeys(["BoxBOD", "Misra1a"], _saturation),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], _chwirut),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], _two_peaks),
    **dict.fromkeys(["Hahn1", "Kirby2", "Thurber"], _rational),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], _decays),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
}


class Score(NamedTuple):
    """How one solve agrees with the certified values, in its worst parameter."""

    problem: str
    start: int
    digits: float
    error_digits: float
    nfev: int
    status: jaxqn.Status

    @property
    def is_false(self):
        """Whether it claims success with fewer than four digits."""
        return self.status <= jaxqn.Status.PRECISION_LIMIT and self.digits < 4


def read(folder, name):
    """Return the residual, the two starts, and the certified parameters and deviations."""
    lines = (Path(folder) / f"{name}.dat").read_text().splitlines()
    table = np.loadtxt(row.split("=")[1] for row in lines[:60] if re.match(r"\s*b\d+\s*=", row))
    y, *x = np.loadtxt(lines[60:]).T
    y = np.log(y) if name == "Nelson" else y
    return lambda b: MODELS[name](b, *x) - y, table.T[:2], table.T[2], table.T[3]


def _digits(found, certified):
    worst = np.max(np.abs(np.asarray(found) / certified - 1))
    return -np.log10(max(worst, 1e-11)) if np.isfinite(worst) else -np.inf


def score(folder, name):
    """Return the scores of one problem from its two starts."""
    residual, starts, parameters, deviations = read(folder, name)
    fits = [jaxqn.least_squares(residual, start) for start in starts]
    return [
        Score(
            name,
            number,
            _digits(fit.x, parameters),
            _digits(fit.stderr, deviations),
            int(fit.nfev),
            jaxqn.Status(fit.status),
        )
        for number, fit in enumerate(fits, 1)
    ]


def main():
    """Print each solve, then the totals."""
    parser = argparse.ArgumentParser(prog="python -m bench.nist", description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    jax.config.update("jax_enable_x64", True)
    scores = [one for name in sorted(MODELS) for one in score(folder, name)]
    rows = [
        s._asdict()
        | {"digits": f"{s.digits:.1f}", "error_digits": f"{s.error_digits:.1f}"}
        | {"status": s.status.name}
        for s in scores
    ]
    print(Table("Solves", "Correct digits in the worst parameter.", rows).markdown())
    totals = {
        "six digits": sum(s.digits >= 6 for s in scores),
        "errors to four": sum(s.error_digits >= 4 for s in scores),
        "false": sum(s.is_false for s in scores),
        "evaluations": f"{statistics.geometric_mean(s.nfev for s in scores):.1f}",
    }
    print(Table(f"{len(scores)} solves", "Evaluations are a geometric mean.", [totals]).markdown())


if __name__ == "__main__":
    main()
