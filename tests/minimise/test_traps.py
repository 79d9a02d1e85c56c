"""Saddles, a minimum that is lost in noise, a first step across a box, and narrow valleys."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import DTYPES, METHODS, in_turn, on_host, only, slow, usual

import jaxqn
from bench import problems
from bench.traps import bump, pendulum, saddles, valleys
from jaxqn import Status


@pytest.mark.parametrize(("method", "dtype"), usual("bfgs", "float32"))
def test_unknowns_that_start_alike_do_not_end_on_a_saddle(method, dtype):
    cases = saddles.build(dtype, 10)
    solve = in_turn(lambda x0, args: jaxqn.minimize(saddles.objective, x0, args, method=method))
    result = solve(*jax.tree.map(lambda *leaves: np.stack(leaves), *cases))
    assert result.success.mean() > 0.9
    for x, success, (_, args) in zip(np.asarray(result.x), result.success, cases, strict=True):
        assert not (success and saddles.is_saddle(x, args))
    # The judge knows a saddle when it sees one.
    assert saddles.is_saddle(*cases[-2])


def mixture(means):
    points = jnp.array([-0.2, 0, 0.2, 3.8, 4, 4.2], means.dtype)
    return -jnp.sum(jax.nn.logsumexp(-((points[:, None] - means) ** 2) / 2, axis=1))


def product(p):
    t = jnp.linspace(0, 4, 20, dtype=p.dtype)
    return jnp.sum(((p[0] * p[1] - 2) * jnp.sin(3 * t)) ** 2)


@pytest.mark.parametrize(
    ("method", "dtype"),
    [(m, d) for m in METHODS[:2] for d in DTYPES] + [slow(m, "float64") for m in METHODS[2:]],
)
def test_a_saddle_or_a_maximum_at_the_origin(method, dtype):
    def solve(f):
        result = on_host(f, np.zeros(2, dtype), method=method)
        assert result.success, result
        return result.x

    np.testing.assert_allclose(np.sort(solve(mixture)), [0, 4], atol=0.01)
    assert np.prod(solve(product)) == pytest.approx(2, rel=1e-3)
    np.testing.assert_allclose(np.abs(solve(lambda x: jnp.sum(x**4 - x**2))), 0.5**0.5, rtol=1e-3)
    x = solve(lambda x: (x[0] - 3) ** 2 - x[1] ** 2 + x[1] ** 4)
    np.testing.assert_allclose(np.abs(x), [3, 0.5**0.5], rtol=1e-3)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_start_at_a_flat_minimum_takes_no_step(dtype):
    result = on_host(lambda x: jnp.sum(x**4), np.zeros(2, dtype))
    assert (result.status, result.nit) == (Status.CONVERGED, 0)


def test_a_plateau_that_ends_where_the_gradient_is_nan_is_no_endless_loop():
    def f(x):
        return jnp.where(x[0] > 1, jnp.tanh(100 * jnp.sqrt(x[0] - 1)), 0) + x[1] ** 2

    result = on_host(f, np.array([5.0, 0]), maxfev=5000)
    assert not result.success and result.nfev < 1000


@pytest.mark.parametrize(("method", "dtype"), usual("bfgs", "float32"))
def test_a_pendulum_is_held_where_its_cost_is_all_rounding(method, dtype):
    state, status, nfev = jax.jit(pendulum.control, static_argnums=0)(
        method, np.array([2, 0], dtype)
    )
    assert pendulum.is_upright(state) and nfev.mean() < 100
    assert np.mean(status <= Status.PRECISION_LIMIT) >= 0.98


@pytest.mark.parametrize("dtype", DTYPES)
def test_noise_is_told_from_a_gradient_that_leaves_a_term_out(dtype):
    def noisy(x):
        return 10 * (1 - jnp.cos(x[0])) + (x[1] - x[0]) ** 2

    def wrong(x):
        return x @ x + jnp.sum(jax.lax.stop_gradient(jnp.cos(3 * x + 1)))

    for size in np.finfo(dtype).eps ** 0.5 * np.array([0.01, 0.3, 3]):
        result = on_host(noisy, np.array([size, 1.1 * size], dtype))
        assert result.success and result.nfev < 300, result
    for x0 in np.array([[0.5, 0.6], [0.7, -1.3], [-1.4, 0.7]], dtype):
        assert on_host(wrong, x0).status == Status.LINE_SEARCH_FAILED


@pytest.mark.parametrize(("method", "dtype"), usual("bfgs", "float64"))
def test_the_first_step_does_not_cross_the_box(method, dtype):
    def fit(masses):
        x0 = bump.START.astype(dtype)
        return jaxqn.minimize(bump.objective, x0, masses, method=method, bounds=bump.BOUNDS)

    rng = np.random.default_rng(0)
    result = in_turn(fit)(np.array([bump.simulate(rng) for _ in range(40)], dtype))
    assert result.success.all() and bump.is_found(result.x).all()


def test_a_singular_minimum_holds_up_no_batch():
    powell = problems.powell_starts(1000)
    result = in_turn(lambda x0: jaxqn.bfgs(powell.f, x0))(powell.x0)
    assert result.nfev.max() < 2000 and result.fun.max() < 1e-28 and result.success.mean() > 0.99


@pytest.mark.parametrize(("method", "dtype"), usual("bfgs", "float32"))
@pytest.mark.parametrize("name", only(list(valleys.VALLEYS), "Longley's data"))
def test_a_narrow_valley_is_followed_or_not_claimed(name, method, dtype):
    f, cases, minima = valleys.VALLEYS[name](np.random.default_rng(0), 20)
    solve = in_turn(lambda x0, args: jaxqn.minimize(f, x0, args, method=method))
    result = solve(*jax.tree.map(lambda *leaves: np.array(leaves, dtype), *cases))
    values = [f(x.astype(float), *args) for x, (_, args) in zip(result.x, cases, strict=True)]
    reached = np.array(list(map(valleys.is_reached, values, minima)))
    assert reached.mean() >= 0.8 and np.sum(result.success & ~reached) <= (dtype == "float32")
    assert np.all(reached[result.status == Status.CONVERGED])


def test_a_regression_of_rank_one_is_no_valley():
    """Rounding x costs much of f, and each check gains a little of that."""
    rng, successes = np.random.default_rng(0), []

    def f(x, rows, columns):
        return jnp.sum((rows * (columns @ x) - 1) ** 2)

    for _ in range(20):
        rows, columns, x0 = (
            rng.uniform(0.5, top, n).astype("float32")
            for top, n in [(400, 400), (200, 200), (1.5, 200)]
        )
        result = on_host(f, x0, (rows, columns))
        rows, columns = rows.astype(float), columns.astype(float)
        least = len(rows) - rows.sum() ** 2 / (rows @ rows)
        assert f(result.x.astype(float), rows, columns) < 1.01 * least
        successes.append(result.success)
    assert all(successes)


def test_a_steep_wall_does_not_end_the_descent_as_noise():
    """The start is outside the domain of the barriers, where f is over 1e10."""

    def f(x):
        room = jnp.array([x @ x - 99, 83 - (x[0] - 1) ** 2 - x[1] ** 2, x[0] - 7])
        barriers = jnp.where(room > 0, -jnp.log(jnp.abs(room)), 1e10 * (room - 1) ** 2)
        return (x[0] - 5) ** 3 + (x[1] - 15) ** 3 + barriers.sum()

    least = scipy.optimize.minimize(jax.jit(f), [9.2, -3.85], method="Nelder-Mead").fun
    for x0 in np.random.default_rng(0).uniform([9, 0], [11, 2], (10, 2)):
        assert on_host(f, x0.astype("float32")).fun == pytest.approx(least, rel=1e-3)
