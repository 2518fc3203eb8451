"""The progress bar, and Ctrl-C."""

import threading
import time

import pytest

import bqr_jax as bqr
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import in_parallel


@pytest.mark.parametrize("progress", [True, False, "auto"])
def test_progress_bar(data, capsys, progress):
    bqr.fit("y ~ x + group", data, quantiles=[0.3, 0.6], seed=0, progress=progress)
    out, err = capsys.readouterr()
    assert (out, "12000/12000" in err) == ("", progress is True)


def test_an_interrupt_stops_the_other_threads(monkeypatch):
    monkeypatch.setattr("bqr_jax.sampling.runtime.cores", lambda: 2)
    progress, started, finished = Progress(1, show=False), threading.Event(), []

    def work(is_interrupted):
        if is_interrupted:
            started.wait()
            raise KeyboardInterrupt
        started.set()
        for _ in range(1000):
            time.sleep(0.01)
            progress.advance(1)
        finished.append(True)

    with pytest.raises(KeyboardInterrupt):
        in_parallel(work, [False, True], progress)
    assert not finished
