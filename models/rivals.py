"""Two nonlinear quantile regressions to set `density` beside, each tuned by cross-validation."""

from itertools import product

import numpy as np
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.model_selection import KFold
from sklearn.preprocessing import SplineTransformer

from tests.classical import check_loss, quantile_regression

_FOLDS = KFold(3, shuffle=True, random_state=0)
_DEPTHS, _LEAVES, _MOST_TREES = (1, 3), (5, 20), 300
_KNOTS = (2, 3, 4, 6, 8, 11)


def boosted_trees(x: np.ndarray, y: np.ndarray, new: np.ndarray, quantile: float) -> np.ndarray:
    """Tunes the trees' depth, their least leaf and their number."""

    def grown(rows: np.ndarray, depth: int, leaf: int, trees: int) -> GradientBoostingRegressor:
        sizes = {"max_depth": depth, "min_samples_leaf": leaf, "n_estimators": trees}
        model = GradientBoostingRegressor(loss="quantile", alpha=quantile, random_state=0, **sizes)
        return model.fit(x[rows], y[rows])

    losses = {}
    for shape in product(_DEPTHS, _LEAVES):
        by_trees = sum(
            check_loss(
                (y[b] - list(grown(a, *shape, _MOST_TREES).staged_predict(x[b]))).T, quantile
            )
            for a, b in _FOLDS.split(x)
        )
        losses[*shape, 1 + int(by_trees.argmin())] = by_trees.min()
    return grown(np.arange(len(y)), *min(losses, key=losses.get)).predict(new)


def splines(x: np.ndarray, y: np.ndarray, new: np.ndarray, quantile: float) -> np.ndarray:
    """A sum of cubic B-splines, and a shift for a binary covariate. Tunes the number of knots."""
    is_binary = np.isin(x, [0, 1]).all(axis=0)

    def predicted(rows: np.ndarray, knots: int, at: np.ndarray) -> np.ndarray:
        basis = SplineTransformer(knots, knots="quantile", include_bias=False)
        basis.fit(x[rows][:, ~is_binary])
        fitted, asked = (
            np.c_[np.ones(len(each)), each[:, is_binary], basis.transform(each[:, ~is_binary])]
            for each in (x[rows], at)
        )
        return asked @ quantile_regression(fitted, y[rows], quantile)

    def loss(knots: int) -> float:
        return sum(
            check_loss(y[b] - predicted(a, knots, x[b]), quantile) for a, b in _FOLDS.split(x)
        )

    return predicted(np.arange(len(y)), min(_KNOTS, key=loss), new)
