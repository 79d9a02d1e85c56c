"""No two of our pytree classes look alike to JAX, whose caches would confuse them."""

import dataclasses
import inspect
import itertools
import sys

import jax

import jaxqn  # noqa: F401


def blank(cls):
    if issubclass(cls, dict):
        return cls(*[None for _ in dataclasses.fields(cls)])
    node = object.__new__(cls)
    vars(node).update({field.name: None for field in dataclasses.fields(cls)})
    return node


def test_every_registered_class_is_a_structure_of_its_own():
    modules = [module for name, module in sys.modules.items() if name.startswith("jaxqn")]
    classes = {
        cls
        for module in modules
        for cls in vars(module).values()
        if inspect.isclass(cls) and dataclasses.is_dataclass(cls)
    }
    structures = {cls: jax.tree.structure(blank(cls)) for cls in classes}
    nodes = {cls: structure for cls, structure in structures.items() if not structure.num_leaves}
    assert {"Bfgs", "Dfp", "Wolfe", "Exact", "QNState"} <= {cls.__name__ for cls in nodes}
    assert [(a, b) for a, b in itertools.combinations(nodes, 2) if nodes[a] == nodes[b]] == []
    # Newer JAX compares the classes anyway. The older one needs them in the static data.
    static = {cls: structure.node_data()[1] for cls, structure in nodes.items()}
    assert all(type(data) is cls or cls in data for cls, data in static.items())
