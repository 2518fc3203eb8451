"""Groups that are too short to show a quantile, and stretches that censoring hides."""

import numpy as np
import pytest
from scipy import stats

import bqr_jax as bqr
from tests.agreement import Z
from tests.panels import PANELS

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The (chains disagree|effective):bqr_jax.errors.FitWarning"),
]
SHORT = {"chains": 1, "draws": 800, "warmup": 200, "seed": 0}


@pytest.mark.parametrize(
    ("name", "quantile"),
    [
        ("500 groups of 4, widening", 0.9),
        ("The same as fixed effects", 0.9),
        ("1,200 rows in 300 by 240 groups", 0.5),
        ("80 groups of 10, whose spreads differ", 0.1),
    ],
)
def test_slopes_and_sds_are_the_true_ones(name, quantile):
    panel = PANELS[name]
    idata = bqr.fit(
        panel.formula, panel.simulate(np.random.default_rng(0)), quantiles=quantile, **SHORT
    )
    truth = panel.truth(quantile)
    table = bqr.summary(idata).loc[quantile].loc[list(truth)]
    assert (abs(table["mean"] - list(truth.values())) < Z * table["sd"]).all()
    chains = bqr.summary(idata, interval="posterior").loc[quantile]
    if "fixed" in name:
        assert truth["x"] - chains.loc["x", "mean"] > Z * chains.loc["x", "sd"]
    if quantile == 0.5:
        # Least squares with the groups known would have an sd of 1 / sqrt(1200), and this is more.
        assert table.loc["x", "sd"] > 1.25 / 1200**0.5


def test_groups_of_bounded_scores_keep_their_own_medians():
    """Such groups differ in their skew and share their ends, which no shift of one shape can do."""
    rng = np.random.default_rng(0)
    means, g = 1 / (1 + np.exp(-rng.normal(0, 0.4, 200))), np.arange(200).repeat(30)
    scores = stats.beta(3 * means, 3 * (1 - means))
    data = {"g": g, "y": scores.rvs((30, 200), rng).T.ravel()}
    found = bqr.summary(bqr.fit("y ~ (1 | g)", data, **SHORT)).loc[(0.5, "sd(1 | g)")]
    assert abs(found["mean"] - scores.median().std()) < Z * found["sd"]


def test_a_scale_of_ones_own_keeps_the_chains_and_warns():
    panel = PANELS["60 groups of 5"]
    data, model = panel.simulate(np.random.default_rng(0)), bqr.models.Laplace(scale="reference")
    with pytest.warns(bqr.FitWarning, match="too few rows to show that quantile within each"):
        bqr.fit(panel.formula, data, quantiles=0.9, model=model, **SHORT)


def test_bands_widen_where_one_limit_hides_the_curve():
    rng, grid = np.random.default_rng(0), np.linspace(0.1, 0.9, 9)
    x = rng.uniform(size=2000)
    y = np.sin(2 * np.pi * x) + stats.skewnorm(8 - 16 * x, 0, 0.8).rvs(random_state=rng)
    data = {"x": x, "y": np.minimum(y, 1.2), "is_seen": y < 1.2}
    idata = bqr.fit("censored(y, event=is_seen) ~ s(x)", data, quantiles=0.9, **SHORT)
    with pytest.warns(bqr.FitWarning, match="past a censoring limit"):
        table = bqr.predict(idata, {"x": grid})
    truth = np.sin(2 * np.pi * grid) + stats.skewnorm(8 - 16 * grid, 0, 0.8).ppf(0.9)
    assert (abs(table["mean"] - truth) < Z * (table["upper"] - table["lower"]) / 3.92).all()
