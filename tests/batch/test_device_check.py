"""The command that a GPU's owner runs passes a sound device, and fails a broken one."""

import numpy as np
import pytest

from bqr_jax.batch import device_check
from bqr_jax.cli import main

pytestmark = pytest.mark.xdist_group("batches")


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(device_check, "CASES", [device_check.Case("laplace", "y ~ x + z", 3, 100)])


def test_the_cpu_agrees_with_itself(capsys):
    assert main(["check-device", "--device", "cpu"]) == 0
    row = capsys.readouterr().out.splitlines()[1].split()
    assert row[:3] + row[-2:] == ["laplace", "3", "100", "yes", "yes"]


@pytest.mark.parametrize("stretch", [1.3, np.nan])
def test_a_device_with_other_posteriors_fails(stretch, monkeypatch, capsys):
    distances = device_check.distances

    def broken(expected, found):
        centre = found.mean(axis=(0, 1))
        return distances(expected, centre + stretch * (found - centre))

    monkeypatch.setattr(device_check, "distances", broken)
    with pytest.raises(SystemExit, match="1"):
        main(["check-device", "--device", "cpu"])
    assert "laplace differed from the CPU" in capsys.readouterr().err
