"""Training on scikit-learn's digits. `pytest -s` prints the figures in docs/training.md."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_digits

from jaxqn.optax import lbfgs

TRAINING_IMAGES = 1347  # of 1797
SEEDS = range(3)


def logits(weights, images):
    return jnp.tanh(images @ weights[0] + weights[1]) @ weights[2] + weights[3]


def loss(weights, images, labels):
    errors = optax.softmax_cross_entropy_with_integer_labels(logits(weights, images), labels)
    return errors.mean() + 1e-4 * optax.tree.norm(weights, squared=True)


def accuracies(optimizer, batch_size, steps, with_loss):
    """The test accuracy of a 64-32-10 network, for each seed of the weights and batches."""
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    images, labels = jnp.asarray(images[order] / 16), jnp.asarray(labels[order])

    def step(carry, rows):
        weights, state = carry
        batch = {"images": images[rows], "labels": labels[rows]}
        value, grad = jax.value_and_grad(loss)(weights, **batch)
        extra = {"value": value, "grad": grad, "value_fn": loss, **batch} if with_loss else {}
        updates, state = optimizer.update(grad, state, weights, **extra)
        return (optax.apply_updates(weights, updates), state), None

    @jax.jit
    def accuracy(weights, batches):
        (weights, _), _ = jax.lax.scan(step, (weights, optimizer.init(weights)), batches)
        right = logits(weights, images).argmax(axis=1) == labels
        return right[TRAINING_IMAGES:].mean()

    for rng in map(np.random.default_rng, SEEDS):
        first, second = rng.normal(0, 64**-0.5, (64, 32)), rng.normal(0, 32**-0.5, (32, 10))
        batches = [rng.permutation(TRAINING_IMAGES)[:batch_size] for _ in range(steps)]
        yield float(accuracy([first, np.zeros(32), second, np.zeros(10)], np.array(batches)))


RUNS = {
    "full batch": (lbfgs(), TRAINING_IMAGES, 50, True),
    "minibatch, line search": (lbfgs(), 128, 300, True),
    "minibatch, value_fn": (lbfgs(0.1, linesearch=None), 128, 300, True),
    "minibatch, gradients alone": (lbfgs(0.5, linesearch=None), 128, 300, False),
    "minibatch, Adam": (optax.adam(0.01), 128, 300, False),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_accuracy(name):
    with jax.enable_x64(False):
        found = list(accuracies(*RUNS[name]))
    print(f"{name}: {min(found):.1%} to {max(found):.1%}")
    assert min(found) >= 0.95
