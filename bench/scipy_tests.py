"""Run the installed SciPy's own tests of `minimize` and `curve_fit` through `jaxqn.scipy`.

SciPy's function is replaced by a switch. A first run, on SciPy itself, finds the tests that
make such a call. A second runs them with those calls sent to jaxqn.
"""

import argparse
import inspect
import multiprocessing
import os
import tempfile
from pathlib import Path

import jax
import pytest
import scipy.optimize

import jaxqn.scipy

FILES = {
    "minimize": [
        "test_optimize.py",
        "test_lbfgsb_hessinv.py",
        "test_lbfgsb_setulb.py",
        "test_minimize_constrained.py",
        "test__basinhopping.py",
    ],
    "slsqp": ["test_slsqp.py"],
    "curve_fit": ["test_minpack.py::TestCurveFit"],
}
METHODS = ("bfgs", "l-bfgs-b")


class Switch:
    """Stands for a function of SciPy's, and as a pytest plugin notes how its callers end."""

    def __init__(self, name):
        self.name, self.reached = name, False
        self.function = "curve_fit" if name == "curve_fit" else "minimize"
        self.scipys = self.target = getattr(scipy.optimize, self.function)
        self.__signature__ = inspect.signature(self.scipys)
        self.errors = {}  # by test; None for one that passed

    def __call__(self, *args, **kwargs):
        call = self.__signature__.bind(*args, **kwargs).arguments
        method = call.get("method")
        ours = not call.get("constraints") if method is None else str(method).lower() in METHODS
        if self.name != "minimize":
            ours = self.name == "curve_fit" or str(method).lower() == "slsqp"
        self.reached |= ours
        return (self.target if ours else self.scipys)(*args, **kwargs)

    def pytest_collection_modifyitems(self, items):
        if self.target is not self.scipys:
            items[:] = [item for item in items if name_of(item) in self.errors]

    def pytest_runtest_logstart(self):
        self.reached = False

    def pytest_runtest_makereport(self, item, call):
        if self.reached and (call.when == "call" or call.excinfo):
            self.errors[name_of(item)] = call.excinfo and " ".join(call.excinfo.exconly().split())


def name_of(item):
    return item.nodeid.split("::", 1)[1]


def run(switch, expression):
    """Run the tests, and give the number that reached the switch and passed."""
    folder = Path(scipy.optimize.__file__).parent / "tests"
    with tempfile.TemporaryDirectory() as root:
        # An empty configuration keeps this project's own settings out.
        options = ["-c", os.devnull, "--rootdir", root, "-p", "no:cacheprovider", "-k", expression]
        quiet = ["-qq", "--tb=no", "-rN", "--disable-warnings"]
        files = [str(folder / name) for name in FILES[switch.name]]
        code = pytest.main([*options, *quiet, *files], [switch])
    if code not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        raise SystemExit(f"pytest could not run SciPy's tests: {code!r}.")
    return sum(error is None for error in switch.errors.values())


def score(name, expression):
    """Print the tests of one function that fail, and the counts."""
    switch = Switch(name)
    for module in (scipy.optimize, scipy.optimize._minpack_py):
        setattr(module, switch.function, switch)
    theirs = run(switch, expression)
    switch.target = getattr(jaxqn.scipy, switch.function)
    switch.errors = dict.fromkeys(switch.errors, "It failed before it reached jaxqn.")
    ours = run(switch, expression)
    setattr(scipy.optimize, switch.function, switch.scipys)

    for test, error in switch.errors.items():
        if error:
            print(f"{test}\n    {error:.200}")
    print(
        f"SciPy {scipy.__version__}, JAX {jax.__version__}: of {len(switch.errors)} tests that "
        f"reach {name}, {ours} pass with jaxqn and {theirs} with SciPy."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--functions", nargs="+", choices=list(FILES), default=list(FILES))
    parser.add_argument("-k", default="", help="run only the tests that match, as in pytest")
    arguments = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    # Nearly all the time goes to compiling.
    jax.config.update("jax_disable_most_optimizations", True)
    # Otherwise each worker of each pool in the tests would import these again.
    multiprocessing.set_forkserver_preload(["jaxqn", "pytest"])
    for name in arguments.functions:
        score(name, arguments.k)


if __name__ == "__main__":
    main()
