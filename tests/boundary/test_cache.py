"""A call outside `jit` is never stale, seldom compiles, and keeps only so many programs."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jaxqn
from jaxqn._boundary.jaxpr import cache


@pytest.fixture
def compilations():
    events = []

    def listen(name, *_, **__):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_eager_calls_are_never_stale_and_compile_once(compilations):
    data, traces = np.zeros(2), []
    scope = {"shift": 0.0, "offset": jnp.zeros(2)}
    offsets = [jnp.full(2, k / 2) for k in range(4)]

    def f(x, extra):
        traces.append(None)
        return jnp.sum(jax.nn.relu(x) + (x - data - scope["shift"] - scope["offset"] - extra) ** 2)

    for k in range(4):
        data[:] = k + 5
        scope.update(shift=10.0 * k, offset=offsets[k])
        result = jaxqn.bfgs(f, np.full(2, k + 1.0), 0.25 * k, gtol=10.0 ** -(k + 7), maxiter=50 + k)
        np.testing.assert_allclose(result.x, 4.5 + 11.75 * k)
        assert bool(compilations) == (k == 0)
        compilations.clear()
    assert len(traces) == 4


def test_changes_inside_an_inner_jit_or_a_custom_rule_are_seen():
    for target in (1.0, 2.0):
        shifted = jax.jit(lambda x, t=np.full(2, target): x - t)  # noqa: B008
        result = jaxqn.bfgs(lambda x, g=shifted: g(x) @ g(x), np.zeros(2))
        np.testing.assert_allclose(result.x, target)

        square = jax.custom_jvp(lambda x: x**2)
        square.defjvps(lambda t, _, x, c=target: c * x * t)
        assert jaxqn.bfgs(square, 1.0, maxiter=0).jac == target


@pytest.mark.slow
def test_fresh_closures_are_not_kept_or_compiled(compilations):
    def solve(k):
        data = jnp.full(2, float(k))
        result = jaxqn.bfgs(lambda x: jnp.sum((x - data - k / 2) ** 2), np.zeros(2))
        np.testing.assert_allclose(result.x, 1.5 * k)
        return weakref.ref(data)

    solve(1)
    compilations.clear()
    references = [solve(k) for k in range(2, 100)]
    gc.collect()
    assert not compilations and sum(ref() is not None for ref in references) <= 1


@pytest.mark.slow
def test_a_buffer_that_is_refilled_inside_a_fresh_jit():
    def solve(buffer, x0):
        return jaxqn.bfgs(jax.jit(lambda x: jnp.sum((x - buffer) ** 2)), x0).x

    buffer = np.zeros(2)
    for target in (1.0, 2.0):
        buffer[:] = target
        np.testing.assert_allclose(solve(buffer, np.zeros(2)), target)
    # The first program was traced from ones, but would now be batched with twos.
    np.testing.assert_allclose(jax.vmap(lambda x0: solve(np.ones(2), x0))(np.zeros((1, 2))), 1)


def reversal(c):
    """The identity, with the derivative c."""
    identity = jax.custom_jvp(lambda a: a)
    identity.defjvps(lambda t, *_: c * t)
    return identity


@pytest.mark.slow
def test_a_changed_rule_for_a_parameter_is_seen_and_an_unchanged_one_compiles_once(compilations):
    def solution(a, c):
        return jaxqn.bfgs(lambda x: (x - reversal(c)(a)) ** 2, 0.0).x

    def start(a, c):
        return jaxqn.solver(lambda x: (x - reversal(c)(a)) ** 2).init(0.0).grad / -2

    for c in (1, -1):
        assert jax.grad(solution)(2.0, c) == pytest.approx(c)
        both = jax.jit(lambda a, c=c: (jax.grad(solution)(a, c), jax.jacfwd(start)(a, c)))
        np.testing.assert_allclose(both(2.0), c)
    compilations.clear()
    assert jax.grad(solution)(3.0, -1) == pytest.approx(-1) and not compilations


@pytest.mark.slow
def test_a_changed_second_derivative_is_seen():
    def square(c):
        f = jax.custom_jvp(lambda x: x**2 / 2)
        f.defjvps(lambda t, _, x: reversal(c)(x) * t)
        return f

    for c in (1, 4):
        assert jaxqn.standard_errors(square(c), 0.0) == pytest.approx(c**-0.5)
        assert jaxqn.newton(square(c), 1.0, maxiter=0).hess_inv == pytest.approx(1 / c)


@pytest.mark.slow
def test_a_context_inside_f_is_seen():
    def draw(flag):
        with jax.threefry_partitionable(flag):
            return jax.random.normal(jax.random.key(0), (3,))

    assert not np.allclose(draw(True), draw(False))
    for flag in (True, False):
        result = jaxqn.bfgs(lambda x, flag=flag: jnp.sum((x - draw(flag)) ** 2), np.zeros(3))
        np.testing.assert_allclose(result.x, draw(flag))


@pytest.mark.slow
def test_an_inline_ode_compiles_once(compilations):
    def f(rate, end):
        return (odeint(lambda y, t, k: -k * y, 1.0, np.arange(2.0), rate)[1] - end) ** 2

    for k, end in enumerate([0.5, 0.25]):
        result = jaxqn.bfgs(f, 1.0, end)
        assert result.x == pytest.approx(-np.log(end), rel=1e-5) and bool(compilations) == (k == 0)
        compilations.clear()


def test_old_programs_are_freed():
    """An executable holds its callback, so a dead callback shows that it has gone."""

    def solve(k):
        def host(x):
            return (x - k) ** 2, 2 * (x - k)

        result = jaxqn.bfgs(lambda x: jax.pure_callback(host, (x, x), x), 0.0, value_and_grad=True)
        assert result.x == pytest.approx(k)
        return weakref.ref(host)

    first = solve(1)
    gc.collect()
    assert first() is not None
    for _ in range(cache.PROGRAMS):
        cache.Cached(lambda x: x).eval_shape(0.0)
    gc.collect()
    assert first() is None
