"""Released names and signatures stay."""

import inspect
from pathlib import Path

import jaxqn

FIXTURES = Path(__file__).parents[1] / "fixtures"
MODULES = ["diagnostics", "line_search", "optax", "plot", "scipy", "storage", "updates"]


def interface():
    """A line for every public name, with its parameters and their plain defaults."""

    def describe(name, item):
        if inspect.isfunction(item):
            parameters = [
                p.replace(annotation=p.empty, default=p.default if plain(p.default) else ...)
                for p in inspect.signature(item).parameters.values()
            ]
            yield f"{name}{inspect.Signature(parameters)}"
        elif item is jaxqn.Status:
            yield from (f"{name}.{status.name} = {status.value}" for status in item)
        elif inspect.isclass(item):
            members = {**vars(item), **dict.fromkeys(inspect.get_annotations(item))}
            for member in sorted(m for m in members if not m.startswith("_")):
                yield from describe(f"{name}.{member}", members[member])
        else:
            yield name

    def plain(default):
        return default in (None, (), inspect.Parameter.empty) or isinstance(
            default, int | float | str
        )

    for module in [jaxqn, *(getattr(jaxqn, name) for name in MODULES)]:
        for name in module.__all__:
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))


def test_public_names_and_signatures():
    assert sorted(interface()) == (FIXTURES / "interface.txt").read_text().splitlines()
