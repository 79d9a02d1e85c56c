"""Score answers. The returned ``x`` is judged in float64, whatever precision the solver ran in.

reached
    f within 1e-6 max(1, |best|) of the best; 1e-3 for float32. Where there may be several local
    minima, any other point, higher or lower, has reached one if a polish with the exact Hessian
    gains no more than that.
said
    Reached, with ``success`` true. Without it, the verdict is "unsaid".
false
    Not reached, with ``success`` true. Without it, the verdict is "missed".
"""

import csv
import functools
import math
import statistics
from pathlib import Path
from typing import NamedTuple

from bench.applications.polish import polish, value
from bench.defaults import Answer

BEST_PATH = Path(__file__).with_name("best.csv")
REACHED = {"float64": 1e-6, "float32": 1e-3}


class Score(NamedTuple):
    """The verdict on one answer. ``excess`` is (f - best) / max(1, |best|)."""

    answer: Answer
    reached: bool
    excess: float

    @property
    def verdict(self):
        """One of "said", "unsaid", "false" and "missed"."""
        if self.reached:
            return "said" if self.answer.success else "unsaid"
        return "false" if self.answer.success else "missed"


@functools.cache
def best_values():
    """Return the reference minimum of each application, by name."""
    lines = BEST_PATH.read_text().splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    return {row["application"]: float(row["best"]) for row in rows}


def judge(application, answer):
    """Return the score of an answer, at the tolerance of its ``x``'s dtype."""
    model, best = application.model, best_values()[application.name]
    fun, size = value(model, answer.x), max(1, abs(best))
    tolerance = REACHED[answer.x.dtype.name] * size
    reached = abs(fun - best) <= tolerance
    if not reached and not model.unimodal and math.isfinite(fun):
        polished, _ = polish(model, answer.x, enough=fun - tolerance)
        reached = fun - polished <= tolerance
    return Score(answer, reached, (fun - best) / size)


def totals(scores):
    """Return the counts, and the geometric mean of the evaluations."""
    verdicts = [score.verdict for score in scores]
    nfev = [score.answer.nfev for score in scores]
    return {
        "ran": len(scores),
        "reached": sum(score.reached for score in scores),
        "said": verdicts.count("said"),
        "false": verdicts.count("false"),
        "nfev": f"{statistics.geometric_mean(nfev):.0f}" if nfev else "",
    }
