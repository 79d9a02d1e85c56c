"""Random systems with no root, and random fits whose errors are known. float64 is the judge."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from bench.faults.family import each
from bench.report import Table

LOSSES = ("huber", "soft_l1", "cauchy", "arctan")
# Of f_scale, over the noise.
SHARES = (0.01, 0.03, 0.1, 0.3, 1, 3)
LINKS = (lambda u: u, lambda u: u + u**3, jnp.arctan, jnp.sin)


def claimed_roots(method, dtype, n, count):
    """Return which of some inconsistent systems are claimed, and which of their consistent twins.

    Each is M·link(Bx) = b in random units, where M has fewer columns than rows.
    """
    rng = np.random.default_rng(n)
    M, B = rng.normal(size=(count, n, n - 1)), rng.normal(size=(count, n - 1, n))
    unseen = np.linalg.svd(M)[0][:, :, -1]
    b = np.einsum("kij,kj->ki", M, rng.uniform(-1, 1, (count, n - 1)))
    gap = unseen * 10 ** rng.uniform(-2, 1, (count, 1))
    rows, columns = 10 ** rng.uniform(-3, 3, (2, count, n))
    x0 = rng.normal(size=(count, n)) * rng.choice([0, 1, 10], (count, 1)) / columns
    M, B = M * rows[:, :, None], B * columns[:, None, :]
    cases = [np.concatenate([v, v]) for v in (rng.integers(len(LINKS), size=count), M, B, x0)]

    def solve(link, M, B, x0, b):
        def g(x):
            return M @ jax.lax.switch(link, LINKS, B @ x) - b

        return jaxqn.root(g, x0, method=method, maxiter=1000).success

    return np.split(each(solve, dtype, *cases, np.concatenate([b + gap, b]) * [*rows, *rows]), 2)


def polynomial_errors(dtype, degree, count):
    """Return fitted errors, then a likelihood's, over the true ones, and each fit's cost likewise.

    The polynomials are in a raw variable, from well to hopelessly conditioned.
    """
    rng, m = np.random.default_rng(degree), 40
    u = np.linspace(-1, 1, m)
    width = 10 ** rng.uniform(-1, 1, (count, 1))
    centre = width * 10 ** rng.uniform(
        -1, (3 if dtype == "float32" else 7) / degree + 1, (count, 1)
    )
    t = (centre + width * u).astype(dtype).astype(float)
    y = rng.normal(size=(count, 3)) @ np.vander(u, 3).T + 0.1 * rng.normal(size=(count, m))
    y = y.astype(dtype).astype(float)
    best, unit_errors, cost = map(np.array, zip(*map(_exact, t, y, [degree] * count), strict=True))

    def solve(t, y, x0, best):
        def residual(p):
            return jnp.polyval(p, t) - y

        fit = jaxqn.least_squares(residual, x0)
        errors = jaxqn.standard_errors(lambda p: jnp.sum(residual(p) ** 2) / 2, best)
        return jnp.where(fit.success, fit.stderr, jnp.inf), errors, fit.fun * fit.success

    x0 = np.ones_like(best) * rng.integers(2, size=(count, 1))
    stderr, errors, fun = each(solve, dtype, t, y, x0, best)
    spread = np.sqrt(2 * cost / (m - degree - 1))[:, None]
    return stderr / (spread * unit_errors), errors / unit_errors, fun / cost


def _exact(t, y, degree):
    """Fit in a centred variable, and convert: the coefficients, their errors, and the cost."""
    Polynomial, size = np.polynomial.Polynomial, degree + 1
    line = Polynomial([-t.mean(), 1]) / t.std()
    to_raw = np.array([np.pad((line**k).coef, (0, degree - k)) for k in range(size)]).T[::-1]
    A = np.vander((t - t.mean()) / t.std(), size, increasing=True)
    inverse = np.linalg.pinv(A)
    misfit = A @ (inverse @ y) - y
    return to_raw @ (inverse @ y), np.linalg.norm(to_raw @ inverse, axis=1), misfit @ misfit / 2


def robust_coverage(loss, dtype, m, count):
    """Return, for each of `SHARES`, the share of 95% intervals that cover, and of finite ones.

    The data are lines with a noise of 100. A fit that fails, or an infinite error, misleads nobody.
    """
    rng, t, truth = np.random.default_rng(m), np.linspace(0, 10, m), np.array([30.0, -200.0])
    y = np.polyval(truth, t) + 100 * rng.normal(size=(len(SHARES) * count, m))
    x0, t = np.polyfit(t, y.T, 1).T, t.astype(dtype)

    def solve(y, x0, f_scale):
        fit = jaxqn.least_squares(lambda p: jnp.polyval(p, t) - y, x0, loss=loss, f_scale=f_scale)
        return fit.x, jnp.where(fit.success, fit.stderr, jnp.inf)

    x, errors = each(solve, dtype, y, x0, np.repeat(100.0 * np.array(SHARES), count))
    covered, finite = np.abs(x - truth) <= 1.96 * errors, np.isfinite(errors)
    return (v.reshape(len(SHARES), -1).mean(axis=1) for v in (covered, finite))


def tables(dtype, count):
    """Yield a table for each family."""
    rows = []
    for method, n in [("broyden", 2), ("broyden", 5), ("newton", 3)]:
        false, true = claimed_roots(method, dtype, n, count)
        counts = {"systems": count, "claimed": false.sum(), "consistent twins solved": true.sum()}
        rows.append({"method": method, "n": n} | counts)
    yield Table(f"Inconsistent systems, {dtype}", "None should be claimed.", rows)

    rows = []
    for degree in (1, 3, 7):
        *ratios, cost = polynomial_errors(dtype, degree, count)
        row = {"degree": degree, "successes": np.sum(cost > 0), "most cost": f"{cost.max():.2f}"}
        for name, ratio in zip(("fit", "likelihood"), ratios, strict=True):
            row[f"{name}: finite"] = f"{np.isfinite(ratio).mean():.0%}"
            row[f"{name}: least"] = f"{np.nanmin(ratio):.2f}"
        rows.append(row)
    yield Table(f"{count} polynomials, {dtype}", "Errors and costs are over the true ones.", rows)

    rows = []
    for loss, m in zip(LOSSES, (20, 200, 50, 100), strict=True):
        pairs = zip(SHARES, *robust_coverage(loss, dtype, m, count), strict=True)
        rows.append({"loss": loss, "m": m} | {str(s): f"{c:.0%} ({f:.0%})" for s, c, f in pairs})
    caption = "Coverage of 95% intervals (and the share that is finite), by f_scale over the noise."
    yield Table(f"Robust lines, {dtype}", caption, rows)


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.families", description=__doc__)
    dtypes = ["float64", "float32"]
    parser.add_argument("--dtype", nargs="+", choices=dtypes, default=dtypes)
    parser.add_argument("--count", type=int, default=1000)
    arguments = parser.parse_args()
    for dtype in arguments.dtype:
        for table in tables(dtype, arguments.count):
            print(table.markdown(), flush=True)


if __name__ == "__main__":
    main()
