"""`python -m validation.distributional_checks` runs these checks for longer, and on every case."""

import jax
import numpy as np
import pytest
from scipy import stats

from bqr_jax.models.distributional import blocks, errors, sampler
from bqr_jax.sampling.runtime import float64, pad
from tests.models.cases import FAILURE
from tests.models.distributional import checks, oracle

CURVES, SLOPES, HEAP = checks.CASES.values()


@pytest.mark.parametrize("size", [0.1, 1.5])
def test_the_errors_are_those_of_the_oracle(size):
    """The oracle's grid, in steps of 0.001, interpolates to about 1e-5."""
    rng, levels = (
        np.random.default_rng(0),
        np.array([1e-9, 0.001, *np.linspace(0.02, 0.98, 49), 0.9999]),
    )
    shape, skew = np.r_[0.3, size * rng.normal(size=9)], rng.normal(size=len(levels))
    plain = oracle.Errors(shape, skew)

    def ours(shape):
        own = errors.Errors.of(shape)
        values = errors.quantiles(own.angles(levels), skew, own.tail)
        between = own.log_interval_prob(values, values + 1, skew)
        return values, own.cdf(values, skew), own.log_prob(values, skew), between

    with float64():
        values, below, logs, between = jax.device_get(jax.jit(ours)(shape))
    np.testing.assert_allclose(values, plain.at(stats.t.ppf(levels, 8)), rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(below, levels, rtol=1e-9)
    np.testing.assert_allclose(logs, plain.logpdf(values), atol=1e-4)
    np.testing.assert_allclose(between, np.log(plain.between(values, values + 1)), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", checks.CASES)
def test_the_log_density_and_its_jacobian_are_those_of_the_oracle(name):
    assert checks.density_error(checks.CASES[name]) < 1e-4


@pytest.mark.slow
def test_the_gradient_is_right_and_padding_changes_nothing():
    target, frame = checks.target(HEAP), checks.coordinates(HEAP)
    wider = [
        jax.tree.map(lambda x: pad(x, 0, 128) if x.ndim else x, each)
        for each in (target.parts, target.observed)
    ]
    padded = target._replace(parts=wider[0], observed=wider[1])
    position, direction = np.random.default_rng(0).normal(size=(2, len(frame.mean)))
    with float64():
        both = jax.jit(jax.value_and_grad(sampler.logdensity))
        tuning = sampler.Tuning.of(target, frame)
        (value, gradient), step = both(position, tuning), 1e-6 * direction
        change = both(position + step, tuning)[0] - both(position - step, tuning)[0]
        assert float(change) == pytest.approx(float(2 * gradient @ step), rel=1e-5)
        assert abs(both(position, sampler.Tuning.of(padded, frame))[0] - value) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("case", [HEAP, SLOPES])
def test_rows_in_blocks_give_the_same_density_and_gradient(case, monkeypatch):
    target, frame = checks.target(case), checks.coordinates(case)
    position, whole = (
        np.random.default_rng(0).normal(size=len(frame.mean)),
        sampler.Tuning.of(target, frame),
    )
    monkeypatch.setattr(blocks, "_LENGTH", 4)
    monkeypatch.setattr(blocks, "_MOST_UNCUT", 4)
    with float64():
        both, cut = (
            jax.jit(jax.value_and_grad(sampler.logdensity)),
            sampler.Tuning.of(target, frame),
        )
        assert len(cut.double.observed.weights) > 1
        np.testing.assert_allclose(
            *(np.append(*both(position, x)) for x in (cut, whole)), 1e-9, 1e-9
        )


@pytest.mark.slow
def test_paths_keep_the_joint_distribution_unless_the_jacobian_is_dropped():
    distance, correlation = checks.joint_distance(SLOPES, 1500, 5)
    assert distance < FAILURE
    assert correlation < 0.9
    assert checks.joint_distance(SLOPES, 500, 5, is_broken=True)[0] > FAILURE


@pytest.mark.slow
def test_the_prior_and_posterior_agree_with_the_oracles():
    assert checks.prior_distance(SLOPES, 1000) < FAILURE
    size, distance = checks.importance_distance(CURVES, 6000, 500)
    assert size > 200
    assert distance < FAILURE


@pytest.mark.slow
def test_units_row_order_and_weights_do_not_matter():
    assert max(checks.invariance_distances(HEAP, 300)) < FAILURE
