"""One of everything that a user can store, made with the public interface alone.

`python tests/storage/specimens.py FOLDER`, run with a release's own code, writes that release's
fixtures. A released fixture is never written again.
"""

import functools
import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp

import jaxqn

CURVATURES = np.array([1.0, 4.0, 9.0])
START = np.array([-1.2, 2.0, 0.5])
STARTS = np.stack([START, START + 1, 3 * START, np.ones(3)])
BOUNDS = (None, np.array([0.5, 9.0, 9.0]))

# Frozen with the fixtures, unlike the package's own list.
METHODS = [
    "bfgs", "lbfgs", "dfp", "sr1", "ssbfgs", "ssbroyden", "cholesky_bfgs", "newton",
    "steepest_descent",
]  # fmt: skip
OPTIMIZERS = {
    "lbfgs": jaxqn.optax.lbfgs(memory_size=4),
    "bfgs": jaxqn.optax.bfgs(),
    "ssbroyden": jaxqn.optax.ssbroyden(),
    "no_search": jaxqn.optax.lbfgs(0.5, 4, linesearch=None),
    "optax_search": jaxqn.optax.lbfgs(None, 4, linesearch=optax.scale_by_zoom_linesearch(20)),
    "scale_by_lbfgs": optax.chain(jaxqn.optax.scale_by_lbfgs(4), optax.scale(-0.5)),
    "scale_by_bfgs": optax.chain(jaxqn.optax.scale_by_bfgs(), optax.scale(-0.5)),
}


def bowl(x):
    """Its minimum is at ones."""
    return jnp.sum(CURVATURES * jnp.cosh(x - 1)) + (x[0] - x[1]) ** 2 / 4


def labelled(x):
    return bowl(x["w"]) + (x["b"] - 1) ** 2, {"total": x["w"].sum(), "unit": "metre"}


def equations(x):
    return x**3 + jnp.roll(x, 1) - 2


def train(optimizer, params, state, steps):
    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(bowl)(params)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=bowl
        )
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, state), length=steps)[0]


def residuals(x):
    return jnp.concatenate([CURVATURES * jnp.sinh(x - 1), x[:2] - x[1:]])


def fits():
    """What format 2 added."""
    return {
        "fit": lambda: jaxqn.least_squares(residuals, jnp.asarray(START), maxiter=2),
        "fits": lambda: jax.vmap(lambda x0: jaxqn.least_squares(residuals, x0, maxiter=2))(STARTS),
    }


@functools.cache
def shapes(version):
    """What this release makes in the place of the specimens of a format."""
    if version == 1:
        return specimens(jax.eval_shape)
    return shapes(1) | {name: jax.eval_shape(make) for name, make in fits().items()}


def specimens(run=lambda make: make()):
    """Solves and training runs, stopped early. With `run=jax.eval_shape`, only their shapes."""

    def stepped(x0, method="bfgs", **options):
        solver = jaxqn.solver(bowl, method, **options)
        return solver.step(solver.step(solver.init(x0)))

    def recorded():
        x0 = {"w": START, "b": 0.0, "name": "fit", "n": jnp.arange(2)}
        return jaxqn.bfgs(labelled, x0, has_aux=True, history="full", maxiter=3)

    x0 = jnp.asarray(START)
    makers = {method: lambda method=method: stepped(x0, method) for method in METHODS}
    makers |= {
        "bounded": lambda: stepped(x0, "lbfgs", bounds=BOUNDS),
        "batched": lambda: jax.vmap(stepped)(STARTS),
        "single": lambda: stepped(x0.astype("float32")),
        "root": lambda: jaxqn.root(equations, x0 + 3, maxiter=2, history=True),
        "recorded": recorded,
        "at_the_limit": lambda: jax.vmap(lambda x0: jaxqn.bfgs(bowl, x0, gtol=0))(
            STARTS.astype("float32")
        ),
    }
    for name, optimizer in OPTIMIZERS.items():
        makers[f"optax_{name}"] = lambda o=optimizer: train(o, x0, o.init(x0), 3)
    return {name: run(make) for name, make in makers.items()}


def readings(item):
    """All that a user can read from a specimen, as plain arrays by name."""
    if isinstance(item, jaxqn.QNState | jaxqn.Result):
        state = getattr(item, "state", item)
        names = ["x", "fun", "grad", "aux", "nit", "nfev", "status", "hess_inv"]
        found = {name: getattr(state, name) for name in names}
        if hasattr(state.hess_inv, "todense"):
            found["hess_inv"] = state.hess_inv.todense()
        if isinstance(item, jaxqn.Fit):
            found |= {name: getattr(item, name) for name in ("residual", "covariance", "stderr")}
        item = found | {"history": getattr(item, "history", None)}
    return {
        jax.tree_util.keystr(path): np.asarray(v) for path, v in jax.tree.leaves_with_path(item)
    }


def save(folder):
    folder.mkdir()
    items = specimens() | {name: make() for name, make in fits().items()}
    (folder / "all.pickle").write_bytes(pickle.dumps(items))
    eqx.tree_serialise_leaves(folder / "all.eqx", items)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "orbax", items)
    expected = {name + k: v for name in items for k, v in readings(items[name]).items()}
    np.savez_compressed(folder / "readings.npz", **expected)
    results = [jaxqn.scipy.minimize(bowl, START, method=m) for m in ("BFGS", "L-BFGS-B")]
    (folder / "scipy.pickle").write_bytes(pickle.dumps([*results, jaxqn.Status.CONVERGED]))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    save(Path(sys.argv[1]).resolve())
