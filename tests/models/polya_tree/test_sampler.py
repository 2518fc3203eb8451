"""The quick forms of `validation/polya_tree_checks.py`, and proof that they can fail."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import special

from bqr_jax.distributions.polya_tree import Counts
from bqr_jax.models import Gamma
from bqr_jax.models.polya_tree import sampler, tree
from bqr_jax.sampling import chains
from tests.models import cases
from tests.models.cases import FAILURE
from tests.models.polya_tree import checks
from tests.models.ranks import FALSE_ALARM

PLAIN, HARDEST = checks.CASES["normal priors"], checks.CASES["selecting, censored"]
SMOOTHED = checks.CASES["smoothed"]
SAMPLED = [
    pytest.param(case, id=name, marks=pytest.mark.xdist_group(name))
    for name, case in (
        ("plain tree", PLAIN),
        ("smoothed tree", SMOOTHED),
        ("selecting censored tree", HARDEST),
    )
]


@pytest.mark.parametrize("depth", [1, 2, 6, 11])
def test_the_counting_form_is_the_sequential_product(depth):
    assert checks.counting_error(depth, 30) < 1e-7


@pytest.mark.parametrize("depth", [1, 5])
def test_the_smoothed_counts_are_those_of_each_rows_window(depth):
    assert checks.counting_error(depth, 30, smooth=True) < 1e-7


def test_a_row_known_only_to_a_node_counts_as_the_sum_over_its_cells():
    cells, factor = np.random.default_rng(0).poisson(1, 64), jax.jit(tree.log_factor)
    with jax.enable_x64(True):
        each = np.array([factor(Counts(cells + one), 0.3) for one in np.eye(64)])
        for node in (2, 7, 9, 16, 31, 45):
            inside = each.reshape(2 ** (node.bit_length() - 1), -1)[node - 2 ** node.bit_length()]
            found = factor(Counts(1.0 * cells, np.eye(64)[node]), 0.3)
            assert found == pytest.approx(special.logsumexp(inside, b=1 / len(inside)), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("case", [pytest.param(PLAIN, marks=pytest.mark.validation), SAMPLED[1]])
def test_ranks_are_uniform_unless_the_jacobians_are_lost(case):
    assert checks.calibration(case, 60) > FALSE_ALARM
    # The shallower, smoothed tree learns less from 24 rows, so a fault takes more fits to show.
    assert (
        checks.calibration(case, 200 if case.options.smooth else 100, is_broken=True) < FALSE_ALARM
    )


@pytest.mark.parametrize("case", SAMPLED)
def test_the_likelihood_and_the_posterior_are_the_oracles(case):
    data = cases.table(case, 8)
    idata = cases.fit(case, data)
    assert checks.density_error(idata, data) < 1e-9
    size, distance = checks.importance_distance(case, idata, data, 75_000)
    assert size > 500
    assert distance < FAILURE
    # As if the sampler had lost the Jacobian of the precision's logarithm.
    other = case._replace(options=replace(case.options, precision=Gamma(3, 10)))
    assert checks.importance_distance(other, idata, data, 20_000)[1] > FAILURE


@pytest.mark.slow
def test_a_smoothed_tree_that_falls_back_on_tempering_keeps_its_posterior(monkeypatch):
    monkeypatch.setattr(sampler, "_MOST_DIVERGENT", -1.0)
    data = cases.table(SMOOTHED, 8)
    idata = cases.fit(SMOOTHED, data)
    assert idata["sample_stats"]["swap_rate"].mean() > 0
    size, distance = checks.importance_distance(SMOOTHED, idata, data, 75_000)
    assert size > 500
    assert distance < FAILURE


@pytest.mark.slow
@pytest.mark.parametrize("case", SAMPLED)
def test_units_row_order_and_weights_change_nothing(case):
    data = cases.table(case, 12)
    assert max(cases.invariance_distances(case, cases.fit(case, data), data)) < FAILURE
    assert cases.units_distance(checks.with_default_priors(case), data) < FAILURE


@pytest.mark.slow
@pytest.mark.parametrize("case", SAMPLED)
def test_a_seed_fixes_the_draws_and_a_second_fit_compiles_nothing(case, monkeypatch):
    def draws(quantiles, seed):
        idata = cases.fit(case, cases.table(case, 8), quantiles=quantiles, seed=seed, draws=20)
        return idata["posterior"]["beta"].sel(quantile=0.6).values

    # Of so few draws, one that diverges would hand the fit to tempering, which is another program.
    monkeypatch.setattr(sampler, "_MOST_DIVERGENT", 1.0)
    first = draws(0.6, 0)
    monkeypatch.setattr(chains, "as_keys", lambda _: pytest.fail("the sampler was traced again"))
    np.testing.assert_array_equal(first, draws([0.3, 0.6], 0))
    assert not np.allclose(first, draws(0.6, 1))
