"""Teach `flax.serialization` our classes, without importing Flax for those who never use it."""

import importlib.abc
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

import jax

_MODULE = "flax.serialization"


def register(*classes: type) -> None:
    """Register these pytree classes with Flax, now or whenever it is imported."""
    if _MODULE in sys.modules:
        _register(sys.modules[_MODULE], classes)
    else:
        sys.meta_path.insert(0, _AfterImport(classes))


def _register(serialization: ModuleType, classes: tuple[type, ...]) -> None:
    for cls in classes:
        serialization.register_serialization_state(cls, _by_path, _restore, override=True)


def _by_path(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _restore(target: Any, stored: dict[str, Any]) -> Any:
    names = _by_path(target).keys()
    if names != stored.keys():
        raise ValueError(
            f"The stored {type(target).__name__} has another method, structure or format than "
            f"the target. Only one of them has {', '.join(sorted(names ^ stored.keys()))}."
        )
    return jax.tree.unflatten(jax.tree.structure(target), [stored[name] for name in names])


class _AfterImport(importlib.abc.MetaPathFinder):
    """Lets Python find the module as usual, and registers the classes once it has run."""

    def __init__(self, classes: tuple[type, ...]) -> None:
        self.classes = classes

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        spec: Any = (
            importlib.machinery.PathFinder.find_spec(name, path) if name == _MODULE else None
        )
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                _register(module, self.classes)

            spec.loader.exec_module = execute_and_register
        return spec
