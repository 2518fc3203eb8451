"""Bayesian quantile regression as a scikit-learn regressor."""

import keyword
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import sparse

from bqr_jax import fitting
from bqr_jax.data.checks import check_weights
from bqr_jax.data.design import WideDesign
from bqr_jax.errors import DataWarning, FitWarning, InputError, listing, warn
from bqr_jax.models import registry
from bqr_jax.models.protocols import HasCoefficients
from bqr_jax.results import arguments, prediction
from bqr_jax.results.arviz_compat import InferenceData
from bqr_jax.results.record import Fit

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics import d2_pinball_score
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "bqr_jax.sklearn needs scikit-learn 1.6 or later. In a clone of bqr-jax, run: "
        'pip install ".[sklearn]"'
    ) from error

__all__ = ["BayesianQuantileRegressor"]

# Relative to a column's length. It is wider than `fit`'s, which then never refuses what is kept.
_COLLINEAR = 1e-10
# Names that a formula reads as something else, even between backticks.
_RESERVED = ("", ".", "1", "Intercept")


class _Plane(NamedTuple):
    coef: Float[np.ndarray, " feature"]
    intercept: float


class BayesianQuantileRegressor(RegressorMixin, BaseEstimator):
    """Predict one conditional quantile of `y`, by its posterior mean.

    Parameters
    ----------
    quantile
        A number between 0 and 1.
    model
        A model's name, or options from `bqr_jax.models`, as for `bqr.fit`.
    fit_intercept
        Whether the quantile's plane has an intercept.
    limits
        `(left, right)`, where `y` is censored at those values, with None for an open end. "tobit"
        needs them. Predictions are then of `y` as recorded, and stay within them.
    chains, draws, warmup
        As for `bqr.fit`.
    random_state
        A whole number is `bqr.fit`'s `seed`. Otherwise the seed is drawn from this `RandomState`,
        or from NumPy's global one.

    Attributes
    ----------
    coef_, intercept_
        Posterior means, which "density" does not have. A feature that is constant, or collinear
        with those before it, is left out with a warning and gets a zero.
    idata_
        The whole fit, for `bqr.summary` and the rest. Its terms are the columns of a frame, or
        `x0`, `x1` and so on. If a plane passes through every row, as when they are too few, there
        is no posterior: this is None, and the coefficients are that plane's, with a warning. A
        model such as `Laplace(prior="horseshoe")` does fit more features than rows.
    n_features_in_, feature_names_in_
        As in any scikit-learn estimator.
    """

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        model: Any = "laplace",
        fit_intercept: bool = True,
        limits: tuple[float | None, float | None] | None = None,
        chains: int = 4,
        draws: int | None = None,
        warmup: int | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.quantile = quantile
        self.model = model
        self.fit_intercept = fit_intercept
        self.limits = limits
        self.chains = chains
        self.draws = draws
        self.warmup = warmup
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Sample the posterior. A weight of 3 counts as three copies of its row."""
        arguments.probability(self.quantile, "`quantile`")
        options, limits = registry.options_of(self.model), _limits(self.limits)
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise InputError(f"`fit_intercept` must be True or False, not {self.fit_intercept!r}.")
        labels, response = X.index if isinstance(X, pd.DataFrame) else None, getattr(y, "name", "y")
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True)
        X, y = _dense(X), np.clip(y.astype(np.float64), *limits)
        weights = _weights(sample_weight, len(y))

        numbered = [f"x{index}" for index in range(X.shape[1])]
        *names, response = _term_names(getattr(self, "feature_names_in_", numbered), response)
        rows = weights > 0
        *is_kept, has_error = _is_independent(np.column_stack([X, y])[rows], self.fit_intercept)
        if not has_error and registry.design_kind(options) is WideDesign:
            # The prior tells apart the features that so few rows cannot.
            varies = list(np.ptp(X[rows], axis=0) > 0)
            if np.ptp(y[rows]) > 0 and sum(varies) + self.fit_intercept >= rows.sum():
                is_kept, has_error = varies, True
        features = {name: index for index, name in enumerate(names) if is_kept[index]}
        idata, plane = None, None
        if has_error:
            if left_out := [name for name in names if name not in features]:
                warn(
                    f"Left out {listing(left_out)}, as constant or collinear with earlier "
                    "features. Any coefficient for them is zero. For dummies, use "
                    'OneHotEncoder(drop="first").',
                    DataWarning,
                )
            formula = _formula(response, limits, list(features), self.fit_intercept)
            frame = _frame(X, features, labels)
            frame[response] = y
            idata = self._sample(formula, frame, weights)
            if issubclass(registry.model_of(options), HasCoefficients):
                plane = _mean_plane(idata, is_kept, self.fit_intercept)
        else:
            _warn_of_no_posterior(y[rows], len(features) + self.fit_intercept)
            plane = _exact_plane(X[rows], y[rows], self.fit_intercept)
        self.idata_, self._plane, self._features, self._limits = idata, plane, features, limits
        return self

    def predict(
        self, X: Any, *, return_interval: bool = False, level: float = 0.95
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The fitted quantile at each row.

        With `return_interval`, also its lower and upper bounds at `level`, with shape `(n, 2)`.
        They are `bqr.predict`'s: the uncertainty of the quantile, not a range for new responses.
        """
        check_is_fitted(self, "idata_")
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        if self._plane is None:
            band = self._band(X, level)
            return (band[:, 0], band[:, 1:]) if return_interval else band[:, 0]
        fitted = np.clip(X @ self.coef_ + self.intercept_, *self._limits)
        return (fitted, self._band(X, level)[:, 1:]) if return_interval else fitted

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the best constant's check loss that the fit removes, at most 1.

        This is scikit-learn's `d2_pinball_score`. R squared would favour the mean at any quantile.
        """
        fitted = self.predict(X)
        return d2_pinball_score(y, fitted, sample_weight=sample_weight, alpha=self.quantile)

    @property
    def coef_(self) -> Float[np.ndarray, " feature"]:
        return self._fitted_plane().coef

    @property
    def intercept_(self) -> float:
        return self._fitted_plane().intercept

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _sample(self, formula: str, frame: pd.DataFrame, weights: np.ndarray) -> InferenceData:
        try:
            return fitting.fit(
                formula,
                frame,
                quantiles=self.quantile,
                model=self.model,
                weights=weights,
                chains=self.chains,
                draws=self.draws,
                warmup=self.warmup,
                seed=_seed(self.random_state),
                progress=False,
            )
        except InputError as error:
            error.add_note(
                f"The regressor wrote the formula {formula!r}. Its censoring comes from `limits`, "
                "such as (0, None), and its intercept from `fit_intercept`."
            )
            raise

    def _fitted_plane(self) -> _Plane:
        check_is_fitted(self, "idata_")
        if self._plane is None:
            raise AttributeError("This model's quantiles are curves, and have no coefficients.")
        return self._plane

    def _band(self, X: Any, level: float) -> Float[np.ndarray, "n 3"]:
        if self.idata_ is None:
            raise InputError(
                "A plane passed through every fitted row, so there is no posterior to give an "
                "interval. Fit with more rows or fewer features."
            )
        table: Any = prediction.predict(self.idata_, _frame(X, self._features), level=level)
        return np.clip(table[["mean", "lower", "upper"]].to_numpy(), *self._limits)


def _dense(X: Any) -> np.ndarray:
    return X.toarray() if sparse.issparse(X) else X


def _frame(X: Any, features: dict[str, int], labels: pd.Index | None = None) -> pd.DataFrame:
    return pd.DataFrame(_dense(X[:, list(features.values())]), labels, list(features))


def _seed(random_state: Any) -> int:
    if isinstance(random_state, Integral):
        return arguments.count(random_state, "random_state", 0)
    return int(check_random_state(random_state).randint(2**31 - 1))


def _limits(given: Any) -> tuple[float, float]:
    match given:
        case None:
            return -np.inf, np.inf
        case [Real() | None as left, Real() | None as right]:
            lower = -np.inf if left is None else float(left)
            upper = np.inf if right is None else float(right)
            if lower < upper:
                return lower, upper
    raise InputError(
        f"`limits` must be (left, right) in rising order, such as (0, None), not {given!r}."
    )


def _weights(given: Any, count: int) -> np.ndarray:
    given = np.asarray(1.0 if given is None else given)
    if given.shape not in ((), (count,)):
        raise InputError(
            f"`sample_weight` must be {count} numbers, one per row, but has shape {given.shape}."
        )
    weights = check_weights(pd.Series(np.broadcast_to(given, count), name="sample_weight"))
    if np.isnan(weights).any():
        raise InputError("`sample_weight` holds NaN. Use 0 to leave a row out.")
    if not weights.any():
        raise InputError("Every weight is zero, so there is nothing to fit. Check `sample_weight`.")
    return weights


def _term_names(features: Iterable[str], response: Any) -> list[str]:
    """The features' names and then the response's, changed only where a formula needs it."""
    if not isinstance(response, str) or keyword.iskeyword(response):
        response = "y"
    names: list[str] = []
    for given in (*features, response):
        name = given.replace("`", "'").replace("\\", "/")
        while name in _RESERVED or name in names:
            name += "_"
        names.append(name)
    return names


def _formula(
    response: str, limits: tuple[float, float], features: list[str], has_intercept: bool
) -> str:
    sides = zip(("left", "right"), limits, strict=True)
    ends = [f"{side}={end!r}" for side, end in sides if np.isfinite(end)]
    left = f"censored(`{response}`, {', '.join(ends)})" if ends else f"`{response}`"
    return " + ".join([f"{left} ~ {int(has_intercept)}", *(f"`{name}`" for name in features)])


def _is_independent(
    columns: Float[np.ndarray, "n k"], has_intercept: bool
) -> Bool[np.ndarray, " k"]:
    """Whether each column lies outside the span of the intercept and the columns before it."""
    columns = np.column_stack([np.full(len(columns), float(has_intercept)), columns])
    sizes = np.abs(columns).max(axis=0)
    # The triangle has the columns' lengths and angles, in at most k rows.
    triangle = np.asarray(np.linalg.qr(columns / np.where(sizes > 0, sizes, 1), mode="r"))
    basis, is_new = np.empty((0, len(triangle))), []
    for column in triangle.T:
        rest = column - (basis @ column) @ basis
        rest -= (basis @ rest) @ basis  # what rounding left of the first projection
        is_new.append(np.linalg.norm(rest) > _COLLINEAR * np.linalg.norm(column))
        if is_new[-1]:
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return np.array(is_new[1:])


def _mean_plane(idata: InferenceData, is_kept: list[bool], has_intercept: bool) -> _Plane:
    fit = Fit.of(idata)
    beta = fit.draws(fit.quantile()).coefficients.mean(axis=0)
    coef = np.zeros(len(is_kept))
    coef[is_kept] = beta[int(has_intercept) :]
    return _Plane(coef, float(beta[0]) if has_intercept else 0.0)


def _exact_plane(X: np.ndarray, y: np.ndarray, has_intercept: bool) -> _Plane:
    """Find the minimum-norm plane through every row, with each feature scaled by its range."""
    origin, height = (X[0], y[0]) if has_intercept else (np.zeros(X.shape[1]), 0.0)
    sizes = np.ptp(X, axis=0) if has_intercept else np.abs(X).max(axis=0)
    sizes = np.where(sizes > _COLLINEAR * np.abs(origin), sizes, np.inf)
    coef = np.linalg.lstsq((X - origin) / sizes, y - height, rcond=_COLLINEAR)[0] / sizes
    return _Plane(coef, float(height - origin @ coef))


def _warn_of_no_posterior(y: np.ndarray, rank: int) -> None:
    if len(y) <= rank:
        cause = f"There are too few rows ({len(y)}) for these features"
        fix = 'Add rows, select features first, or use model=Laplace(prior="horseshoe").'
    elif np.ptp(y) == 0:
        cause, fix = f"y is {y[0]:g} in every row", "Check y."
    else:
        cause = "The features reproduce y exactly"
        fix = "Remove any feature that was computed from y, or add distinct rows."
    warn(
        f"{cause}, so a plane passes through every row and leaves no error to model. Predictions "
        f"are that plane's, whatever the model, prior and quantile, and `idata_` is None. {fix}",
        FitWarning,
    )
