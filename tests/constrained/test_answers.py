"""`sqp` finds known answers in any units, and claims none that it has not found."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from problems import DTYPES, UNLIKE_UNITS, positive_definite, rosenbrock, sqp_on_host

from jaxqn import Status

pytestmark = pytest.mark.parametrize("dtype", DTYPES)
POSITIVE = {"bounds": (0, np.inf)}
S = positive_definite(np.random.default_rng(0), 5, 10)
LEAST_VARIANCE = np.linalg.solve(S, np.ones(5)) / np.linalg.inv(S).sum()


def squares(x):
    return x @ x


def simplex(x):
    return x.sum() - 1


def solve(dtype, f, x0, *args, **options):
    args = tuple(np.array(a, dtype) for a in args)
    return sqp_on_host(f, np.array(x0, dtype), args, **{"maxiter": 1000, **options})


def assert_found(result, answer):
    assert result.success, result
    tolerance = 1e-6 if result.x.dtype == np.float64 else 3e-3
    assert_allclose(result.x, answer, tolerance, 0 if np.all(answer) else tolerance)


def test_redundant_constraints(dtype):
    def sums(x):
        table = x.reshape(2, 3)
        return jnp.concatenate([table.sum(1) - jnp.array([3, 6]), table.sum(0) - jnp.arange(2, 5)])

    table = np.array([[3], [6]]) / 3 + np.array([2, 3, 4]) / 2 - 1.5
    assert_found(solve(dtype, squares, np.zeros(6), eq=sums), table.ravel())
    more = lambda x: jnp.array([x[0] - 1, x[1] - 2, x.sum() - 3, 0 * x[0]])  # noqa: E731
    assert_found(solve(dtype, squares, [0, 0], eq=more), [1, 2])
    both_ways = lambda x: jnp.array([simplex(x), -simplex(x)])  # noqa: E731
    assert_found(solve(dtype, squares, [3, -1], ineq=both_ways), [0.5, 0.5])


def test_units_of_x_f_and_the_constraint(dtype):
    def variance(x, S, units):
        return units[1] * ((x / units[0]) @ S @ (x / units[0]))

    def budget(x, S, units):
        return units[2] * (x.sum() / units[0] - 1)

    for units in [(1, 1e-8, 1), (1, 1e7, 1e-9), (1e-12, 1, 1e-12), (1e-6, 1, 1e6), (1e9, 1, 1e9)]:
        for start in (0, units[0], 1):
            result = solve(dtype, variance, np.full(5, start), S, units, eq=budget)
            assert_found(result, units[0] * LEAST_VARIANCE)


def test_a_guessed_scale_judges_nothing(dtype):
    k = 1e9 if dtype == "float64" else 1e4

    def f(x):
        return (k * x[0] - 1) ** 2 + (x[1] - 1) ** 2 + (x[2] - 1) ** 2

    ineq = lambda x: 1 - k * x[0] - x[1]  # noqa: E731
    for x0 in ([0, 0, 0], [1 / k, 0, 0], [1, 1, 1], [1 / k, 1e-17, 1]):
        assert_found(solve(dtype, f, x0, ineq=ineq), [0.5 / k, 0.5, 1])
    for make in UNLIKE_UNITS.values():
        (f, answer, starts), ineq = make(dtype), lambda x: 1e6 - x[1]
        for x0 in starts:
            result = solve(dtype, f, x0, ineq=ineq)
            assert result.success and np.allclose(result.x, answer, rtol=2e-3, atol=0)


def test_a_tiny_constant_is_no_rounding_of_terms_that_vanish(dtype):
    """The can of least surface that holds a given volume, which an empty can does not."""
    for volume in (3e-4, 1e-6, 1e-12, 1e-15, 1e-18):
        eq = lambda x, volume=volume: jnp.pi * x[0] ** 2 * x[1] - volume  # noqa: E731
        result = solve(dtype, lambda x: 2 * jnp.pi * x[0] * x.sum(), [1, 1], eq=eq, **POSITIVE)
        right = np.allclose(result.x / np.cbrt(volume / 2 / np.pi), [1, 2], rtol=0.03)
        assert result.success == right and (right or volume < 1e-6)


def test_no_feasible_point(dtype):
    line = {"eq": lambda x: x[0] + 2 * x[1] - 2, "ineq": lambda x: x[0] - 3, **POSITIVE}
    for constraints, violation, least in [
        (line, lambda x: max(abs(x[0] + 2 * x[1] - 2), 3 - x[0]), 1),
        ({"eq": lambda x: x @ x + 1}, lambda x: x @ x + 1, 1),
        ({"eq": lambda x: jnp.array([simplex(x), simplex(x) - 1e-3])}, lambda x: simplex(x), 1e-3),
        ({"ineq": lambda x: 0 * x[0] - 1}, lambda x: 1, 1),
    ]:
        result = solve(dtype, squares, [1, 2], **constraints)
        assert result.status == Status.INFEASIBLE and violation(result.x) <= 1.01 * least


def test_saddles_and_maxima_are_left(dtype):
    sphere, lowest = {"eq": lambda x: x @ x - 1}, np.linalg.eigvalsh(S)[0]
    for f, x0, constraints, least in [
        (lambda x: x @ S.astype(dtype) @ x, np.zeros(5), sphere, lowest),
        (jnp.sum, [0.5**0.5] * 2, sphere, -(2**0.5)),
        (lambda x: -x @ x, np.ones(4) / 4, {"eq": simplex, **POSITIVE}, -1),
        (lambda x: -x.prod(), np.zeros(3), {"ineq": lambda x: 3 - x.sum(), **POSITIVE}, -1),
        (lambda x: x.prod(), [0, 0], {"ineq": lambda x: 1 - x @ x}, -0.5),
        (squares, [0, 0], {"eq": lambda x: x.prod() - 1}, 2),
        (squares, [0, 0], {"ineq": lambda x: x @ x - 1}, 1),
        (jnp.sum, [0, 0], {"ineq": lambda x: x.prod() - 1, **POSITIVE}, 2),
    ]:
        result = solve(dtype, f, x0, **constraints)
        assert result.success and result.fun == pytest.approx(least, rel=1e-4)


def test_edges_of_domains(dtype):
    faces = np.arange(1.0, 7)
    tilt = scipy.optimize.brentq(lambda b: np.exp(b * faces) @ (faces - 4.5), -5, 5)
    moments = lambda p: jnp.array([simplex(p), p @ faces.astype(dtype) - 4.5])  # noqa: E731
    for x0 in (np.ones(6), np.zeros(6), np.eye(6)[0]):
        result = solve(dtype, lambda p: p @ jnp.log(p), x0, eq=moments, bounds=(0, 1))
        assert_found(result, jax.nn.softmax(tilt * faces))
    assert_found(solve(dtype, jnp.sum, [5, 3], ineq=lambda x: jnp.log(x).sum()), [1, 1])
    ball = lambda x: 1 - jnp.linalg.norm(x)  # noqa: E731
    assert_found(solve(dtype, jnp.sum, [0, 0], ineq=ball), [-(0.5**0.5)] * 2)


def test_directions_that_do_not_matter(dtype):
    result = solve(
        dtype,
        lambda x: (x[0] + x[1] - 1) ** 2 + (x[2] - 2) ** 2,
        [3, 1, 0, 5],
        ineq=lambda x: 1 - x[2],
    )
    assert result.success and result.fun == pytest.approx(1) and result.x[3] == 5
    result = solve(dtype, lambda x: 0 * x[0], [1, 0, 3], eq=lambda x: x @ x - 4)
    assert result.success and result.x @ result.x == pytest.approx(4)


def test_each_failure_has_its_status(dtype):
    @jax.custom_jvp
    def wrong(x):
        return x @ x

    wrong.defjvp(lambda x, dx: (wrong(*x), -2 * x[0] @ dx[0]))
    far, disc = (lambda x: 9 - x[0]), lambda x: 4 - x @ x
    for f, x0, options, status in [
        (squares, [-1, 1], {"ineq": jnp.log}, Status.NONFINITE),
        (lambda x: -x @ x, [1, 2], {"ineq": lambda x: x}, Status.UNBOUNDED),
        (rosenbrock, [-1.2, 1], {"ineq": disc, "maxiter": 3}, Status.MAX_ITERATIONS),
        (rosenbrock, [-1.2, 1], {"ineq": disc, "maxfev": 5}, Status.MAX_EVALUATIONS),
    ]:
        result = solve(dtype, f, x0, **options)
        assert result.status == status and np.all(np.isfinite(result.x))
        assert result.nfev <= options.get("maxfev", np.inf)
    assert not solve(dtype, wrong, [3, -1], ineq=far, maxfev=300).success


@pytest.mark.slow
def test_tolerances_hold_only_at_feasible_points(dtype):
    for name, status in [("gtol", Status.CONVERGED), ("xtol", Status.SMALL_STEP)]:
        circle = {"eq": lambda x: x @ x - 2, name: 0.1}
        result = solve(dtype, lambda x: x[0] + 2 * x[1], [3, -1], **circle)
        assert result.status in (status, Status.CONVERGED)
        assert result.x @ result.x == pytest.approx(2, rel=1e-6)
