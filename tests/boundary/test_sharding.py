"""Several devices and several processes, each of which needs a fresh interpreter."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from problems import only

import jaxqn

ROOT = Path(__file__).parents[2]
CORES, HOSTS = re.findall(
    r"<!-- run by tests/boundary/test_sharding.py -->\n```python\n(.*?)```",
    (ROOT / "docs/batches.md").read_text(),
    re.DOTALL,
)


def python(*arguments):
    return subprocess.Popen(
        [sys.executable, *arguments],
        cwd=ROOT,
        env=os.environ | {"JAX_PLATFORMS": "cpu"},  # only a CPU can pose as several devices
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def output(process):
    try:
        printed, _ = process.communicate(timeout=1200)
    finally:
        process.kill()
    assert process.returncode == 0, printed
    return printed


@pytest.mark.parametrize("selection", only(["not slow", "slow"], "not slow"))
def test_several_devices(selection):
    checks = "tests/boundary/sharded_checks.py"
    assert " passed" in output(python("-m", "pytest", "-q", "-m", selection, checks))


@pytest.mark.slow
def test_the_documented_way_to_use_every_core():
    output(python("-c", CORES))


@pytest.mark.slow
def test_two_processes_get_the_single_process_answer():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [python("-c", HOSTS, address, "2", rank) for rank in "01"]
    a = np.linspace(-2, 2, 4096)
    alone = jaxqn.lbfgs(lambda x: jnp.sum((x - a) ** 2 + x**4), 0 * a)
    try:
        for process in processes:
            minimum = re.search(r"minimum (\S+) True", output(process))
            assert float(minimum[1]) == pytest.approx(float(alone.fun), rel=1e-5)
    finally:
        for process in processes:
            process.kill()
