"""Compiled code outlives the process that compiled it."""

import os
import subprocess
import sys

import pytest


@pytest.mark.slow
def test_the_command_line_keeps_compiled_code_between_runs(tmp_path, data):
    data.to_csv(tmp_path / "data.csv")
    settings = ("JAX_", "BQR_JAX_CACHE")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(settings)}
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    command = [
        sys.executable,
        "-m",
        "bqr_jax",
        "fit",
        tmp_path / "data.csv",
        "y ~ x",
        "--seed",
        "0",
    ]
    first, second = (
        subprocess.run(command, env=kept | home, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    hit = "cache hit for 'jit_run_chunk'"
    assert (hit in first.stderr, hit in second.stderr) == (False, True)
    assert first.stdout == second.stdout
