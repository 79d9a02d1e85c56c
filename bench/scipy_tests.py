"""Run the installed SciPy's own tests of BFGS and L-BFGS-B through `jaxqn.scipy.minimize`.

`scipy.optimize.minimize` is replaced by a switch, which sends those two methods to jaxqn and the
others to SciPy. A test counts if it makes at least one call that goes to jaxqn.
"""

import argparse
import inspect
import os
import tempfile
from pathlib import Path

import jax
import pytest
import scipy.optimize

import jaxqn.scipy

FILES = ["test_optimize.py", "test_lbfgsb_hessinv.py", "test_lbfgsb_setulb.py"]
METHODS = ("bfgs", "l-bfgs-b")


class Switch:
    """A pytest plugin that installs the switch, and notes how each test that reached it ended."""

    def __init__(self):
        self.reached = False
        self.outcomes = {}

    def pytest_configure(self):
        theirs = scipy.optimize.minimize
        signature = inspect.signature(theirs)

        def minimize(*args, **kwargs):
            call = signature.bind(*args, **kwargs).arguments
            method = call.get("method")
            ours = not call.get("constraints") if method is None else str(method).lower() in METHODS
            self.reached |= ours
            return (jaxqn.scipy.minimize if ours else theirs)(*args, **kwargs)

        minimize.__signature__ = signature
        scipy.optimize.minimize = minimize

    def pytest_runtest_logstart(self):
        self.reached = False

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, item, call):
        report = yield
        if self.reached and (call.when == "call" or report.failed):
            error = call.excinfo and " ".join(call.excinfo.exconly().split())
            self.outcomes[item.nodeid.split("::", 1)[1]] = None if report.passed else error
        return report


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-k", default="", help="run only the tests that match, as in pytest")
    chosen = parser.parse_args().k

    jax.config.update("jax_enable_x64", True)
    folder, switch = Path(scipy.optimize.__file__).parent / "tests", Switch()
    with tempfile.TemporaryDirectory() as root:
        # An empty configuration keeps this project's own settings out.
        options = ["-c", os.devnull, "--rootdir", root, "-p", "no:cacheprovider", "-k", chosen]
        quiet = ["-qq", "--tb=no", "-rN", "--disable-warnings"]
        code = pytest.main([*options, *quiet, *(str(folder / name) for name in FILES)], [switch])
    if code not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        raise SystemExit(f"pytest could not run SciPy's tests: {code!r}.")

    failures = {name: error for name, error in switch.outcomes.items() if error}
    for name, error in failures.items():
        print(f"{name}\n    {error:.160}")
    reached = len(switch.outcomes)
    print(
        f"SciPy {scipy.__version__}, JAX {jax.__version__}: {reached} tests reach "
        f"jaxqn.scipy.minimize, and {reached - len(failures)} pass."
    )


if __name__ == "__main__":
    main()
