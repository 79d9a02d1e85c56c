"""`checkify`, `jax.Ref`, `jax.export` and callbacks."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from problems import START, rosenbrock

import jaxqn


@pytest.mark.slow
def test_checkify_reports_an_index_out_of_bounds():
    def solve(i):
        return jaxqn.bfgs(lambda x: (x - jnp.arange(3.0)[i]) ** 2, 0.5).x

    checked = checkify.checkify(solve, checkify.index_checks)
    error, x = jax.jit(checked)(2)
    assert error.get() is None and x == pytest.approx(2)
    assert "out-of-bounds" in jax.jit(checked)(7)[0].get()
    around = checkify.checkify(jax.vmap(solve), checkify.all_checks)
    assert around(jnp.array([1, 2]))[0].get() is None
    assert "out-of-bounds" in around(jnp.array([1, 7]))[0].get()


def test_checkify_names_the_source_of_a_nan():
    solve = checkify.checkify(lambda x: jaxqn.bfgs(jnp.log, x).x, checkify.nan_checks)
    assert "primitive: log" in solve(-1.0)[0].get()


def test_checkify_reports_a_check_that_fails_on_the_way():
    def f(x, least):
        checkify.check((x > 0.99) | (x < 0.01) | (x > least), "x fell to {}", x)
        return x**4

    def solve(least):
        return jaxqn.bfgs(f, 1.0, least, hess_inv0=0.1).x

    error, x = checkify.checkify(solve)(0.0)
    assert error.get() is None and abs(x) < 0.01
    assert "x fell to 0.6" in checkify.checkify(solve)(0.9)[0].get()
    assert "x fell to 0.6" in checkify.checkify(jax.vmap(solve))(jnp.array([0, 0.9]))[0].get()


@pytest.mark.slow
def test_a_debug_check_asks_for_no_checkify():
    def f(x):
        checkify.debug_check(x < 0, "positive")
        return (x - 3) ** 2

    assert jaxqn.bfgs(f, 0.0).x == pytest.approx(3)


@pytest.mark.slow
def test_each_ref_in_args_gives_its_own_answer():
    for target in (1.0, 2.0):
        result = jaxqn.bfgs(lambda x, ref: (x - ref[...]) ** 2, 0.0, (jax.new_ref(target),))
        assert result.x == pytest.approx(target)


def test_a_ref_is_read_at_each_call():
    ref = jax.new_ref(jnp.zeros(2))

    def solve(shift):
        return jaxqn.bfgs(lambda x: jnp.sum((x - ref[...] * shift) ** 2), jnp.zeros(2)).x

    for target in (1.0, 2.0):
        ref[...] = jnp.full(2, target)
        np.testing.assert_allclose(solve(1.0), target)
    both = jax.jit(jax.vmap(lambda shift: (solve(shift), jax.jacrev(solve)(shift))))
    np.testing.assert_allclose(both(jnp.ones(3)), 2)

    def counting(x):
        ref[...] += 1
        return x**2

    with pytest.raises(TypeError, match=r"not write to one.*has_aux"):
        jaxqn.bfgs(counting, 1.0)


def test_a_collective_over_a_batch_is_refused():
    def solve(a):
        return jaxqn.bfgs(lambda x: jax.lax.pmean((x - a) ** 2, "batch"), 0.0)

    with pytest.raises(ValueError, match="vmap axis 'batch'"):
        jax.vmap(solve, axis_name="batch")(jnp.arange(3.0))


def test_export_of_a_whole_result_for_any_batch_size():
    def solve(a):
        def f(x):
            return (x["u"][0] - a) ** 2 + (x["u"][1] + a) ** 2, (a, "label")

        x0 = {"u": (0.0, 0.0), "k": 3}
        return jaxqn.lbfgs(f, x0, fixed="k", has_aux=True, history=True, maxiter=9)

    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), float)
    exported = jax.export.export(jax.jit(jax.vmap(solve)))(batch)
    result = jax.export.deserialize(exported.serialize()).call(jnp.arange(5.0))
    assert isinstance(result, jaxqn.Result) and result.success.all()
    assert (result.x["k"], result.aux[1], result.history.fun.shape) == (3, "label", (5, 10))
    np.testing.assert_allclose(result.x["u"], [np.arange(5), -np.arange(5)], atol=1e-8)


@pytest.mark.slow
def test_export_of_scipys_result():
    solve = jax.jit(lambda x: jaxqn.scipy.minimize(rosenbrock, x, method="L-BFGS-B"))
    stored = jax.export.export(solve)(jnp.zeros(2)).serialize()
    result = jax.export.deserialize(stored).call(jnp.zeros(2))
    assert result.success and result.route == "autodiff" and result.hess_inv.shape == (2, 2)
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_export_names_a_container_that_it_cannot_serialise():
    solve = jax.jit(lambda: jaxqn.bfgs(lambda x: x["a"] ** 2, OrderedDict(a=1.0)))
    with pytest.raises(TypeError, match=r"OrderedDict. Return the fields"):
        jax.export.export(solve)().serialize()


@pytest.mark.slow
def test_a_callback_in_lockstep_runs_once_for_each_step():
    seen = []

    def callback(state):
        jax.debug.callback(lambda *step: seen.append(tuple(map(int, step))), state.aux, state.nit)

    solver = jaxqn.solver(lambda x, i: (rosenbrock(x), i), has_aux=True, callback=callback)
    starts, labels = np.array([START, [1, 1], [1.01, 1]]), np.arange(3)
    state, step = jax.vmap(solver.init)(starts, labels), jax.jit(jax.vmap(solver.step))
    while (state.status == jaxqn.Status.RUNNING).any():
        state = step(state, labels)
    jax.effects_barrier()
    assert sorted(seen) == [(i, k + 1) for i in labels for k in range(state.nit[i])]


def test_the_program_holds_f_once():
    solve = jax.jit(lambda x: jaxqn.bfgs(lambda x: jnp.tanh(x) ** 2, x).x)
    assert solve.lower(1.0).as_text().count("stablehlo.tanh") == 1
