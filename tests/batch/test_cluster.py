"""A batch on Dask: lost workers, chunks that kill them, shared covariates and GPUs."""

import os
import pickle
import signal
import threading
from types import SimpleNamespace

import distributed
import pandas as pd
import pytest

import bqr_jax as bqr
from bqr_jax.batch import cluster
from bqr_jax.batch.cluster import Hardware, share_out
from tests.batch.test_many import assert_identical, many, sites

pytestmark = pytest.mark.xdist_group("batches")
LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}


class Assassin(distributed.WorkerPlugin):
    """Kills the first worker that starts on a second chunk, and no other."""

    def __init__(self, mark):
        self.mark, self.started = mark, 0

    def transition(self, key, start, finish, **_):
        self.started += finish == "executing"
        if self.started == 2 and not self.mark.exists():
            self.mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)


@pytest.fixture
def client(tmp_path):
    """Its worker is a thread of this process, and so sees what a test patches."""
    options = {"n_workers": 1, "protocol": "tcp", "local_directory": str(tmp_path)}
    with distributed.Client(processes=False, **options, **LOCAL) as started:
        yield started


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_results(tmp_path):
    data = sites(range(100, 112))
    with (
        distributed.LocalCluster(n_workers=2, local_directory=str(tmp_path), **LOCAL) as workers,
        distributed.Client(workers) as client,
    ):
        client.register_plugin(Assassin(tmp_path / "killed"))
        found = many(data, client=client, memory=0.005, out=tmp_path / "fits")
        reserving = client.run(os.getenv, "XLA_PYTHON_CLIENT_PREALLOCATE")
    assert (tmp_path / "killed").exists()
    assert "false" in reserving.values()
    expected = many(data)
    assert list(found) == list(expected)
    for site in expected:
        assert_identical(found[site], expected[site])


def test_a_chunk_that_kills_its_workers_fails_alone_and_is_tried_on_resuming(
    client, tmp_path, monkeypatch
):
    data, options = sites((100, 120, 110)), {"memory": 1e-6, "out": tmp_path / "fits"}
    # Group 2 is blamed once, as if it had been queued on the same worker.
    blamed, fit_chunk = [1, 1, 2], cluster.fit_chunk

    def dying(job, chunk, device):
        if (key := chunk.members[0].key) in blamed:
            blamed.remove(key)
            raise distributed.KilledWorker("chunk", SimpleNamespace(address="the worker"), 3)
        return fit_chunk(job, chunk, device)

    monkeypatch.setattr(cluster, "fit_chunk", dying)
    with pytest.warns(bqr.FitWarning, match="1 of 3 groups could not .* lack of memory"):
        found = many(data, client=client, **options)
    assert (list(found), list(found.failures)) == ([0, 2], [1])
    pd.testing.assert_frame_equal(many(data, **options).summary(), many(data).summary())


def test_responses_travel_without_their_covariates(client, monkeypatch):
    data, sent, submit = sites((120,)).assign(z=lambda d: d.y + d.x), [], client.submit
    options = {"formula": "~ x + arm", "by": None, "responses": ["y", "z"], "memory": 1e-6}
    monkeypatch.setattr(client, "submit", lambda *x, **y: sent.append(x) or submit(*x, **y))
    found = many(data, client=client, **options)
    assert [b"arm" in pickle.dumps(each) for each in sent] == [False, False]
    assert not any(x.startswith("bqr") for x in client.cluster.scheduler.worker_plugins)
    pd.testing.assert_frame_equal(found.summary(), many(data, **options).summary())


def test_workers_get_a_card_each_and_a_warning_if_there_are_too_few():
    two, pinned = Hardware("a", None, 2), {n: Hardware("b", str(n), 1) for n in (2, 3)}
    assert share_out({0: two, 1: two} | pinned) == {0: 0, 1: 1, 2: 0, 3: 0}
    with pytest.warns(RuntimeWarning, match="3 workers on a share 2 GPUs.*one worker per GPU"):
        assert share_out(dict.fromkeys("xyz", two)) == {"x": 0, "y": 1, "z": 0}


def test_a_batch_follows_a_cluster_that_grows_from_nothing(tmp_path, monkeypatch):
    """Each chunk waits until four are under way, which the first worker alone cannot be given."""
    options = {"n_workers": 0, "protocol": "tcp", "local_directory": str(tmp_path)}
    together, fit_chunk = threading.Barrier(4, timeout=60), cluster.fit_chunk
    with distributed.Client(processes=False, **options, **LOCAL) as client:

        def waiting(job, chunk, device):
            client.cluster.loop.add_callback(client.cluster.scale, 4)
            together.wait()
            return fit_chunk(job, chunk, device)

        monkeypatch.setattr(cluster, "fit_chunk", waiting)
        looked_at, run = [], client.run
        monkeypatch.setattr(client, "run", lambda *x: looked_at.append(run(*x)) or looked_at[-1])
        threading.Timer(0.5, client.cluster.scale, [1]).start()
        assert len(many(sites((100, 110, 120, 90)), client=client, memory=1e-6)) == 4
    assert len(looked_at[0]) == 1
