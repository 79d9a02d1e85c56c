"""Several devices, which need a fresh interpreter."""

import subprocess
import sys
from pathlib import Path

import pytest
from problems import only


@pytest.mark.parametrize("selection", only(["not slow", "slow"], "not slow"))
def test_on_a_mesh(selection, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")  # only a CPU can pose as several devices
    command = [sys.executable, "-m", "pytest", "-q", "-m", selection, "tests/optax/mesh_checks.py"]
    command += ["-o", "pythonpath=. tests/storage"]
    run = subprocess.run(
        command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=900
    )
    assert run.returncode == 0 and " passed" in run.stdout, run.stdout + run.stderr
