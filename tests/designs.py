"""Simulated data with known quantile coefficients, for the coverage study and the replication."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, signal, stats

Simulator = Callable[[np.random.Generator, int], pd.DataFrame]


class Scenario(NamedTuple):
    """`truth` gives the coefficients at a quantile."""

    simulate: Simulator
    truth: Callable[[float], np.ndarray]
    formula: str = "y ~ x1 + x2"
    model: str = "laplace"
    arguments: Mapping[str, str] = MappingProxyType({})
    rows: int = 500
    quantiles: tuple[float, ...] = (0.1, 0.5, 0.9)


def _shifted(error_quantile: Callable[[float], Any], slope_too: bool = False) -> Callable:
    return lambda tau: 1 + error_quantile(tau) * np.array([1, 0, slope_too])


def _frame(x1: np.ndarray, x2: np.ndarray, error: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"x1": x1, "x2": x2, "y": 1 + x1 + x2 + error})


def _independent(errors: Any) -> Scenario:
    def simulate(rng: np.random.Generator, n: int) -> pd.DataFrame:
        return _frame(
            rng.binomial(1, 0.5, n), rng.normal(size=n), errors.rvs(size=n, random_state=rng)
        )

    return Scenario(simulate, _shifted(errors.ppf))


def _heteroscedastic(rng: np.random.Generator, n: int) -> pd.DataFrame:
    x2 = rng.uniform(0, 2, n)
    return _frame(rng.binomial(1, 0.5, n), x2, (1 + x2) * rng.normal(size=n))


def _clustered(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Clusters of ten, which share `x1` and half of the errors' variance."""
    group = np.arange(n) // 10
    error = (rng.normal(size=n) + rng.normal(size=n)[group]) / np.sqrt(2)
    return _frame(rng.binomial(1, 0.5, n)[group], rng.normal(size=n), error).assign(group=group)


def _right_censored(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Normal errors, and random censoring times that hide about a quarter of the rows."""
    data = _independent(stats.norm).simulate(rng, n)
    return data.assign(limit=rng.uniform(0, 7, n))


def _surveyed(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Rows with high errors are oversampled, and the weights undo that."""
    error = rng.normal(0.3, 1, n)
    weights = (3000 * np.exp(-0.3 * error) * rng.lognormal(0, 0.6, n)).round()
    return _frame(rng.binomial(1, 0.5, n), rng.normal(size=n), error).assign(weight=weights)


def _serial(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Daily rows with a trend. `x1` and the errors are autoregressions of coefficient 0.8."""
    x1, error = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(2, n + 50)))[:, 50:]
    return _frame(x1, np.arange(n) / n, error).assign(day=pd.date_range("2020", periods=n))


def _with_gaps(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """A random two thirds of the days, out of order."""
    return _serial(rng, 3 * n // 2).sample(n, random_state=rng)


def _long_tailed(rng: np.random.Generator, n: int) -> pd.DataFrame:
    x2 = rng.uniform(0, 2, n)
    return _frame(rng.binomial(1, 0.5, n), x2, (1 + x2) * rng.lognormal(0, 3, n))


def _followed_up(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Heteroscedastic errors, and follow-up that depends on `x1` and hides 40% of the rows."""
    data = _heteroscedastic(rng, n)
    return data.assign(limit=data.x1 + rng.uniform(-3, 9.5, n))


def _skewed_and_followed_up(rng: np.random.Generator, n: int) -> pd.DataFrame:
    data = _independent(stats.gumbel_r).simulate(rng, n)
    return data.assign(limit=rng.uniform(-1.5, 7.5, n))


def _inspected(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Each skewed response is known only to lie between two visits, 1.5 apart."""
    data, phase = _independent(stats.gumbel_r).simulate(rng, n), rng.uniform(0, 1.5, n)
    lower = phase + 1.5 * np.floor((data.y - phase) / 1.5)
    return data.assign(lower=lower, upper=lower + 1.5)


def spread_quantile(levels: np.ndarray, tau: Any, edges: np.ndarray) -> Any:
    """Where a distribution function reaches tau, if it is straight between `levels` at `edges`."""
    return np.interp(tau, np.r_[0, levels], edges)


def _two_arms(first: Any, second: Any) -> Scenario:
    """Whole numbers from two distributions, whose quantiles are those of the spread responses."""
    edges = np.arange(-0.5, 200)

    def simulate(rng: np.random.Generator, n: int) -> pd.DataFrame:
        arm, drawn = (
            np.arange(n) % 2,
            [each.rvs(size=n, random_state=rng) for each in (first, second)],
        )
        return pd.DataFrame({"arm": arm, "y": np.choose(arm, drawn)})

    def truth(tau: float) -> np.ndarray:
        return np.diff(
            [0, *(spread_quantile(x.cdf(edges[1:]), tau, edges) for x in (first, second))]
        )

    return Scenario(simulate, truth, "y ~ arm", rows=400)


RATING = stats.rv_discrete(values=(range(1, 6), [0.1, 0.15, 0.28, 0.3, 0.17]))


def _mixture_quantile(tau: float) -> float:
    def excess(at: float) -> float:
        return 0.75 * stats.norm.cdf(at) + 0.25 * stats.norm.cdf(at / 2) - tau

    return optimize.brentq(excess, -20, 20)


def _yu_stander(errors: Callable[[np.random.Generator, np.ndarray], Any], truth: Any) -> Scenario:
    def simulate(rng: np.random.Generator, n: int) -> pd.DataFrame:
        x1, x2 = rng.choice([-1.0, 1.0], n), rng.normal(size=n)
        data = _frame(x1, x2, errors(rng, x2))
        return data.assign(y=data.y.clip(lower=0))

    return Scenario(simulate, truth, "censored(y, left=0) ~ x1 + x2", "tobit")


def heteroscedastic_tobit_target(tau: float) -> np.ndarray:
    """The plane of least expected Tobit loss under errors (1 + x2) N(0, 1).

    The true quantile bends at x2 = -1, where the errors' scale changes sign, so off the median no
    plane is exact and the paper's stated values are not what any estimator tends to.
    """
    x2 = np.tile(stats.norm.ppf((np.arange(4000) + 0.5) / 4000), 2)
    matrix = np.column_stack([np.ones(8000), np.repeat([-1, 1], 4000), x2])
    mean, sd = matrix.sum(axis=1), np.abs(1 + x2)

    def expected_loss(beta: np.ndarray) -> float:
        # Up to a constant, E rho(y - f) = -tau f + the integral of y's distribution function to f.
        fitted = np.maximum(matrix @ beta, 0)
        z = (fitted - mean) / sd
        return np.mean(sd * (z * stats.norm.cdf(z) + stats.norm.pdf(z)) - tau * fitted)

    start = _shifted(stats.norm.ppf, slope_too=True)(tau)
    options = {"xatol": 1e-6, "fatol": 1e-13}
    return optimize.minimize(expected_loss, start, method="Nelder-Mead", options=options).x


def buchinsky_hahn(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Yu and Stander's section 3.1. The median's coefficients are 1, 1 and 0.5."""
    x1, x2 = rng.normal(size=(2, n))
    error = 5 * rng.normal(size=n) * (1 + 0.5 * (x1 + x1**2 + x2 + x2**2))
    return pd.DataFrame({"x1": x1, "x2": x2, "y": np.maximum(-0.75, 1 + x1 + 0.5 * x2 + error)})


def _normal_mixture(share: float, first: Any, second: Any) -> Any:
    return stats.Mixture([first, second], weights=[share, 1 - share])


def _liu_daniels(errors: Any, gamma: np.ndarray) -> Scenario:
    def simulate(rng: np.random.Generator, n: int) -> pd.DataFrame:
        """The paper's scale is negative in 8% of its rows. Those are passed over."""
        x = rng.normal(size=(2 * n + 50, 2))
        x = x[1 + x @ gamma[1:] > 0][:n]
        return _frame(*x.T, (1 + x @ gamma[1:]) * errors.sample(n, rng=rng))

    return Scenario(simulate, lambda tau: 1 + errors.icdf(tau) * gamma, model="polya_tree")


_LIU_DANIELS_ERRORS = {
    "M1": stats.Normal(),
    "M2": stats.make_distribution(stats.t)(df=3),
    "M3": _normal_mixture(0.5, stats.Normal(mu=-2, sigma=1), stats.Normal(mu=2, sigma=1)),
    "M4": _normal_mixture(0.8, stats.Normal(mu=0, sigma=1), stats.Normal(mu=3, sigma=3**0.5)),
}
LIU_DANIELS = {
    name + suffix: _liu_daniels(errors, np.array(gamma))
    for suffix, gamma in (("", [1, 0, 0]), ("H", [1, -0.5, 0.5]))
    for name, errors in _LIU_DANIELS_ERRORS.items()
}


def _scaled(tau: Any) -> list[Any]:
    error = stats.t.ppf(tau, 5)
    return [1 + error, 2 + 0.5 * error]


def _turning(tau: Any) -> list[Any]:
    """The slope falls and then rises, so the skew changes sides."""
    stretch = -np.log(tau * (1 - tau))
    return [3 * (tau - 0.5) * stretch, 4 * (tau - 0.5) ** 2 * stretch]


def _no_index(tau: Any) -> list[Any]:
    """One covariate moves the place, one the lower tail and one the upper tail."""
    error = stats.norm.ppf(tau)
    return [error, np.ones_like(tau), *(0.6 * np.logaddexp(0, 3 * s * error) / 3 for s in (-1, 1))]


def _of_planes(coefficients: Callable[[Any], list[Any]]) -> Scenario:
    """From quantiles to the coefficients there. The covariates are uniform from -1 to 1."""

    def simulate(rng: np.random.Generator, n: int) -> pd.DataFrame:
        intercept, *slopes = coefficients(rng.uniform(size=n))
        x = rng.uniform(-1, 1, (len(slopes), n))
        return pd.DataFrame(x.T).add_prefix("x").assign(y=intercept + (x * slopes).sum(axis=0))

    formula = "y ~ " + " + ".join(f"x{j}" for j in range(len(coefficients(0.5)) - 1))
    return Scenario(simulate, lambda tau: np.array(coefficients(tau)), formula, rows=200)


SHAPES = {
    "scaled t5": _of_planes(_scaled),
    "turning": _of_planes(_turning),
    "no index": _of_planes(_no_index),
}
LOGNORMAL = _independent(stats.lognorm(1))

SCENARIOS = {
    "normal": _independent(stats.norm),
    "t3": _independent(stats.t(3)),
    "skewed": _independent(stats.expon),
    "heteroscedastic": Scenario(_heteroscedastic, _shifted(stats.norm.ppf, slope_too=True)),
    "clustered": Scenario(_clustered, _shifted(stats.norm.ppf), arguments={"cluster": "group"}),
    "tobit-normal": _yu_stander(lambda rng, x2: rng.normal(size=len(x2)), _shifted(stats.norm.ppf)),
    "tobit-mixture": _yu_stander(
        lambda rng, x2: rng.normal(size=len(x2)) * rng.choice([1, 2], len(x2), p=[0.75, 0.25]),
        _shifted(_mixture_quantile),
    ),
    "tobit-heteroscedastic": _yu_stander(
        lambda rng, x2: (1 + x2) * rng.normal(size=len(x2)),
        _shifted(stats.norm.ppf, slope_too=True),
    ),
    "right-censored": Scenario(
        _right_censored, _shifted(stats.norm.ppf), "censored(y, right=limit) ~ x1 + x2"
    ),
    "40% censored, heteroscedastic": Scenario(
        _followed_up,
        _shifted(stats.norm.ppf, slope_too=True),
        "censored(y, right=limit) ~ x1 + x2",
        quantiles=(0.5, 0.75),
    ),
    "40% censored, skewed": Scenario(
        _skewed_and_followed_up,
        _shifted(stats.gumbel_r.ppf),
        "censored(y, right=limit) ~ x1 + x2",
        quantiles=(0.5, 0.75),
    ),
    "intervals": Scenario(
        _inspected, _shifted(stats.gumbel_r.ppf), "interval(lower, upper) ~ x1 + x2"
    ),
    "survey": Scenario(
        _surveyed, _shifted(stats.norm.ppf), arguments={"sampling_weights": "weight"}
    ),
    "series": Scenario(_serial, _shifted(stats.norm.ppf), arguments={"time": "day"}, rows=600),
    "series with gaps": Scenario(
        _with_gaps, _shifted(stats.norm.ppf), arguments={"time": "day"}, quantiles=(0.5,)
    ),
    "series, without `time`": Scenario(
        _serial, _shifted(stats.norm.ppf), rows=600, quantiles=(0.9,)
    ),
    "long tail": Scenario(
        _long_tailed, _shifted(stats.lognorm(3).ppf, slope_too=True), quantiles=(0.1, 0.5)
    ),
    "Cauchy": _independent(stats.cauchy)._replace(quantiles=(0.5,)),
    "far tail, lognormal": _independent(stats.lognorm(1))._replace(rows=10_000, quantiles=(0.999,)),
    "far tail, normal": _independent(stats.norm)._replace(rows=2000, quantiles=(0.01,)),
    "far tail, no terms": Scenario(
        lambda rng, n: pd.DataFrame({"y": rng.lognormal(4, 1, n)}),
        lambda tau: np.exp([stats.norm.ppf(tau, 4)]),
        "y ~ 1",
        rows=10_000,
        quantiles=(0.999,),
    ),
    "ratings": _two_arms(RATING, RATING),
    "counts": _two_arms(stats.nbinom(1, 0.3), stats.nbinom(1.5, 0.25)),
}
