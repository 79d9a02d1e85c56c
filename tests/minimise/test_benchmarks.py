"""A quick, seeded part of the grid and of the applications in bench/."""

import pytest
from problems import DTYPES, only

from bench import applications, grid

pytestmark = [
    pytest.mark.parametrize("solver", only(["jaxqn-bfgs", "jaxqn-lbfgs"], "jaxqn-bfgs")),
    pytest.mark.parametrize("dtype", only(DTYPES, "float32")),
]


@pytest.mark.slow
def test_convex_regressions(solver, dtype):
    cases = grid.build(dtype, seeds=[3], sizes=[5 if solver == "jaxqn-bfgs" else 30])
    scores = grid.judge(cases, grid.run(solver, cases))
    verdicts = [score.verdict for score in scores]
    assert len(cases) > 350 and "false" not in verdicts
    assert verdicts.count("right") >= 0.995 * len(cases)


def test_applications(solver, dtype):
    application = applications.APPLICATIONS["garch" if solver == "jaxqn-bfgs" else "ordered_logit"]
    assert applications.judge(application, application.run(solver, dtype)).verdict == "said"
