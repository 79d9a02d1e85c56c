"""A few solves with the compiler as users have it. Its optimisations change how sums round."""

import jax
import numpy as np
import pytest
from problems import START, only, rosenbrock

import jaxqn
from bench import grid, problems


@pytest.fixture(autouse=True)
def optimisations():
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.mark.parametrize(
    ("solver", "dtype"),
    only([("jaxqn-lbfgs", "float32"), ("jaxqn-bfgs", "float64")], ("jaxqn-lbfgs", "float32")),
)
def test_convex_regressions(solver, dtype):
    cases = grid.build(dtype, seeds=[4], sizes=[5])
    assert {score.verdict for score in grid.judge(cases, grid.run(solver, cases))} == {"right"}


def test_a_batch_of_fits_agrees_with_one_of_minimisations():
    peaks = problems.peak_fits(200)

    def both(x0, spectrum):
        return jaxqn.least_squares(peaks.residual, x0, spectrum), jaxqn.bfgs(peaks.f, x0, spectrum)

    fit, result = jax.jit(jax.vmap(both))(peaks.x0, *peaks.args)
    assert fit.success.all() and result.success.all()
    np.testing.assert_allclose(2 * fit.fun, result.fun, rtol=1e-10)


@pytest.mark.slow
def test_a_large_function_whose_calls_share_their_kernels():
    def f(x):
        return sum(rosenbrock(x) / (k + 1) for k in range(20))

    assert len(jax.make_jaxpr(jax.grad(f))(START).eqns) > 200
    result = jaxqn.bfgs(f, START)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-7)
