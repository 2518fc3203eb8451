"""Where the fitted rows lie: some typical points among them, and which rows are far from all."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from bqr_jax.data.design import Design, Rows
from bqr_jax.data.response import Limits
from bqr_jax.models.density.evaluation import alike
from bqr_jax.models.density.kernel import Kernel
from bqr_jax.models.density.ties import spread
from bqr_jax.terms.standardise import weighted_quantile

_SIDES, _MOST_LEVELS = (0.1, 0.9), 8
# A row is far if its nearest fitted row is this many sds away, and this many times as far as all
# but a hundredth of the fitted rows are from theirs.
_NEAR, _SLACK = 0.25, 1.5
_SAMPLED = 2000


def typical_points(design: Design, kernel: Kernel) -> Rows:
    """Each covariate at its median or commonest level; then each moved by itself, low and high."""
    choices = []
    for name, column in zip(design.terms, design.rows.matrix.T, strict=True):
        values, weights = column[~np.isnan(column)], design.weights[~np.isnan(column)]
        if name in kernel.levels:
            counts = (values == kernel.levels[name][:, None]) @ weights
            found = kernel.levels[name][np.argsort(-counts, kind="stable")][:_MOST_LEVELS]
        else:
            found = np.array([weighted_quantile(values, at, weights) for at in (0.5, *_SIDES)])
        choices.append([(kernel.label(name, value), value) for value in dict.fromkeys(found)])
    typical = np.array([each[0][1] for each in choices])
    limits = design.rows.limits._asdict()
    middles = {end: weighted_quantile(limits[end], 0.5, design.weights) for end in limits}
    varying = [f", {end}={middles[end]:g}" for end in limits if len(np.unique(limits[end])) > 1]
    points = {"".join(["typical", *varying]): typical}
    for index, each in enumerate(choices):
        for label, value in each[1:]:
            points[label] = np.where(np.arange(len(typical)) == index, value, typical)
    shared = Limits(*(np.full(len(points), limit) for limit in middles.values()))
    return Rows(pd.Index(list(points)), np.stack(list(points.values())), shared, {})


class Neighbours:
    """Distances are in each number's standard deviations. Another level is one away."""

    def __init__(self, design: Design, kernel: Kernel) -> None:
        self._kernel, self._fitted = kernel, design.rows.matrix
        self._sds = [spread(each, design.weights) for each in self._fitted.T]
        self._trees: dict[bytes, tuple[KDTree, float]] = {}

    def are_far(self, rows: Rows) -> Bool[np.ndarray, " n"]:
        """Judged on the covariates that each row has."""
        self._kernel.check(rows)
        are_far = np.zeros(len(rows.labels), bool)
        for group in alike(rows.matrix):
            if (is_seen := ~np.isnan(rows.matrix[group[0]])).any():
                tree, reach = self._tree(is_seen)
                places = self._places(rows.matrix[group], is_seen)
                are_far[group] = tree.query(places, distance_upper_bound=reach)[0] > reach
        return are_far

    def _tree(self, is_seen: np.ndarray) -> tuple[KDTree, float]:
        if is_seen.tobytes() not in self._trees:
            fitted = self._fitted[~np.isnan(self._fitted[:, is_seen]).any(axis=1)]
            places = np.unique(self._places(fitted, is_seen), axis=0)
            tree, reach = KDTree(places), _NEAR
            if tree.n > 1:
                # Between rounded numbers there are no data, but there is no doubt either.
                gaps = tree.query(places[:: 1 + len(places) // _SAMPLED], k=2)[0][:, 1]
                reach = max(_NEAR, _SLACK * np.quantile(gaps, 0.99, method="lower"))
            is_level = np.isin(self._kernel.terms, list(self._kernel.levels))
            self._trees[is_seen.tobytes()] = tree, _NEAR if is_level[is_seen].all() else reach
        return self._trees[is_seen.tobytes()]

    def _places(self, matrix: np.ndarray, is_seen: np.ndarray) -> Float[np.ndarray, "n axis"]:
        levels, terms = self._kernel.levels, self._kernel.terms
        return np.hstack(
            [
                (matrix[:, [i]] == levels[terms[i]]) / 2**0.5
                if terms[i] in levels
                else matrix[:, [i]] / self._sds[i]
                for i in np.flatnonzero(is_seen)
            ]
        )
