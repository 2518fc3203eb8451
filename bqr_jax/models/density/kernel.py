"""Which factor of the kernel each covariate has (section 2.2), and rows as the factors see them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from bqr_jax.data.covariates import CovariateDesign
from bqr_jax.data.design import Rows
from bqr_jax.data.table import first_row
from bqr_jax.errors import InputError, listing
from bqr_jax.models.density.options import Kind

_MOST_COUNT = 20
# A mixture of Poissons has at least its mean for a variance. This allows for sampling error.
_LEAST_DISPERSION = 0.7
_MOST_NORMAL, _MOST_LEVELS = 30, 500


class Kernel:
    """`normal` lists the covariates and then the response. `levels` holds the matrix's codes."""

    def __init__(self, design: CovariateDesign, kinds: Mapping[str, Kind]) -> None:
        self.terms, self._categories = design.terms, design.levels
        asked = {design.named(name): kind for name, kind in kinds.items()}
        self.kinds: dict[str, Kind] = {}
        self.levels: dict[str, np.ndarray] = {}
        self._digits = dict.fromkeys(self.terms, 15)
        for name, column in zip(self.terms, design.rows.matrix.T, strict=True):
            values, weights = column[~np.isnan(column)], design.weights[~np.isnan(column)]
            kind = asked.get(name) or _infer(values, weights, name in self._categories)
            _check_kind(name, kind, len(np.unique(values)), name in self._categories)
            self.kinds[name] = kind
            if kind in ("bernoulli", "multinomial"):
                self.levels[name] = np.unique(values)
            elif kind == "normal" and (values != values.round()).any():
                self._digits[name] = 4 + round(np.log10(2 * np.abs(values).max() / np.ptp(values)))
        self.response = str(design.formula.response.get("value", design.formula.left_side))
        self.normal = [name for name in self.terms if self.kinds[name] == "normal"]
        self.normal.append(self.response)
        self.counts = [name for name in self.terms if self.kinds[name] == "poisson"]
        self._check_size()

    @property
    def level_names(self) -> list[str]:
        return [self.label(name, code) for name, codes in self.levels.items() for code in codes]

    def label(self, name: str, value: Any) -> str:
        if name in self._categories:
            return f"{name}={self._categories[name][int(value)]}"
        return f"{name}={value:.{self._digits[name]}g}"

    def columns(self, rows: Rows, names: list[str]) -> Float[np.ndarray, "name n"]:
        return rows.matrix[:, [self.terms.index(name) for name in names]].T

    def continuous(self, rows: Rows) -> Float[np.ndarray, "covariate n"]:
        return self.columns(rows, self.normal[:-1])

    def discrete(self, rows: Rows) -> Float[np.ndarray, "feature n"]:
        """An indicator per level, the counts, and whether each count was seen."""
        self.check(rows)
        columns = self.columns(rows, list(self.levels))
        found = [x == at[:, None] for x, at in zip(columns, self.levels.values(), strict=True)]
        counts = self.columns(rows, self.counts)
        return np.vstack([*found, np.nan_to_num(counts), ~np.isnan(counts)])

    def check(self, rows: Rows) -> None:
        """Refuse values that their factor gives no probability."""
        for name, values in zip(self.terms, rows.matrix.T, strict=True):
            if name in self.levels:
                is_allowed = np.isin(values, self.levels[name])
                allowed = listing(self.label(name, code) for code in self.levels[name])
            else:
                is_allowed = (values >= 0) & (values == values.round()) | (name in self.normal)
                allowed = "whole numbers from 0"
            if (is_bad := ~is_allowed & ~np.isnan(values)).any():
                raise InputError(
                    f"{name!r} has a {self.kinds[name]} factor, which allows {allowed}, not "
                    f"{self.label(name, values[is_bad][0])} in {first_row(rows.labels, is_bad)}. "
                    f"Correct it, or fit a number with Density(kinds={{{name!r}: 'normal'}})."
                )

    def _check_size(self) -> None:
        if self.response in self.terms:
            raise InputError(f"{self.response!r} is on both sides of the formula. Remove one.")
        if len(self.normal) > _MOST_NORMAL + 1:
            raise InputError(
                f"There are {len(self.normal) - 1} continuous covariates, and density takes up to "
                f'{_MOST_NORMAL}. Choose fewer, or use model="laplace".'
            )
        if (count := sum(map(len, self.levels.values()))) > _MOST_LEVELS:
            most = max(self.levels, key=lambda name: len(self.levels[name]))
            raise InputError(
                f"The categories have {count:,} levels in all, and density takes up to "
                f"{_MOST_LEVELS}. Merge or remove those of {most!r}."
            )


def _infer(values: np.ndarray, weights: np.ndarray, is_category: bool) -> Kind:
    if len(np.unique(values)) == 2:
        return "bernoulli"
    if is_category:
        return "multinomial"
    if values.min() != 0 or values.max() > _MOST_COUNT or (values != values.round()).any():
        return "normal"
    mean = np.average(values, weights=weights)
    variance = np.average((values - mean) ** 2, weights=weights)
    return "poisson" if variance >= _LEAST_DISPERSION * mean else "normal"


def _check_kind(name: str, kind: Kind, num_values: int, is_category: bool) -> None:
    if is_category and kind in ("normal", "poisson"):
        raise InputError(
            f"{name!r} holds categories, so it cannot be {kind}. Make it numeric first."
        )
    if kind == "bernoulli" and num_values != 2:
        raise InputError(f'{name!r} has {num_values} values, not two. Call it "multinomial".')
