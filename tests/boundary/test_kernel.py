"""A small solve is one CPU kernel, and what is rewritten for that gives the library's answers."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.scipy import special
from problems import is_one_kernel, only, positive_definite, primitives, rosenbrock

import jaxqn
from bench import models
from jaxqn._boundary.jaxpr.rewriting import rewritten
from jaxqn._boundary.kernel import known, plain
from jaxqn._boundary.kernel.fusion import fused

pytestmark = pytest.mark.cpu

RNG = np.random.default_rng(0)
KEYS = jax.random.split(jax.random.key(0), 3)
OLD = jax.__version_info__ == known.VERSION


def in_a_kernel(function, *inputs):
    """What the function gives as a kernel. It must be left with no call to a library."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    compiled = jax.jit(fused(program)).lower(*inputs).compile()
    text = compiled.as_text()
    assert 'inlineable="false"' in text and not re.search(r"kCustom| (custom-call|scatter)\(", text)
    return jax.tree.unflatten(jax.tree.structure(shapes), compiled(*inputs))


def assert_same_in_a_kernel(function, *inputs, tolerance=1e-11):
    found, expected = in_a_kernel(function, *inputs), jax.jit(function)(*inputs)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, strict=True)


SOLVERS = (
    dict.fromkeys(models.FITS, jaxqn.least_squares)
    | dict.fromkeys(models.MINIMA, jaxqn.bfgs)
    | dict.fromkeys(models.ROOTS, jaxqn.root)
)


@pytest.mark.parametrize(
    "make",
    only(list(SOLVERS), models.three_peaks, models.covariance, models.reactors),
    ids=lambda make: make.__name__,
)
def test_a_batch_of_everyday_models_is_one_kernel(make, tmp_path):
    problem = make(16)
    solve = jax.vmap(lambda x0, args: SOLVERS[make](problem.residual or problem.f, x0, args).x)
    assert is_one_kernel(solve, problem.x0, problem.args, folder=tmp_path)


@pytest.mark.parametrize("method", only(["sqp", "lbfgs", "sr1", "cholesky_bfgs"], "sqp"))
def test_one_solve_is_one_kernel(method, tmp_path):
    options = {"ineq": lambda x: 1 - x @ x} if method == "sqp" else {}

    def solve(x0):
        return jaxqn.minimize(rosenbrock, x0, method=method, **options).x

    assert is_one_kernel(solve, np.zeros(4), folder=tmp_path)


def test_a_solve_that_needs_a_library_still_compiles(tmp_path):
    def solve(x0):
        def f(x):
            return jnp.sum((jnp.sort(x) - np.arange(3)) ** 2) + abs(jnp.fft.fft(x)[0] - 3) ** 2

        return jaxqn.bfgs(f, x0).x

    assert not is_one_kernel(solve, np.array([3.0, 1, 2]), folder=tmp_path)
    np.testing.assert_allclose(solve(np.array([3.0, 1, 2])), [2, 0, 1], atol=1e-7)


def test_inputs_that_a_solve_never_reads(tmp_path):
    def solve(x0, unused, empty, needless, twice):
        def f(x, unused, empty, needless, a, b):
            return jnp.sum((x - a * b) ** 2) + empty.sum() + jnp.where(False, needless, 0).sum()

        return jaxqn.bfgs(f, x0, (unused, empty, needless, twice, twice), maxiter=50).x

    inputs = np.zeros(2), np.ones(3), np.ones((2, 0)), np.ones(4), 3.0
    assert is_one_kernel(solve, *inputs, folder=tmp_path)
    batch = jax.tree.map(lambda v: np.stack([v, v]), inputs)
    np.testing.assert_allclose(jax.jit(jax.vmap(solve))(*batch), 9)
    np.testing.assert_allclose(jax.jit(lambda: solve(*inputs))(), 9)  # all of them constants


def test_a_large_solve_and_an_accelerator_get_no_tag():
    def text(n, platform):
        solve = jax.jit(lambda x: jaxqn.lbfgs(rosenbrock, x).x)
        return jax.export.export(solve, platforms=[platform])(np.zeros(n)).mlir_module()

    assert "small_call" in text(10, "cpu")
    assert "small_call" not in text(10_000, "cpu") + text(10, "cuda")


@pytest.mark.parametrize("function", [lambda A: A @ A, jnp.linalg.cholesky, jnp.linalg.inv])
def test_heavy_work_on_a_small_matrix_is_left_to_the_library(function):
    kernel = fused(jax.make_jaxpr(function)(np.eye(64)))
    assert "small_call" not in jax.jit(kernel).lower(np.eye(64)).as_text()


def test_a_version_that_was_not_tried_gets_no_tag(monkeypatch):
    program = jax.make_jaxpr(jnp.sin)(1.0)
    monkeypatch.setattr(jax, "__version_info__", (0, 11, 0))
    assert "small_call" not in jax.jit(fused(program)).lower(1.0).as_text()


PRODUCTS = [
    ("i,i->", 5), ("i,i->", 5000), ("ij,jk->ik", 3, 3, 3), ("ij,jk->ik", 40, 5, 3),
    ("ji,jk->ik", 5, 40, 3), ("ij,kj->ik", 11, 600, 11), ("ij,jk->ik", 100, 7, 100),
    ("ij,j->i", 1, 5000), ("ij,j->i", 150, 200), ("i,ij->j", 2000, 16), ("i,j->ij", 70, 90),
    ("bij,bjk->bik", 4, 3, 20, 5), ("bi,bi->b", 100, 50), ("bij,bj->bi", 300, 4, 4),
    ("ijk,kjl->li", 3, 4, 5, 6), ("ibj,jb->bi", 2, 3, 40),
]  # fmt: skip


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_products(dtype):
    operands = []
    for formula, *sizes in PRODUCTS:
        names = formula.partition("->")[0].split(",")
        size = dict(zip(dict.fromkeys("".join(names)), sizes, strict=True))
        operands += [RNG.normal(size=[size[i] for i in name]).astype(dtype) for name in names]

    def products(xp, *operands):
        return [xp.einsum(case[0], *operands[2 * i : 2 * i + 2]) for i, case in enumerate(PRODUCTS)]

    found = in_a_kernel(lambda *operands: products(jnp, *operands), *operands)
    for a, b in zip(found, products(np, *(v.astype(float) for v in operands)), strict=True):
        np.testing.assert_allclose(a, b, atol=1000 * np.finfo(dtype).eps)


def test_reductions_of_any_length():
    arrays = [RNG.normal(size=shape) for shape in [33, 32768, (201, 2), (7, 600), (9, 50, 11)]]
    arrays[3][2, 5] = np.nan

    def reductions(xp, *arrays):
        return [
            reduce(a, axes)
            for a in arrays
            for count in range(1, a.ndim + 1)
            for axes in itertools.combinations(range(a.ndim), count)
            for reduce in (xp.sum, xp.max, xp.min)
        ]

    found = in_a_kernel(lambda *arrays: reductions(jnp, *arrays), *arrays)
    for a, b in zip(found, reductions(np, *arrays), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-11, strict=True)


def test_a_long_sum_rounds_no_more_than_a_tree_does():
    terms = RNG.uniform(1, 2, (20, 30_000)).astype("float32")
    total = jax.jit(fused(jax.make_jaxpr(jnp.sum)(terms[0])))
    errors = [total(row)[0] / row.sum(dtype=float) - 1 for row in terms]
    assert np.abs(errors).max() < 3 * np.finfo("float32").eps


@pytest.mark.parametrize("n", only([1, 5, 14], 5))
def test_factorisations_and_their_derivatives(n):
    A, M, B = positive_definite(RNG, n), RNG.normal(size=(n, n)), RNG.normal(size=(n, 3))

    def factors(A, M, B):
        stack = jnp.stack([A, 2 * A, -A])
        return (
            jnp.linalg.cholesky(stack),
            [lax.linalg.lu(m) for m in (M, B, B.T, jnp.stack([M, 0 * M]))],
            (jnp.linalg.solve(M, B), jnp.linalg.inv(M), jnp.linalg.slogdet(M)),
            jax.grad(lambda A: jnp.linalg.cholesky(A).sum() + jnp.linalg.solve(A, B).sum())(A),
        )

    assert_same_in_a_kernel(factors, A, M, B, tolerance=1e-9)


def test_triangular_solves_read_only_their_triangle():
    A, B = RNG.normal(size=(4, 4)) + 3 * np.eye(4), RNG.normal(size=(4, 4))
    names = ("left_side", "lower", "transpose_a", "unit_diagonal")
    cases = [dict(zip(names, on, strict=True)) for on in itertools.product([False, True], repeat=4)]

    def solves(A, B):
        halves = [jnp.where(np.tri(4) > 0, A, np.nan), jnp.where(np.tri(4).T > 0, A, np.nan)]
        return [lax.linalg.triangular_solve(halves[not c["lower"]], B, **c) for c in cases]

    for case, X in zip(cases, in_a_kernel(solves, A, B), strict=True):
        left, lower, transposed, unit = case.values()
        options = {"lower": lower, "trans": int(transposed == left), "unit_diagonal": unit}
        expected = scipy.linalg.solve_triangular(A, B if left else B.T, **options)
        np.testing.assert_allclose(X, expected if left else expected.T)


def test_a_short_sort_is_stable():
    keys = np.array([2, np.nan, -np.inf, 0.0, 2, -0.0, np.nan, -1])
    assert_same_in_a_kernel(lambda keys: (jnp.sort(keys), jnp.argsort(keys)), keys)


def scatters(A, index, rows):
    return [
        A.at[index].add(rows),
        A.at[index].subtract(rows, mode="clip"),
        A.at[index].multiply(rows),
        A.at[index].min(rows),
        A.at[index, 1].max(rows[:, 0]),
        A.at[index[:2], 1:].set(rows[:2, 1:]),
        A.at[:, 0].set(np.nan),
        A.at[1:-1, 1:].add(rows[:3, :2]),
        [A.at[i].add(rows[0], mode=mode) for i in index[3:] for mode in ("clip", "drop")],
        A.at[index[0], 1].multiply(5),
        A.at[...].add(1),
        jax.vmap(lambda column, i: column.at[i].add(1))(A.T, index[:3]),
        jnp.zeros(5, int).at[index].add(1),
        jax.grad(lambda A: jnp.sum(A[index[:4]] ** 2))(A),
    ]


def test_scatters_with_repeated_and_stray_indices():
    index = np.array([3, 0, 3, -1, 7, -9])
    assert_same_in_a_kernel(scatters, RNG.normal(size=(5, 3)), index, RNG.normal(size=(6, 3)))
    program = jax.make_jaxpr(scatters)(np.ones((5, 3)), index, np.ones((6, 3)))
    assert set(plain._COMBINERS) <= set(primitives(program.jaxpr))


def test_a_window_whose_end_is_beyond_the_range_of_its_index():
    window = lax.ScatterDimensionNumbers((0,), (), (0,))
    found = in_a_kernel(
        lambda v: lax.scatter_add(jnp.zeros(300), np.int8([99]), v, window), np.ones(1)
    )
    assert list(np.flatnonzero(found)) == [99]


def everything(x):
    """Each operation that is known to compile, for x in (0, 1)."""
    whole, square = (10 * x).astype(int), x.reshape(4, 4)
    identity = jax.custom_vjp(lambda v: v)
    identity.defvjp(lambda v: (v, None), lambda _, t: (t,))
    of_one = (
        abs, jnp.acos, jnp.asin, jnp.asinh, jnp.atan, jnp.atanh, lax.bessel_i0e, lax.bessel_i1e,
        jnp.cbrt, jnp.ceil, jnp.cos, jnp.cosh, jnp.signbit, special.erf, special.erfinv,
        special.erfc, jnp.exp, jnp.exp2, jnp.expm1, jnp.floor, jnp.isfinite, jnp.log,
        jnp.log1p, lax.logistic, jnp.negative, jnp.round, lax.rsqrt, jnp.sign, jnp.sin, jnp.sinh,
        jnp.sqrt, jnp.square, jnp.tan, jnp.tanh, jnp.argmax, jnp.argmin, jnp.cumsum, jnp.cumprod,
        jnp.max, jnp.min, jnp.prod, jnp.sum, jnp.flip, jnp.copy, jax.nn.relu, identity,
        lax.optimization_barrier, lax.stop_gradient, jax.checkpoint(jnp.sin), jax.device_put,
        jax.grad(lambda v: jnp.sum(v * jnp.sin(v))),
    )  # fmt: skip
    of_two = (
        jnp.add, jnp.subtract, jnp.divide, jnp.atan2, jnp.maximum, jnp.minimum, jnp.power, lax.rem,
        jnp.equal, jnp.not_equal, jnp.less, jnp.less_equal, jnp.greater, jnp.greater_equal,
    )  # fmt: skip
    low, high = x < 0.3, x > 0.1
    return [
        [f(x) for f in of_one],
        [f(x, x[::-1]) for f in of_two],
        (jnp.acosh(1 + x), x**3, lax.clamp(0.2, x, 0.7), jnp.where(low, x, 1)),
        (x[whole], x[whole[0]]),
        (~low, low & high, low | high, low ^ high, low.all(), low.any(), whole + jnp.arange(16)),
        [x.astype(dtype) * 2 for dtype in known._DTYPES],
        (jnp.concatenate(jnp.split(x, 2)), jnp.pad(x, 1), jnp.tile(x, 2), square.T, square @ x[:4]),
        (jnp.stack(jnp.unstack(square)), x[None].squeeze(), jnp.diagonal(square), square @ square),
        [jnp.searchsorted(jnp.cumsum(x), 5 * x, side) for side in ("left", "right")],
        lax.dynamic_update_slice(x, x[:2], [whole[0]]),
        lax.cond(low[0], jnp.sin, jnp.cos, x),
        lax.scan(lambda c, v: (c + v, c), 0.0, x),
        lax.while_loop(lambda v: v < 9, lambda v: 2 * v, x[0]),
        lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
        jax.grad(lambda v: lax.cond(low[0], jnp.sin, jnp.exp, v[0]))(x),
        # Later versions give these two to a library.
        (lax.lgamma(x), special.digamma(x)) if OLD else (),
    ]  # fmt: skip


def test_each_operation_that_is_known_to_compile_does():
    x = RNG.uniform(0.05, 0.95, 16)
    assert_same_in_a_kernel(everything, x)
    if OLD:
        program = rewritten(jax.make_jaxpr(everything)(x).jaxpr, plain.replacement)
        assert set(primitives(program)) >= known.ALWAYS | known.IF_SHORT | {"device_put"}


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.sort(jnp.tile(x, 5)),
        lambda x: jnp.cumsum(jnp.tile(x, 300)),
        lambda x: jnp.convolve(x, x),
        lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x)),
        lambda x: x.at[0].apply(jnp.sin),
        lambda x: abs((x * 1j).reshape(4, 4) @ x.reshape(4, 4)),
        lambda x: (x.reshape(4, 4).astype(jnp.bfloat16) @ x[:4].astype(jnp.bfloat16)).astype(float),
        lambda x: lax.reduce(jnp.tile(x, 300), 0.0, lambda a, b: a + b, (0,)),
        lambda x: jax.random.key_data(KEYS.at[np.array([0, 2])].set(KEYS[1:])) + x[0],
        lambda x: x + jax.random.normal(jax.random.key(0), x.shape),
        lambda x: checkpoint_name(x[:0].sum() + x[:0] @ x[:0], "empty"),
    ],
)
def test_anything_else_compiles_too(function):
    x = RNG.uniform(size=16)
    (found,) = jax.jit(fused(jax.make_jaxpr(function)(x)))(x)
    np.testing.assert_allclose(found, jax.jit(function)(x), atol=1e-12)
