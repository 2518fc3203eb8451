"""The driver's decisions, on samplers whose mixing is known."""

import itertools
import math
import time
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

import bqr_jax as bqr
from bqr_jax.cli import main
from bqr_jax.sampling import chains as chains_module
from bqr_jax.sampling import driver
from bqr_jax.sampling.chains import CHUNK, Chains
from bqr_jax.sampling.convergence import convergence
from bqr_jax.sampling.driver import Sampler, Thinning
from bqr_jax.sampling.progress import Progress


class Autoregression(Sampler):
    """Exact draws of a normal series. `shape` changes them, and `memories` are its kernels."""

    def __init__(self, *memories, shape=lambda draws, rng, thinning: draws, most=64):
        self.memories, self.shape, self.thinning = list(memories), shape, Thinning(most=most)
        self.windows_run, self.adapted = [], []

    def advance(self, chains, draws, thinning, window):
        self.windows_run.append(window)
        memory, noise = self.memories[0] ** thinning, chains.rng.normal(size=(4, 500 + draws, 1))
        series = signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], noise, axis=1)
        return self.shape(series[:, 500:], chains.rng, thinning)

    def watched(self, trace):
        return trace

    def adapt(self, trace, window, effective_size):
        self.adapted.append(window)

    def escalate(self, autocorrelation_time):
        return len(self.memories) > 1 and autocorrelation_time > 5 and bool(self.memories.pop(0))


def run(sampler, warmup=300):
    chains = Chains(4, np.random.default_rng(0), Progress(0, show=False), warmup, 1000)
    trace, stats = driver.sample(sampler, chains)
    return convergence(trace.reshape(4, 1000)), stats["thinning"].mean()


def test_draws_that_mix_are_kept_as_they_are_and_only_warm_up_adapts():
    _, thinning = run(sampler := Autoregression(0.1))
    assert thinning == 1
    assert sampler.windows_run == [*sampler.adapted, None] == [(0, 3), (1, 3), (2, 3), None]


@pytest.mark.parametrize("warmup", [0, 300])
def test_a_slow_sampler_is_run_until_it_has_converged(warmup):
    (bulk, tail, r_hat), thinning = run(Autoregression(0.97), warmup)
    assert min(bulk, tail) > 400
    assert r_hat < 1.01
    # The autocorrelation time is 66 steps, so 8 would just do, and 32 is twice too many.
    assert 6 < thinning < 32


def test_a_run_is_extended_for_its_tails_alone():
    def sticky(draws, rng, thinning):
        """Each chain spends its time below the 5% point in a few long visits."""
        length = max(1, 14 // thinning)
        for chain, start in itertools.product(draws, range(0, 1000, 20 * length)):
            start += rng.integers(19 * length)
            chain[start : start + length] = -3 - rng.uniform(size=chain[start:][:length].shape)
        return draws

    antithetic = Autoregression(-0.5, shape=sticky, most=1)
    (bulk, tail, r_hat), _ = run(antithetic, warmup=0)
    assert tail < 400
    assert (bulk > 4000 / 4.5, r_hat < 1.008) == (True, True)
    assert run(Autoregression(-0.5, shape=sticky), warmup=0)[1] > 1


@pytest.mark.parametrize(("gap", "ends_at"), [(0.25, 64), (1, 8)])
def test_a_run_ends_at_the_most_thinning_or_sooner_if_it_is_hopeless(gap, ends_at):
    means = gap * np.array([-1, 0, 0, 1])[:, None, None]
    (_, _, r_hat), thinning = run(Autoregression(0.1, shape=lambda draws, *_: draws + means), 0)
    assert r_hat > 1.01
    assert thinning == pytest.approx(ends_at, rel=0.4)


def test_an_extended_run_keeps_evenly_spaced_draws_and_counts_the_steps_between_them():
    class Counter(Sampler):
        """Its trace is the number of each step. It has mixed once it has taken 5,000."""

        steps = 0

        def advance(self, chains, draws, thinning, window):
            numbers = self.steps + thinning * np.arange(1, draws + 1)
            self.steps = numbers[-1]
            return np.tile(numbers[:, None], (4, 1, 1))

        def watched(self, trace):
            noise = np.random.default_rng(0).normal(size=trace.shape)
            return noise + (self.steps < 5000) * 0.14 * np.array([-1, 0, 0, 1])[:, None, None]

    chains = Chains(4, np.random.default_rng(0), Progress(0, show=False), 0, 1000)
    trace, stats = driver.sample(Counter(), chains)
    kept, gaps = trace[:1000, 0], stats["thinning"][:1000]
    assert 5000 <= kept[-1] < 8000
    assert gaps.max() <= 2 * gaps.min()
    np.testing.assert_array_equal(np.diff(kept), gaps[1:])


def test_a_costlier_kernel_comes_before_thinning():
    sampler = Autoregression(0.97, 0.1)
    assert run(sampler)[1] == 1
    assert sampler.memories == [0.1]


@pytest.mark.parametrize(("seconds", "is_escalated"), [(1e6, True), (3000, False)])
def test_a_finished_run_is_not_given_up_for_one_that_there_is_no_time_for(
    clock, seconds, is_escalated
):
    class Stuck(Autoregression):
        """It mixes in warm-up, and then not. Each step takes a second."""

        def advance(self, chains, draws, thinning, window):
            clock.extend([1] * draws * thinning)
            sampler = Autoregression(0.1) if window else super()
            return sampler.advance(chains, draws, thinning, window)

    sampler, bar = Stuck(0.97, 0.1, most=1), Progress(0, show=False)
    driver.sample(sampler, Chains(4, np.random.default_rng(0), bar, 300, 1000, seconds))
    assert (sampler.memories == [0.1]) == is_escalated


@pytest.mark.parametrize("warmup", [0, 1, 49, 50, 74, 100, 130, 300, 1001])
def test_windows_add_up_to_the_warm_up_and_end_with_chunks(warmup):
    lengths = driver.window_lengths(warmup, (1 / 6, 1 / 6, 1 / 2, 1 / 6))
    assert sum(lengths) == warmup
    assert all(length > 0 for length in lengths)
    assert all(length % CHUNK == 0 for length in lengths[:-1])


@pytest.fixture
def clock(monkeypatch):
    """Time moves on by one second with each chunk of any chains, and at no other moment."""
    ticks, run_chunk = [], chains_module.run_chunk
    monkeypatch.setattr(chains_module, "run_chunk", lambda *x: (ticks.append(1), run_chunk(*x))[1])
    fake = SimpleNamespace(monotonic=lambda: float(len(ticks)), perf_counter=time.perf_counter)
    for module in (chains_module, driver):
        monkeypatch.setattr(module, "time", fake)
    monkeypatch.setattr(bqr.fitting, "monotonic", fake.monotonic)
    return ticks


@pytest.fixture(autouse=True)
def imported():
    return bqr.fit


def test_a_time_limit_returns_the_draws_so_far(data, clock):
    """Ten chunks warm up, and so fourteen of the limit are left for the draws."""
    whole = bqr.fit("y ~ x + group", data, draws=2000, seed=0)["working_posterior"]["beta"]
    clock.clear()
    cut = bqr.fit("y ~ x + group", data, draws=2000, seed=0, max_seconds=24)["working_posterior"][
        "beta"
    ]
    assert (len(clock), cut.sizes["draw"]) == (24, 14 * CHUNK)
    np.testing.assert_array_equal(cut, whole[:, : 14 * CHUNK])


def test_with_little_time_left_the_draws_are_thinned_less(clock):
    class Timed(Autoregression):
        def advance(self, chains, draws, thinning, window):
            clock.extend([1] * draws * thinning)
            return super().advance(chains, draws, thinning, window)

    def thinning(seconds):
        clock.clear()
        chains = Chains(4, np.random.default_rng(0), Progress(0, show=False), 300, 1000, seconds)
        return driver.warm_up(Timed(0.97), chains)

    assert 1 < thinning(1300) < thinning(math.inf)


def test_a_limit_that_is_not_reached_changes_nothing(data, laplace):
    idata = bqr.fit("y ~ x + group", data, quantiles=[0.25, 0.5, 0.75], seed=0, max_seconds=1e6)
    assert idata["posterior"].identical(laplace["posterior"])


def test_a_limit_within_warm_up_still_gives_every_quantile_draws_and_says_so(data, clock):
    with pytest.warns(bqr.FitWarning, match="raise `max_seconds`"):
        idata = bqr.fit("y ~ x + group", data, quantiles=[0.25, 0.5, 0.75], seed=0, max_seconds=2)
    assert idata["posterior"].sizes["draw"] == idata["sample_stats"].sizes["draw"] == CHUNK
    assert np.isfinite(bqr.summary(idata)).all(axis=None)
    # Each quantile may have a chunk under way at the limit, and then needs one to keep.
    assert len(clock) <= 2 + 2 * 3


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [1e-9, 9])
@pytest.mark.parametrize("model", ["laplace_mixture", "polya_tree", "joint", "density"])
def test_every_sampler_stops_with_chains_of_one_length(data, clock, model, seconds):
    with pytest.warns(bqr.FitWarning):
        idata = bqr.fit("y ~ x", data[:60], model=model, chains=2, seed=0, max_seconds=seconds)
    assert CHUNK <= idata["posterior"].sizes["draw"] < 1000
    assert len(clock) <= seconds + 3 * 2
    assert "raise `max_seconds`" in idata["posterior"].attrs["warnings"]


@pytest.mark.parametrize("seconds", [0, -1, math.nan, "soon"])
def test_a_bad_limit_is_refused(data, seconds):
    with pytest.raises(bqr.InputError, match="`max_seconds` must be a positive number"):
        bqr.fit("y ~ x", data, max_seconds=seconds)


def test_the_command_line_takes_a_limit_for_one_fit(data, tmp_path, capsys):
    data.to_csv(path := tmp_path / "data.csv")
    command = ["fit", str(path), "y ~ x + group", "--seed", "0", "--max-seconds", "1e-9"]
    assert main(command) == 0
    assert "raise `max_seconds`" in capsys.readouterr().err
    assert main([*command, "--by", "group"]) == 2
    assert "limits one fit" in capsys.readouterr().err
