"""Where arrays lie on a mesh of devices.

The type of an array shows its mesh, and how it is split over explicit axes. How it is split over
automatic axes is known only outside a trace: inside one, the compiler follows the data.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding, reshard


def may_be_sharded(leaves: Sequence[Any]) -> bool:
    """Whether there is a mesh. The answer is the same inside a trace, and on a single device."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(v).sharding.mesh for v in leaves)]
    return any(mesh.auto_axes or mesh.explicit_axes for mesh in meshes)


def known_sharding(v: Any) -> NamedSharding | None:
    """How v lies on actual devices, if it is on a mesh and is not traced."""
    sharding = None if isinstance(v, jax.core.Tracer) else getattr(v, "sharding", None)
    named = isinstance(sharding, NamedSharding) and isinstance(sharding.mesh, jax.sharding.Mesh)
    return sharding if named else None


def zeros(like: jax.ShapeDtypeStruct) -> Array:
    """An array of this shape, dtype and sharding."""
    dtype: Any = jax.dtypes.canonicalize_dtype(like.dtype, allow_extended_dtype=True)
    sharding = like.sharding
    if isinstance(sharding, NamedSharding) and not known_sharding(like):
        # An abstract mesh has no devices, unless it is that of `jax.set_mesh`.
        is_set = sharding.mesh == jax.sharding.get_abstract_mesh() and sharding.mesh.explicit_axes
        return jnp.zeros(like.shape, dtype, out_sharding=sharding.spec if is_set else None)
    return jnp.zeros(like.shape, dtype, device=sharding)


def typed_like(v: Any, like: Any) -> Array:
    """v, split over explicit axes as `like` is. Leading axes that `like` lacks are kept whole."""
    spec = jax.typeof(like).sharding.spec
    return _resharded(v, jax.P(*(None,) * (jnp.ndim(v) - len(spec)), *spec), like)


def placed_like(v: Array, like: Any) -> Array:
    """v, also split over automatic axes as `like` is."""
    if not jax.typeof(like).sharding.mesh.auto_axes:
        return v
    if sharding := known_sharding(like):
        return jax.device_put(v, sharding)
    return jnp.where(False, like, v)


def whole(v: Any) -> Array:
    """v, no longer split over explicit axes."""
    return _resharded(v, jax.P(*(None,) * jnp.ndim(v)), v)


def on_mesh_of(leaves: Sequence[Any], tree: Any) -> Any:
    """`tree`, with a copy on every device of each array that is not yet on the mesh of `leaves`."""
    sharding = next(filter(None, map(known_sharding, leaves)), None)
    if sharding is None:
        return tree
    everywhere = sharding.update(spec=jax.P())
    return jax.tree.map(
        lambda v: jax.device_put(v, everywhere) if jax.typeof(v).sharding.mesh.empty else v, tree
    )


def _resharded(v: Any, spec: jax.P, home: Any) -> Array:
    """v with this split over the explicit axes of the mesh of `home`, if that has any."""
    own, wanted = jax.typeof(v).sharding, jax.typeof(home).sharding.update(spec=spec)
    if not wanted.mesh.explicit_axes:
        return whole(v) if any(own.spec) else v
    return v if own == wanted else reshard(v, (known_sharding(home) or wanted).update(spec=spec))
