"""Draw the saved ratios against the fastest peer as an SVG."""

import argparse
import itertools
import math
import re
from html import escape
from pathlib import Path

from bench import report

CHART = Path(__file__).parent.parent / "docs" / "speed.svg"
WIDTH, LEFT, RIGHT, TOP, ROW = 880, 350, 790, 78, 22
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")


def load():
    """Return ``{label: {workload: ratio}}`` for each saved run, newest JAX and float64 first."""

    def age(run):
        return [int(part) for part in re.findall(r"\d+", run["jax"])], run["dtype"]

    runs = map(report.read_json, report.RESULTS.glob("speed-*.json"))
    series = {}
    for run in sorted(runs, key=age, reverse=True):
        tables = itertools.chain.from_iterable(run["sections"].values())
        if ratios := {ratio["workload"]: ratio for table in tables for ratio in table["ratios"]}:
            series[f"jax {run['jax']}, {run['dtype']}"] = ratios
    return series


def _text(x, y, content, anchor="start"):
    return f'<text x="{x:.0f}" y="{y + 4}" text-anchor="{anchor}">{escape(content)}</text>'


def _dot(x, y, colour, hollow=False):
    fill = "#fff" if hollow else colour
    return f'<circle cx="{x:.0f}" cy="{y}" r="4" fill="{fill}" stroke="{colour}"/>'


def draw(series):
    """Return the SVG: a row for each workload, a dot for each run, on a logarithmic axis."""
    workloads = list(dict.fromkeys(itertools.chain.from_iterable(series.values())))
    values = [ratio["value"] for ratios in series.values() for ratio in ratios.values()]
    low, high = min(0.5, min(values) / 1.2), max(10, max(values) * 1.2)
    bottom = TOP + ROW * len(workloads)

    def position(value):
        return LEFT + (RIGHT - LEFT) * math.log(value / low) / math.log(high / low)

    parts = [_text(WIDTH / 2, 18, "Fastest peer's time over jaxqn's (higher is better)", "middle")]
    for tick in (digit * 10.0**power for power in range(-3, 6) for digit in (1, 3)):
        if low <= tick <= high:
            x, colour = position(tick), "#222" if tick == 1 else "#ddd"
            parts.append(f'<path d="M{x:.0f} {TOP - ROW // 2}V{bottom}" stroke="{colour}"/>')
            parts.append(_text(x, bottom + 12, f"{tick:g}\u00d7", "middle"))
    for row, workload in enumerate(workloads):
        y = TOP + ROW * row
        parts.append(_text(LEFT - 10, y, workload, "end"))
        parts.append(f'<path d="M{LEFT} {y}H{RIGHT}" stroke="#eee"/>')
    # The first run is drawn last, to lie on top, and has its figures written out.
    for index, (label, ratios) in reversed(list(enumerate(series.items()))):
        colour, x = COLOURS[index % len(COLOURS)], 110 + 170 * index
        parts += [_dot(x, 44, colour), _text(x + 10, 44, label)]
        for workload, ratio in ratios.items():
            y = TOP + ROW * workloads.index(workload)
            parts.append(_dot(position(ratio["value"]), y, colour, bool(ratio["caveat"])))
            if index == 0:
                figure = _text(RIGHT + 60, y, f"{ratio['value']:.1f}\u00d7", "end")
                parts.append(f'<g fill="{colour}">{figure}</g>')
    if any(ratio["caveat"] for ratios in series.values() for ratio in ratios.values()):
        parts.append(_text(LEFT, bottom + 34, "Hollow: one side missed the accuracy goal."))
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {bottom + 48}" '
        'font-family="sans-serif" font-size="12" fill="#222">\n'
        '<rect width="100%" height="100%" fill="#fff"/>\n' + "\n".join(parts) + "\n</svg>\n"
    )


def redraw(path=CHART):
    """Write the chart of all saved results."""
    series = load()
    if not series:
        raise SystemExit("There are no saved ratios to draw. Run `python -m bench` first.")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(draw(series), encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.chart", description=__doc__)
    parser.add_argument("--output", type=Path, default=CHART)
    redraw(parser.parse_args().output)
