"""Choosing devices, sharing work among virtual ones, and lowering every sampler for CUDA."""

import os
import re
import subprocess
import sys
from concurrent.futures import Future, wait
from functools import partial

import jax
import numpy as np
import pytest

import bqr_jax as bqr
from bqr_jax.batch import planning
from bqr_jax.batch.job import Job
from bqr_jax.data import splitting
from bqr_jax.data.design import RowOptions
from bqr_jax.models.base import Settings
from bqr_jax.sampling import approximation, chains, devices, lanes, runtime
from bqr_jax.sampling.compilation import shape_of
from bqr_jax.sampling.samplers.composite import CompositeStep
from tests.paths import ROOT

# Each compiled function that a fit calls, with the number of its static arguments.
PROGRAMS = [
    (chains, "run_chunk", 1),
    (lanes, "across", 2),
    (runtime, "_map", 1),
    (approximation, "_score", 1),
    (approximation, "_climb", 1),
]


def record_programs(monkeypatch):
    """From now on, each distinct program with its static arguments bound, and the others."""
    found = {}

    def recording(function, count, *arguments):
        static, rest = arguments[:count], arguments[count:]
        found[function, static, shape_of(rest)] = partial(function, *static), rest
        return function(*arguments)

    for module, name, count in PROGRAMS:
        monkeypatch.setattr(module, name, partial(recording, getattr(module, name), count))
    return found.values()


def assert_lowers_for_cuda(program, arguments):
    with runtime.float64():
        text = jax.export.export(jax.jit(program), platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(send|recv|\w+feed)", text)


def test_on_a_gpu_a_look_up_adds_its_gradient_in_double_precision(monkeypatch):
    def scattered():
        slopes = jax.grad(lambda table: runtime.take(table, np.zeros(9, int)).sum())
        with runtime.float64():
            program = str(jax.make_jaxpr(slopes)(np.ones(3, np.float32)))
        return re.findall(r"(f\d+)\[3\] = scatter-add", program)

    assert scattered() == ["f32"]
    monkeypatch.setattr(devices, "is_cpu", lambda: False)
    assert scattered() == ["f64"]


def test_a_host_callback_is_caught():
    def calls_back(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    assert_lowers_for_cuda(jax.numpy.sin, [np.ones(2)])
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert_lowers_for_cuda(calls_back, [np.ones(2)])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bqr_jax.errors.FitWarning")
def test_the_check_loss_samplers_other_forms_lower_for_cuda(data, monkeypatch):
    """Folded rows in single precision, with the block and Hamiltonian moves."""
    programs, model = record_programs(monkeypatch), bqr.models.Laplace(precision="float32")
    rows = data.sample(3000, replace=True, random_state=0)
    bqr.fit("censored(y, right=6) ~ x", rows, model=model, draws=10, warmup=0, seed=0)
    ((chunk, arguments),) = (x for x in programs if isinstance(x[0].args[0], CompositeStep))
    moves = CompositeStep(chunk.args[0].logdensity, num_blocks=2, is_local=True)
    for program, given in [*programs, (partial(chunk.func, moves), arguments)]:
        assert_lowers_for_cuda(program, given)


@pytest.mark.slow
def test_chains_and_groups_are_shared_among_virtual_devices():
    """The quick form of `validation/placement.py`: a model for each way to run a batch."""
    command = [sys.executable, "-m", "tests.sampling.placement", "laplace", "polya_tree"]
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    run = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    assert (run.returncode, run.stdout.count("is sound: True")) == (0, 2), run.stdout + run.stderr


def test_a_gpu_is_the_default_only_for_work_that_suits_it(monkeypatch):
    by_backend = {"gpu": ["gpu 0", "gpu 1"], "cpu": ["cpu 0"]}
    monkeypatch.setattr(jax, "local_devices", lambda backend: by_backend[backend])
    assert devices.resolve("auto", True) == devices.resolve("gpu") == ("gpu 0", "gpu 1")
    assert devices.resolve("auto") == devices.current() == ("cpu 0",)
    with jax.default_device("cpu"):
        assert devices.resolve("auto", True) == ("cpu 0",)


@pytest.mark.parametrize(
    ("formula", "groups", "rows", "expected"),
    [
        ("y ~ x", 120, 30, True),
        ("y ~ x", 20, 30, False),
        ("y ~ x", 120, 2100, False),
        ("censored(y, left=0) ~ x", 120, 30, False),
    ],
)
def test_only_a_large_compiled_batch_suits_a_gpu(formula, groups, rows, expected, monkeypatch):
    monkeypatch.setattr(planning, "cores", lambda: 2)
    x, y = np.random.default_rng(0).normal(size=(2, groups * rows))
    data = {"x": x, "y": y, "g": np.arange(groups).repeat(rows)}
    _, split = splitting.split(formula, data, "g", None, RowOptions())
    job = Job(bqr.models.Laplace(), np.arange(1, 100) / 100, Settings(4, 10, 0, 0, False))
    assert planning.suits_gpu(job, split.members, planning.Size.of(job, split)) == expected


def test_a_device_without_float64_is_refused(monkeypatch):
    class Tpu:
        platform = "tpu"

    monkeypatch.setattr(jax, "Device", Tpu)
    with pytest.raises(bqr.InputError, match="needs float64, which a tpu device lacks"):
        devices.resolve(Tpu())


def test_no_wait_is_endless(monkeypatch):
    """Windows delivers Ctrl-C only between waits. Here each wait lets one future finish."""
    futures, timeouts = [Future(), Future()], []

    def waiting(given, timeout, event):
        futures[len(timeouts)].set_result(None)
        timeouts.append(timeout)
        return wait(given, 0, event)

    monkeypatch.setattr(runtime, "wait", waiting)
    assert runtime.wait_for(futures) == set(futures)
    assert len(timeouts) == 2 and max(timeouts) < 1


@pytest.mark.parametrize(
    ("device", "message"),
    [("gpu", r"no GPU. Install .bqr-jax\[cuda\]"), ("cuda:0", "Choose from"), (0, "jax.devices")],
)
def test_a_device_that_is_not_there_is_refused(data, device, message):
    if device == "gpu" and jax.default_backend() == "gpu":
        pytest.skip("this machine has a GPU")
    with pytest.raises(bqr.InputError, match=message):
        bqr.fit("y ~ x", data, device=device)
