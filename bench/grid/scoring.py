"""Score answers. The returned ``x`` is judged in float64, whatever precision the solver ran in.

right
    ``success`` true, and the unscaled, unshifted loss within 1e-6 max(1, |minimum|) of its minimum
    (1e-3 for float32), plus what a few roundings of the solver's f and x could hide.
false
    ``success`` true, and not that.
missed
    ``success`` false, wherever ``x`` is.
"""

import statistics
from typing import NamedTuple

from bench.defaults import Answer
from bench.grid.cases import Case
from bench.report import Table

VERDICTS = ("right", "false", "missed")


class Score(NamedTuple):
    """The verdict on one answer, and its loss's excess over the minimum."""

    case: Case
    answer: Answer
    verdict: str
    excess: float


def judge(cases, answers):
    """Return the score of each answer."""
    return [_score(case, answer) for case, answer in zip(cases, answers, strict=True)]


def _score(case, answer):
    excess = case.excess(answer.x)
    claim = "right" if excess <= case.tolerance + case.allowance else "false"
    return Score(case, answer, claim if answer.success else "missed", excess)


def totals(scores):
    """Return the counts, and the geometric mean of the evaluations."""
    verdicts = [score.verdict for score in scores]
    nfev = statistics.geometric_mean(score.answer.nfev for score in scores)
    counts = {verdict: verdicts.count(verdict) for verdict in VERDICTS}
    return {"cases": len(scores), **counts, "nfev": f"{nfev:.1f}"}


def details(title, scores):
    """Return the table of the false and missed cases."""
    labels = ("loss", "n", "start", "units", "seed")
    rows = [
        {"verdict": verdict}
        | {label: getattr(case, label) for label in labels}
        | {"status": answer.status, "nfev": answer.nfev, "excess": f"{excess:.1e}"}
        for case, answer, verdict, excess in scores
        if verdict != "right"
    ]
    rows.sort(key=lambda row: row["verdict"])
    return Table(title, "false: success away from the minimum; missed: no success.", rows)
