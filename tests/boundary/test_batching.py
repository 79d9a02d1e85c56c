import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DTYPES, START, only, primitives, rosenbrock

import jaxqn
from jaxqn import Status
from jaxqn._boundary import batching


@pytest.mark.parametrize("method", only(["bfgs", "lbfgs"], "lbfgs"))
def test_each_problem_ends_as_it_would_alone(method):
    solve = jax.jit(lambda x0: jaxqn.minimize(rosenbrock, x0, method=method, gtol=1e-6))
    starts = np.array([[np.nan, 0], [1, 1], START, [1.01, 1]])
    batch = jax.vmap(solve)(starts)
    assert batch.status[0] == Status.NONFINITE and batch.nit[1] == 0
    assert "3 CONVERGED, 1 NONFINITE" in str(batch)
    for i, x0 in enumerate(starts):
        alone = solve(x0)
        assert (batch.status[i], batch.nit[i], batch.nfev[i]) == (
            alone.status,
            alone.nit,
            alone.nfev,
        )
        np.testing.assert_allclose(batch.x[i], alone.x, atol=1e-8)
    np.testing.assert_allclose((batch.hess_inv @ START)[3], alone.hess_inv @ START, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_random_starts_converge(dtype):
    starts = np.random.default_rng(0).uniform(-2, 2, (4099, 10)).astype(dtype)
    result = jax.jit(jax.vmap(lambda x0: jaxqn.bfgs(rosenbrock, x0)))(starts)
    flat = np.abs(jax.vmap(jax.grad(rosenbrock))(result.x)).max(1) < 1e-2
    assert np.mean(result.success & flat) >= 0.995


def test_a_large_batch_that_cannot_be_fused_keeps_its_order():
    """The call to a library leaves each solve in several kernels."""

    def solve(target):
        def f(x):
            return jnp.sum((jnp.linalg.eigvalsh(jnp.diag(x)) - target) ** 2)

        return jaxqn.bfgs(f, np.array([0.0, 9.0]))

    targets = np.random.default_rng(0).uniform([0, 8], [1, 9], (131, 2))
    result = jax.vmap(solve)(targets)
    assert result.success.all()
    np.testing.assert_allclose(result.x, targets, atol=1e-8)


def test_nested_maps_over_closed_over_data_and_tolerances_inside_a_scan():
    def solve(target, gtol, shift):
        return jaxqn.bfgs(lambda x: (x - target - shift) ** 4, 0.0, gtol=gtol).x

    targets, gtols = jnp.array([1.0, 2.0, 3.0]), jnp.array([1e-2, 1e-9])
    grid = jax.vmap(jax.vmap(solve, (None, 0, None)), (0, None, None))
    _, x = jax.lax.scan(lambda _, s: (None, grid(targets, gtols, s)), None, jnp.array([0.3, 9.0]))
    slope = 4 * np.abs(x - targets[:, None] - np.array([0.3, 9.0])[:, None, None]) ** 3
    assert np.all(slope <= gtols) and np.all(slope[..., 0] > 1e-9)


@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
def test_the_usual_turn_has_no_branch(method):
    """A `cond` there would cost a batch in lockstep both sides, and an accelerator a round trip."""
    program = jax.make_jaxpr(lambda x: jaxqn.minimize(rosenbrock, x, method=method, bounds=(-5, 5)))
    names = set(primitives(program(START).jaxpr))
    assert "while" in names and "cond" not in names


@pytest.mark.parametrize(
    "solve",
    [
        lambda f, x: jaxqn.least_squares(f, x, bounds=(-5, 5), loss="huber"),
        lambda f, x: jaxqn.root(f, x),
        lambda f, x: jaxqn.root(f, x, method="broyden"),
        lambda f, x: jaxqn.root(f, x[0], bounds=(-5, 5)),
    ],
)
def test_a_small_fit_or_root_has_no_branch_and_no_factorisation_by_a_library(solve):
    names = set(primitives(jax.make_jaxpr(lambda x: solve(lambda x: x**3 - 2, x).x)(START).jaxpr))
    assert "while" in names
    assert not names & {"cond", "cholesky", "lu", "qr", "svd", "triangular_solve"}


@pytest.mark.cpu
def test_a_batch_traces_only_the_schedule_that_it_uses(monkeypatch):
    monkeypatch.setattr(batching, "_in_lockstep", lambda *_: pytest.fail("traced in lockstep"))
    solve = jax.jit(jax.vmap(lambda x0: jaxqn.bfgs(rosenbrock, x0, maxiter=5).x))
    solve.lower(np.zeros((3, 2)))
    with pytest.raises(pytest.fail.Exception):
        jax.export.export(solve, platforms=["tpu"])(np.zeros((3, 2)))


def test_a_batch_of_none():
    result = jax.vmap(lambda x0: jaxqn.bfgs(rosenbrock, x0))(jnp.zeros((0, 2)))
    assert result.x.shape == (0, 2) and "0 problems" in str(result)


@pytest.mark.slow
def test_stepping_a_batch_in_lockstep_gives_the_same_answers():
    """This is the schedule that accelerators use for a whole solve."""
    starts = np.random.default_rng(1).uniform(-2, 2, (5, 2))
    solver = jaxqn.solver(rosenbrock, gtol=1e-8)
    state, step = jax.vmap(solver.init)(starts), jax.jit(jax.vmap(solver.step))
    while (state.status == Status.RUNNING).any():
        state = step(state)
    assert (state.status == Status.CONVERGED).all()
    np.testing.assert_allclose(state.x, 1, atol=1e-7)
