"""Tables of results: printed as Markdown, saved as JSON."""

import dataclasses
import json
import os
import platform
from pathlib import Path

import jax

RESULTS = Path(__file__).parent / "results"


@dataclasses.dataclass(frozen=True)
class Ratio:
    """A peer's time over ours. The target is for the newest JAX."""

    workload: str
    against: str
    value: float
    target: float | None = None
    caveat: str = ""


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows that map a heading to a cell, and the headline ratios that follow from them."""

    title: str
    caption: str
    rows: list[dict]
    ratios: list[Ratio] = dataclasses.field(default_factory=list)

    def markdown(self):
        """Return the table as aligned Markdown, without its empty columns."""
        filled = {heading for row in self.rows for heading, cell in row.items() if cell != ""}
        fullest_first = sorted(self.rows, key=len, reverse=True)
        headings = list(dict.fromkeys(h for row in fullest_first for h in row if h in filled))
        grid = [headings, *([str(row.get(h, "")) for h in headings] for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        grid.insert(1, ["-" * width for width in widths])
        lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in grid]
        return "\n".join([f"## {self.title}", "", self.caption, "", *lines, ""])


def duration(seconds):
    """Format a time to three figures in a fitting unit."""
    if seconds is None:
        return ""
    if seconds >= 0.9995:
        return f"{seconds:.3g} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 0.9995e-3 else f"{seconds * 1e6:.3g} µs"


def describe(error):
    """Fit an exception into a cell."""
    first_line = str(error).strip().partition("\n")[0].replace("|", "/")
    return f"raised {type(error).__name__}: {first_line[:100]}"


def summary(ratios):
    """Return the table of headline ratios."""
    rows = [
        {
            "workload": ratio.workload,
            "fastest peer": ratio.against,
            "ratio": f"{ratio.value:.2f}",
            "target": ratio.target or "",
            "note": ratio.caveat,
        }
        for ratio in ratios
    ]
    caption = "The fastest peer's time over jaxqn's. Targets are for the newest JAX."
    return Table("Summary", caption, rows)


def hardware():
    """Describe the machine."""
    cores = f"{os.cpu_count()} {platform.machine()} cores"
    return f"{jax.devices()[0].device_kind} device, {cores}, {platform.system()}"


def read_json(path):
    """Return a saved dictionary, or an empty one if there is none yet."""
    return json.loads(path.read_text()) if path.exists() else {}


def write_json(path, content):
    """Save a dictionary, in one move, so that an interrupted run leaves the old one whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{os.getpid()}.tmp")
    draft.write_text(json.dumps(content, indent=1))
    draft.replace(path)


def save(section, tables, dtype):
    """Replace one section in the results of this JAX version and dtype."""
    path = RESULTS / f"speed-jax{jax.__version__}-{dtype}.json"
    sections = read_json(path).get("sections", {})
    sections[section] = [dataclasses.asdict(table) for table in tables]
    run = {"jax": jax.__version__, "dtype": dtype, "hardware": hardware(), "sections": sections}
    write_json(path, run)
