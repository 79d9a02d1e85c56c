"""Large problems, as their users would write them. All randomness is seeded."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

POINTS = 50  # on each curve


def curves(count):
    """Peaks with their own height, centre and level, and a shared width and shape.

    Returns the residual, the start and the data.
    """
    rng, t = np.random.default_rng(0), jnp.linspace(-5, 5, POINTS)

    def model(p):
        u = ((t - p["centre"][:, None]) / p["width"]) ** 2
        peak = p["shape"] / (1 + u) + (1 - p["shape"]) * jnp.exp(-u)
        return p["height"][:, None] * peak + p["level"][:, None]

    truth = {"height": rng.uniform(2, 10, count), "centre": rng.uniform(-1, 1, count)}
    truth |= {"level": rng.uniform(0, 2, count), "width": 1.3, "shape": 0.4}
    y = model(jax.tree.map(jnp.asarray, truth)) + 0.1 * rng.standard_normal((count, POINTS))
    start = {"height": jnp.full(count, 5.0), "centre": jnp.zeros(count), "level": jnp.ones(count)}
    return lambda p, y: model(p) - y, start | {"width": 1.0, "shape": 0.5}, y


def sparsity_of_curves(count):
    """Which unknowns each point depends on, in the order of the sorted keys."""
    own = scipy.sparse.kron(scipy.sparse.eye(count), np.ones((POINTS, 1)))
    return scipy.sparse.hstack([own, own, own, np.ones((count * POINTS, 2))])


def bundle(cameras, points):
    """Cameras on an arc that each see every point of a cloud. Returns what `curves` does."""
    rng = np.random.default_rng(0)

    def project(p):
        def view(turn, shift):
            v = jnp.cross(turn, p["points"])  # Cayley's rotation
            seen = p["points"] + 2 * (v + jnp.cross(turn, v)) / (1 + turn @ turn) + shift
            return 500 * seen[:, :2] / seen[:, 2:]

        return jax.vmap(view)(p["turns"], p["shifts"])

    turns = np.outer(np.linspace(-0.4, 0.4, cameras), [0, 1, 0]) + rng.normal(0, 0.03, (cameras, 3))
    truth = {"turns": turns, "shifts": rng.normal([0, 0, 6], 0.3, (cameras, 3))}
    truth["points"] = rng.uniform(-1, 1, (points, 3))
    pixels = project(jax.tree.map(jnp.asarray, truth)) + rng.normal(0, 0.5, (cameras, points, 2))
    start = {key: jnp.asarray(v + rng.normal(0, 0.05, v.shape)) for key, v in truth.items()}
    return lambda p, pixels: project(p) - pixels, start, pixels


def sparsity_of_bundle(cameras, points):
    """Which unknowns each pixel depends on, in the order of the sorted keys."""
    of_point = scipy.sparse.kron(scipy.sparse.eye(points), np.ones((2, 3)))
    of_camera = scipy.sparse.kron(scipy.sparse.eye(cameras), np.ones((2 * points, 3)))
    return scipy.sparse.hstack([scipy.sparse.vstack([of_point] * cameras), of_camera, of_camera])


def convection(u, speed=20.0):
    """Reaction, diffusion and convection on the unit square, with u = 0 on its edge."""
    h, p = 1 / (len(u) + 1), jnp.pad(u, 1)
    diffusion = (p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2] - 4 * u) / h**2
    return diffusion - speed * (p[2:, 1:-1] - p[:-2, 1:-1]) / (2 * h) + 5 * jnp.exp(u)


def membrane(u, load=20.0):
    """The energy of a loaded membrane that stiffens as it stretches, fixed at its edge."""
    h, p = 1 / (len(u) + 1), jnp.pad(u, 1)
    slopes = (jnp.diff(p, axis=0)[:, :-1] ** 2 + jnp.diff(p, axis=1)[:-1] ** 2) / h**2
    return h**2 * (jnp.sum(slopes / 2 + slopes**2 / 100) + jnp.sum(u**4 - load * u))


def inverse_laplacian(v):
    """On a square grid with a fixed edge, by sine transforms."""
    angles = jnp.pi * jnp.arange(1, len(v) + 1) / (len(v) + 1)
    sines, along = jnp.sin(jnp.outer(angles, jnp.arange(1, len(v) + 1))), 1 - jnp.cos(angles)
    return sines @ (sines @ v @ sines / (along[:, None] + along)) @ sines


def scattering(n, albedo=0.999):
    """Chandrasekhar's H-equation. Returns F(H, kernel) and the kernel."""
    mu = (np.arange(n) + 0.5) / n
    kernel = albedo / (2 * n) * mu[:, None] / (mu[:, None] + mu)
    return lambda H, kernel: 1 / (1 - kernel @ H), jnp.asarray(kernel)


def equilibrium(batch, width):
    """A layer tanh(zW + u) whose W has a spectral radius of about 0.9. Returns F, W and u."""
    rng = np.random.default_rng(0)
    W, u = rng.normal(0, 0.9 / width**0.5, (width, width)), rng.normal(0, 0.5, (batch, width))
    return lambda z, W, u: jnp.tanh(z @ W + u), jnp.asarray(W), jnp.asarray(u)
