"""A fit goes wherever a `Result` does."""

import io
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from problems import is_one_kernel, only
from test_least_squares import T, Y, decay

import jaxqn
from jaxqn import Status

START = {"amounts": jnp.ones(2), "rate": 1.0, "name": "decay"}


def in_parts(p, y):
    r = decay([p["amounts"][0], p["rate"], p["amounts"][1]], y)
    return {"early": r[:10].reshape(2, 5), "late": r[10:]}, r.max()


@pytest.fixture(scope="module")
def fit():
    return jaxqn.least_squares(in_parts, START, (Y,), has_aux=True, history="full", maxiter=30)


@pytest.mark.slow
def test_pytrees_aux_and_history(fit):
    flat = jaxqn.least_squares(decay, jnp.ones(3))
    assert isinstance(fit, jaxqn.Result) and fit.success and fit.x["name"] == "decay"
    assert fit.residual["early"].shape == (2, 5) and fit.aux == pytest.approx(flat.residual.max())
    np.testing.assert_allclose(fit.stderr["amounts"], flat.stderr[::2], rtol=1e-6)
    assert fit.stderr["rate"].shape == () and fit.stderr["name"] is None
    assert fit.fun == pytest.approx(jnp.sum(flat.residual**2) / 2)
    assert fit.history.fun[0] == pytest.approx(jnp.sum(decay(jnp.ones(3)) ** 2) / 2)
    assert np.all(np.diff(fit.history.fun) <= 1e-15) and fit.history.x["rate"][-1] == fit.x["rate"]
    assert np.all((fit.history.step_size >= 0) & (fit.history.step_size <= 1))


@pytest.mark.slow
@pytest.mark.parametrize("library", ["pickle", "orbax", "equinox", "flax"])
def test_a_stored_fit_is_whole_and_starts_another(fit, library, tmp_path):
    blank = jax.tree.map(jnp.zeros_like, fit)
    if library == "pickle":
        assert b"jaxqn._" not in pickle.dumps(fit)
        restored = pickle.loads(pickle.dumps(fit))
    elif library == "equinox":
        eqx.tree_serialise_leaves(file := io.BytesIO(), fit)
        restored = eqx.tree_deserialise_leaves(io.BytesIO(file.getvalue()), blank)
    elif library == "flax":
        restored = serialization.from_bytes(blank, serialization.to_bytes(fit))
    else:
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(tmp_path / "fit", fit)
            checkpointer.wait_until_finished()
            restored = checkpointer.restore(tmp_path / "fit", blank)
    jax.tree.map(np.testing.assert_array_equal, restored, fit)
    np.testing.assert_array_equal(restored.covariance, fit.covariance)
    warm = jaxqn.least_squares(in_parts, restored.x, (Y,), has_aux=True, state=restored.state)
    assert warm.success and warm.nfev <= 2


def test_the_state_of_another_method_is_refused(fit):
    with pytest.raises(ValueError, match="another method"):
        jaxqn.bfgs(lambda x: x @ x, jnp.ones(3), state=fit.state)


def test_limits_watchers_and_the_count_of_evaluations(capfd):
    seen = []

    def residual(p):
        jax.debug.callback(seen.append, p)
        return decay(p)

    def run(maxiter=99, maxfev=99, gtol=0.0, ftol=0.0, xtol=0.0, stop=99, max_step=np.inf):
        seen.clear()
        limits = {"maxiter": maxiter, "maxfev": maxfev, "gtol": gtol, "ftol": ftol, "xtol": xtol}
        fit = solve(limits | {"max_step": max_step}, stop)
        jax.effects_barrier()
        assert fit.nfev == len(seen) and fit.fun == pytest.approx(jnp.sum(decay(fit.x) ** 2) / 2)
        return fit

    @jax.jit
    def solve(limits, stop):
        watchers = {"callback": lambda state: state.nit >= stop, "progress": True}
        return jaxqn.least_squares(residual, jnp.ones(3), **limits, **watchers)

    assert run().status == Status.PRECISION_LIMIT and "PRECISION_LIMIT" in capfd.readouterr().err
    assert (fit := run(maxiter=2)).status == Status.MAX_ITERATIONS and fit.nit == 2
    assert (fit := run(maxfev=2)).status == Status.MAX_EVALUATIONS and fit.nfev == 2
    assert (fit := run(gtol=1e-3)).status == Status.CONVERGED and abs(fit.jac).max() <= 1e-3
    assert run(ftol=1e-3).status == Status.SMALL_DECREASE
    assert run(xtol=1e-3).status == Status.SMALL_STEP
    assert (fit := run(stop=1)).status == Status.STOPPED and fit.nit == 1
    assert run(gtol=-1.0).status == Status.INVALID_INPUT
    assert run(max_step=0.1).success and np.abs(np.diff(seen, axis=0)).max() <= 0.2 + 1e-12


@pytest.mark.parametrize(
    "options", only([{}, {"loss": "soft_l1", "bounds": (None, 2.8)}], {}), ids=str
)
def test_derivatives_agree_with_finite_differences(options):
    @jax.jit
    def outputs(a):
        fit = jaxqn.least_squares(decay, jnp.ones(3), (Y + a * np.sin(3 * T),), **options)
        return jnp.concatenate([fit.x, fit.stderr, fit.residual[:2], fit.fun[None]])

    expected = (outputs(0.1 + 1e-4) - outputs(0.1 - 1e-4)) / 2e-4
    np.testing.assert_allclose(jax.jacrev(outputs)(0.1), expected, rtol=1e-3, atol=1e-6)


def test_a_residual_with_only_reverse_mode():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, cotangent: (3 * x**2 * cotangent,))
    fit = jaxqn.least_squares(lambda x: cube(x) - jnp.array([7.0, 9.0]), 1.0)
    assert fit.success and fit.x == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.cpu
def test_a_batch_lowers_for_accelerators_and_is_one_kernel_on_a_cpu(tmp_path):
    def solve(y):
        t = T.astype("float32")
        return jaxqn.least_squares(decay, jnp.ones(3, "float32"), (y, t), bounds=(0, None)).x

    batch, curves = jax.jit(jax.vmap(solve)), jax.ShapeDtypeStruct((100, T.size), "float32")
    with jax.enable_x64(False):
        text = jax.export.export(batch, platforms=["cuda", "rocm", "tpu"])(curves).mlir_module()
        assert "f64" not in text and "custom_call" not in text
        assert is_one_kernel(batch, curves, folder=tmp_path)
