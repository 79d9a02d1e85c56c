"""Every example in the README, the manual and the public docstrings runs."""

import inspect
import re
import textwrap
from pathlib import Path

import jax
import matplotlib
import pytest
from matplotlib import pyplot
from problems import needs_nnx, only

import jaxqn

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Such a block needs several devices, which only a fresh process can have.
RUN_ELSEWHERE = "<!-- run by tests/boundary/test_sharding.py -->"
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def examples(text):
    """The Python blocks, padded so that a traceback gives the line in `text`."""
    for block in BLOCK.finditer(text):
        if not text[: block.start()].rstrip().endswith(RUN_ELSEWHERE):
            yield "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])


def docstring(thing):
    """What was written: a dataclass or a named tuple without one makes up its signature."""
    text = inspect.cleandoc(thing.__doc__ or "")
    return "" if inspect.isclass(thing) and text.startswith(f"{thing.__name__}(") else text


def public(name, thing):
    """`thing` and all that it publishes, as pairs of a name and an object."""
    yield name, thing
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from public(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing):
        for member, value in vars(thing).items():
            if member[0] != "_" and (inspect.isfunction(value) or isinstance(value, property)):
                yield f"{name}.{member}", value


PUBLIC = dict(public("jaxqn", jaxqn))
DOCSTRINGS = {name: docstring(thing) for name, thing in PUBLIC.items()}


@pytest.fixture
def default_settings():
    """Turn float64 off, as a user has it, and afterwards undo whatever an example set."""
    matplotlib.use("Agg")
    before = dict(jax.config.values)
    jax.config.update("jax_enable_x64", False)
    yield
    for name, value in before.items():
        if jax.config.values[name] != value:
            jax.config.update(name, value)
    pyplot.close("all")


def run(text, source):
    namespace = {"__name__": "__main__"}
    for code in examples(text):
        exec(compile(code, source, "exec"), namespace)


TEXTS = {page.name: page.read_text(encoding="utf-8") for page in PAGES}


def test_every_block_is_one_that_runs():
    for name, text in TEXTS.items():
        assert len(BLOCK.findall(text)) == text.count("```py"), name


@pytest.mark.parametrize(
    "name", only([name for name, text in TEXTS.items() if any(examples(text))], "README.md")
)
def test_page_runs(name, default_settings, request):
    if "import nnx" in TEXTS[name]:
        request.applymarker(needs_nnx())
    run(TEXTS[name], name)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, text in DOCSTRINGS.items() if "```py" in text])
def test_docstring_runs(name, default_settings):
    assert list(examples(DOCSTRINGS[name]))
    run(DOCSTRINGS[name], f"<docstring of {name}>")


def test_every_public_name_has_a_docstring():
    assert [name for name, text in DOCSTRINGS.items() if not text] == []


def test_the_reference_has_every_public_module():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M)
    assert set(listed) == {name for name, thing in PUBLIC.items() if inspect.ismodule(thing)}


def test_only_marked_blocks_are_skipped():
    text = f"```python\na\n```\n{RUN_ELSEWHERE}\n```python\nb\n```\n  ```python\n  c\n  ```\n"
    assert [code.strip() for code in examples(text)] == ["a", "c"]
