"""Measure jaxqn's speed beside its peers, print Markdown tables, and redraw the chart."""

import argparse
import time

import jax

from bench import chart, report
from bench.problems import Settings
from bench.sections import BY_NAME, SECTIONS


def parse_arguments():
    """Read the command line."""
    listing = (f"  {name:<12}{run.__doc__.splitlines()[0]}" for name, run in SECTIONS.items())
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        description=__doc__,
        epilog="sections:\n" + "\n".join(listing),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", metavar="section", help="default: nearly all")
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    parser.add_argument(
        "--quick", action="store_true", help="tiny sizes, to check the code; nothing is saved"
    )
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    if "launches" in arguments.sections and len(arguments.sections) > 1:
        parser.error("launches keeps JAX on the CPU, so run it alone")
    return arguments


def main():
    """Run the chosen sections, printing and saving each as it ends."""
    arguments = parse_arguments()
    settings = Settings(arguments.dtype, arguments.quick)
    settings.apply()
    if "launches" in arguments.sections:  # the CUDA plug-in crashes if it looks for a card in vain
        jax.config.update("jax_platforms", "cpu")
    print(f"# jax {jax.__version__}, {settings.dtype}, {report.hardware()}\n", flush=True)
    ratios = []
    for name in arguments.sections or [name for name in SECTIONS if name not in BY_NAME]:
        start = time.perf_counter()
        tables = []
        for table in SECTIONS[name](settings):
            print(table.markdown(), flush=True)
            tables.append(table)
            ratios += table.ratios
        print(f"Section `{name}` took {time.perf_counter() - start:.0f} s.\n", flush=True)
        if not settings.quick:
            report.save(name, tables, settings.dtype)
    if ratios:
        print(report.summary(ratios).markdown())
        if not settings.quick and not arguments.sections:
            chart.redraw()


if __name__ == "__main__":
    main()
