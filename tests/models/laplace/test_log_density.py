"""The compiled density, with all its constants, against the papers' formulas in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from bqr_jax.data.design import build_design
from bqr_jax.models import InverseGamma, Laplace, Lasso, Normal, Tobit, registry
from bqr_jax.models.laplace import problem as problem_module
from bqr_jax.models.laplace.posterior import logdensity
from bqr_jax.sampling.runtime import float64
from tests.models.laplace import oracle

TAU, COVARIANCE = 0.3, [[4.0, 0.5], [0.5, 1.0]]
rng = np.random.default_rng(0)
x, w = rng.uniform(1, 3, 12), rng.uniform(0.5, 2, 12)
y, left, right = 1 + x + rng.normal(size=12), rng.uniform(2, 3, 12), rng.uniform(3.2, 4, 12)
lower, upper = np.where(x < 1.5, -np.inf, np.floor(y)), np.where(x > 2.5, np.inf, np.ceil(y))
DATA = pd.DataFrame({"x": x, "y": y, "w": w, "a": left, "b": right, "lo": lower, "hi": upper})
clipped = np.clip(y, left, right)
bounds = np.where(y <= left, -np.inf, clipped), np.where(y >= right, np.inf, clipped)

LIKELIHOODS = {
    (Laplace, "y"): lambda f, s: oracle.laplace_rows(f, s, TAU, y, y),
    (Laplace, "censored(y, left=a, right=b)"): lambda f, s: oracle.laplace_rows(f, s, TAU, *bounds),
    (Laplace, "interval(lo, hi)"): lambda f, s: oracle.laplace_rows(f, s, TAU, lower, upper),
    (Tobit, "censored(y, left=a)"): lambda f, s: oracle.tobit_rows(
        f, s, TAU, np.maximum(y, left), left
    ),
    (Tobit, "censored(y, right=b)"): lambda f, s: oracle.tobit_rows(
        f, s, TAU, np.minimum(y, right), right=right
    ),
    (Tobit, "censored(y, left=a, right=b)"): lambda f, s: oracle.tobit_rows(
        f, s, TAU, clipped, left, right
    ),
}
centre = np.average(y, weights=w)
spread = np.average((y - centre) ** 2, weights=w) ** 0.5
matrix = np.column_stack([np.ones(12), x])
x_mean = np.average(x, weights=w)
x_sd = np.average((x - x_mean) ** 2, weights=w) ** 0.5


def weak_intercept(beta):
    return stats.norm.logpdf(beta[0] + beta[1] * x_mean, centre, 10 * spread)


PRIORS = [
    ("flat", lambda beta: 0),
    (
        "weak",
        stats.multivariate_normal(
            [centre, 0], (2.5 * spread) ** 2 * np.linalg.inv((matrix.T * w / w.sum()) @ matrix)
        ).logpdf,
    ),
    ("normal", lambda b: weak_intercept(b) + stats.norm.logpdf(b[1], 0, 10 * spread / x_sd)),
    ("lasso", lambda b: weak_intercept(b) + stats.laplace.logpdf(b[1], 0, spread / x_sd)),
    (Normal(1, 2), lambda b: weak_intercept(b) + stats.norm.logpdf(b[1], 1, 2)),
    (Lasso({"x": 1}, {"x": 3}), lambda b: weak_intercept(b) + stats.laplace.logpdf(b[1], 1, 3)),
    (Lasso([0, 1], [2, 3]), lambda beta: stats.laplace.logpdf(beta, [0, 1], [2, 3]).sum()),
    (Normal([0, 1], covariance=COVARIANCE), stats.multivariate_normal([0, 1], COVARIANCE).logpdf),
]


def log_joint(options, left_side, beta, sigma):
    """Ours, as a density of beta (and of sigma, if that is sampled) in the user's units."""
    problem = registry.bind(options, build_design(f"{left_side} ~ x", DATA, weights="w")).problem
    target, units = problem.posterior(TAU), problem.units
    position, log_jacobian = units.to_theta(beta), np.linalg.slogdet(units.jacobian)[1]
    if target.samples_scale:
        position = np.append(position, np.log(sigma / units.unit))
        log_jacobian += np.log(sigma)
    with float64():
        value = float(logdensity(position, target))
    return value + problem.log_constant(target) - log_jacobian, target.samples_scale


@pytest.mark.parametrize("scale", [0.7, "reference", InverseGamma(2, 3)], ids=str)
@pytest.mark.parametrize(("kind", "left_side"), LIKELIHOODS)
def test_likelihood_and_scale(kind, left_side, scale):
    for beta in ([1.0, 1.0], [-1.0, 2.2], [3.0, -0.1]):

        def joint(sigma, beta=beta):
            likelihood = np.prod(LIKELIHOODS[kind, left_side](matrix @ beta, sigma) ** w)
            if isinstance(scale, InverseGamma):
                return likelihood * stats.invgamma.pdf(sigma, 2, scale=3)
            return likelihood / sigma if scale == "reference" else likelihood

        ours, has_sigma = log_joint(kind(prior="flat", scale=scale), left_side, np.array(beta), 0.7)
        is_integrated = scale != 0.7 and not has_sigma
        expected = integrate.quad(joint, 0, 30, epsabs=0)[0] if is_integrated else joint(0.7)
        assert ours == pytest.approx(np.log(expected), abs=1e-7)


@pytest.mark.parametrize(("prior", "log_prior"), PRIORS)
def test_priors(prior, log_prior):
    for beta in np.array([[1.0, 1.0], [-4.0, 2.2]]):
        expected = w @ np.log(oracle.density(y - matrix @ beta, 0.7, TAU)) + log_prior(beta)
        assert log_joint(Laplace(prior=prior, scale=0.7), "y", beta, 0.7)[0] == pytest.approx(
            expected
        )


@pytest.mark.parametrize(("kind", "left_side"), LIKELIHOODS)
def test_padding_changes_nothing(kind, left_side, monkeypatch):
    padded = log_joint(kind(), left_side, np.array([1.0, 1.0]), 0.7)[0]
    monkeypatch.setattr(problem_module, "pad", lambda rows, *_, **__: rows)
    assert log_joint(kind(), left_side, np.array([1.0, 1.0]), 0.7)[0] == pytest.approx(
        padded, 1e-12
    )
