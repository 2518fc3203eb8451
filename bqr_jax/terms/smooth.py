"""Penalised splines: `s(x)` and `te(x, z)`, with their `by`, `period` and `monotone`.

A curve is a sum of cubic B-splines, whose changes of slope from one coefficient to the next are
independent normals (Eilers and Marx 1996; Lang and Brezger 2004). So it is a straight line, with a
weak prior, plus a bend whose size has a half-t prior. A surface is the products of two such sets of
parts, and each product that bends has its own size (Wood, Scheipl and Faraway 2013).
"""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import linalg, optimize

from bqr_jax.data import blocks, encoding, limits, special, splines
from bqr_jax.data.blocks import Block, Encoder
from bqr_jax.data.design import Design, Rows
from bqr_jax.data.special import Sample, SpecialTerm
from bqr_jax.data.syntax import Expression
from bqr_jax.errors import InputError, listing, unknown
from bqr_jax.terms.base import Context, PenalisedTerm, variable_name
from bqr_jax.terms.coefficient_prior import WEAK

# Per function: its number of covariates, and its default and greatest number of splines for each.
_SMOOTHS = {"s": (1, 20, 200), "te": (2, 7, 30)}
_OPTIONS = {"s": ("by", "k", "period", "monotone"), "te": ("by", "k")}
_DIRECTIONS = {None: 0, False: 0, True: 1, "increasing": 1, "decreasing": -1}
_FEWEST_SPLINES = 4
# A sweep's cost is as the square of all the splines, so with many curves each has fewer by default.
_MANY_CURVES, _SPLINES_AMONG_MANY = 3, 12
_FEWEST_DISTINCT = 3
# A column is left out if less than this share of its length is new.
_COLLINEAR = 1e-7
_LEAST_MASS = 1e-9
_PROBES = np.linspace(0.05, 0.95, 5)


@dataclass(frozen=True)
class Smooth(SpecialTerm):
    """`direction` is 1 for a curve that may only rise, and -1 for one that may only fall."""

    name: str
    covariates: tuple[Expression, ...]
    by: Expression | None
    size: int
    period: float | None
    direction: int

    @classmethod
    def parse(cls, expression: Expression, curves: int) -> Self:
        call: Any = expression.tree
        count, size, most = _SMOOTHS[function := call.func.id]
        size = min(size, _SPLINES_AMONG_MANY) if curves >= _MANY_CURVES else size
        covariates = tuple(Expression(node, expression.aliases) for node in call.args)
        if len(set(map(str, covariates))) != count or len(covariates) != count:
            raise InputError(
                f"Cannot read {expression}. Write s(x) for a curve, or te(x, z) for a surface."
            )
        nodes = {str(keyword.arg): keyword.value for keyword in call.keywords}
        if strange := [name for name in nodes if name not in _OPTIONS[function]]:
            raise unknown(f"option of {function}() called", strange[0], _OPTIONS[function])
        by = Expression(nodes.pop("by"), expression.aliases) if "by" in nodes else None
        given = {name: _constant(expression, name, node) for name, node in nodes.items()}
        size, period, monotone = given.get("k", size), given.get("period"), given.get("monotone")
        if size not in range(_FEWEST_SPLINES, most + 1):
            raise InputError(f"In {expression}, `k` must be a whole number from 4 to {most}.")
        if period is not None and not (isinstance(period, int | float) and 0 < period < 1e300):
            raise InputError(f"In {expression}, `period` must be a positive number.")
        if monotone not in _DIRECTIONS:
            raise InputError(f'In {expression}, `monotone` must be "increasing" or "decreasing".')
        if period and monotone:
            raise InputError(f"{expression} cannot be both periodic and monotone. Leave one out.")
        return cls(str(expression), covariates, by, int(size), period, _DIRECTIONS[monotone])

    @property
    def covariates_read(self) -> list[Expression]:
        return [*self.covariates, *filter(None, [self.by])]

    def columns(self, frame: pd.DataFrame) -> tuple[Any, list[Expression]]:
        factors = [self.by] if self.by and blocks.is_factor(self.by, frame) else []
        return special.columns_of(self.covariates if factors else self.covariates_read), factors

    def learn(self, sample: Sample) -> list[list[float]]:
        spec, values, levels, *_ = sample
        if encoding.levels_of([spec]) or values.shape[1] != len(spec.formula):
            raise InputError(
                f"{self.name} needs one number in each row for each covariate. For a category, "
                "write s(x, by=g) or (1 | g)."
            )
        for name, column in zip(spec.column_names, values.T[: len(self.covariates)], strict=False):
            if (count := len(np.unique(column))) < _FEWEST_DISTINCT:
                raise InputError(
                    f"{name!r} has only {count} distinct values, which leave no curve for "
                    f"{self.name} to fit. Write it as an ordinary term."
                )
        if self.by and not levels:
            if not values[:, -1].any():
                raise InputError(f"The `by` of {self.name} is zero in every row. Remove the term.")
            if self.direction:
                raise InputError(
                    f"{self.name} can be monotone only by a factor. Write by=C({self.by})."
                )
        width, fix = max(len(levels), 1) * self.size ** len(self.covariates), "Lower its `k`."
        limits.check(width, limits.TERMS, f"{self.name} makes {{}} terms", fix)
        limits.check(width * len(values), limits.CELLS, f"{self.name} makes {{}} numbers", fix)
        each = values.T[: len(self.covariates)]
        return [splines.quantile_knots(x, self.size).tolist() for x in each]

    def bind(self, design: Design, encoder: Encoder, context: Context) -> "SmoothTerm":
        free = replace(encoder, term=replace(self, direction=0))
        return SmoothTerm(design, free if context.inherited else encoder, context)


class _Part(NamedTuple):
    """B-spline coefficients, one set in each column. `words` name a part that has a size."""

    coefficients: Float[np.ndarray, "k m"]
    bends: bool
    words: tuple[str, ...]


class SmoothTerm(PenalisedTerm):
    """Its coefficients are the B-splines'. Straight parts that earlier terms have are left out."""

    def __init__(self, design: Design, encoder: Encoder, context: Context) -> None:
        self.encoder, self.smooth = encoder, cast(Smooth, encoder.term)
        self.name, self.unit = context.prefix + variable_name(encoder.term.name), context.unit
        self.scale = context.scale("smooth_sd", encoder.term.name)
        self._fitted = design.rows.blocks[encoder.term.name]
        self._shares = design.weights / design.weights.sum()
        self._raw = self.basis(self._fitted)
        # The first part is the constant, which only a curve with a `by` may have.
        parts = self._parts()[0 if self.smooth.by else 1 :]
        self._size, self.straight = len(parts[0].coefficients), np.empty((len(self._raw), 0))
        kept = [
            self._smoothest(x, context.inherited)
            if x.bends
            else self._new_columns(x, context.earlier)
            for x in self._by_level(parts)
        ]
        self.transform = np.hstack([part.coefficients for part in kept])
        owners = np.repeat(np.arange(len(kept)), [part.coefficients.shape[1] for part in kept])
        self.blocks = np.array([owners == place for place, x in enumerate(kept) if x.bends])
        labels = (f"[{', '.join(x.words)}]" * bool(x.words) for x in kept if x.bends)
        self.sizes = [f"sd({self.name}{variable_name(label)})" for label in labels]

    @property
    def matrix(self) -> Float[np.ndarray, "n p"]:
        return self._raw @ self.transform

    @property
    def prior_words(self) -> str:
        shape = {0: "", 1: "rising ", -1: "falling "}[self.smooth.direction]
        return (
            f"{len(self.transform)} {shape}B-splines, with sd ~ HalfStudentT(3, {self.scale:.4g})"
        )

    def columns(self, rows: Rows) -> Float[np.ndarray, "n k"]:
        return self.basis(rows.blocks[self.smooth.name])

    def constrained(self, coefficients: Float[np.ndarray, "sample k"]) -> np.ndarray:
        """A monotone curve is the nearest to each draw that has its coefficients in order.

        That is Lin and Dunson's (2014) projection. Unlike a truncated prior, it can be flat.
        """
        if not self.smooth.direction:
            return coefficients
        masses = (self._shares @ self._raw).reshape(-1, self._size) + _LEAST_MASS
        nearest = partial(optimize.isotonic_regression, increasing=self.smooth.direction > 0)
        curves = coefficients.reshape(len(coefficients), *masses.shape).copy()
        for draw, level in np.argwhere((self.smooth.direction * np.diff(curves) < 0).any(axis=-1)):
            curves[draw, level] = nearest(curves[draw, level], weights=masses[level]).x
        return curves.reshape(coefficients.shape)

    def basis(self, block: Block) -> Float[np.ndarray, "n k"]:
        count, levels = len(self.smooth.covariates), len(self.encoder.levels)
        factors = [self._margin(place, block.values[:, place]) for place in range(count)]
        factors.insert(0, np.eye(levels)[block.codes] if levels else block.values[:, count:])
        return reduce(_row_products, (each for each in factors if each.shape[1]))

    def probes(self, variables: Mapping[str, Any]) -> Float[np.ndarray, "*draws probe"]:
        """Its values at a few rows from along each curve."""
        order = np.lexsort([self._fitted.values[:, 0], self._fitted.codes])
        count = len(_PROBES) * len(self.sizes)
        rows = order[(np.linspace(_PROBES[0], _PROBES[-1], count) * len(order)).astype(int)]
        return variables[self.name] @ self._raw[rows[self._raw[rows].any(axis=1)]].T

    def warnings(self, rows: Rows) -> Iterator[str]:
        if self.smooth.period:
            return
        values = rows.blocks[self.smooth.name].values.T
        for name, knots, x in zip(self.smooth.covariates, self.encoder.knots, values, strict=False):
            slack = 1e-9 * (knots[-1] - knots[0])
            if (is_beyond := (x < knots[0] - slack) | (x > knots[-1] + slack)).any():
                yield (
                    f"{is_beyond.sum()} of these {len(x)} rows (labelled "
                    f"{listing(rows.labels[is_beyond], most=4)}) have {name} outside the fitted "
                    f"{knots[0]:.4g} to {knots[-1]:.4g}. There {self.smooth.name} goes on "
                    "straight, and its intervals do not allow for any bend."
                )

    def _margin(self, place: int, values: np.ndarray) -> np.ndarray:
        if self.smooth.period:
            return splines.periodic_basis(values, self.smooth.period, self.smooth.size)
        return splines.basis(values, self.encoder.knots[place])

    def _parts(self) -> list[_Part]:
        """The products of each covariate's constant, line and bend."""
        count, parts = len(self.smooth.covariates), []
        by = self._fitted.values[:, count:]
        width = np.sqrt(self._shares @ by[:, 0] ** 2) if by.size else 1.0
        for factors in product(*map(self._parts_along, range(count))):
            bends = any(each.bends for each in factors)
            coefficients = reduce(np.kron, (each.coefficients for each in factors))
            words = sum((each.words for each in factors), ()) if count > 1 else ()
            parts.append(_Part(coefficients * (1 if bends else WEAK) / width, bends, words))
        return parts

    def _parts_along(self, place: int) -> list[_Part]:
        """Over the fitted rows they are uncorrelated, and each has a mean square of 1."""
        name, shares = str(self.smooth.covariates[place]), self._shares
        basis = self._margin(place, self._fitted.values[:, place])
        identity, gram = np.eye(basis.shape[1]), (basis.T * shares) @ basis
        straight = [_Part(np.ones((len(identity), 1)), False, ())]
        if self.smooth.period:
            changes = np.roll(identity, 1, 0) - 2 * identity + np.roll(identity, -1, 0)
        else:
            places, ramps = splines.ramps(self._fitted.values[:, place], self.encoder.knots[place])
            gaps = np.diff(places)[:, None]
            changes = np.diff(np.diff(identity, axis=0) / gaps, axis=0) * (gaps[1:] + gaps[:-1])
            line = (line := np.column_stack([*ramps, places])) - shares @ basis @ line
            line = line @ np.linalg.inv(np.linalg.cholesky(line.T @ gram @ line)).T
            straight.append(_Part(line, False, (f"linear {name}",)))
        lines = np.hstack([part.coefficients for part in straight])
        _, singular, axes = np.linalg.svd(changes)
        rank = len(identity) - len(straight)
        bend = axes[:rank].T / singular[:rank]
        bend -= lines @ (lines.T @ gram @ bend)
        # The prior is the same in any rotation, and the samplers do best on uncorrelated columns.
        squares, rotation = np.linalg.eigh(bend.T @ gram @ bend)
        return [*straight, _Part(bend @ rotation / np.sqrt(squares.sum()), True, (name,))]

    def _by_level(self, parts: list[_Part]) -> Iterator[_Part]:
        levels = self.encoder.levels or [""]
        for own, level in zip(np.eye(len(levels)), levels, strict=True):
            for coefficients, bends, words in parts:
                yield _Part(
                    np.kron(own[:, None], coefficients), bends, (level,) * bool(level) + words
                )

    def _smoothest(self, part: _Part, count: int) -> _Part:
        """The columns that vary most under the prior, or all of them if `count` is zero."""
        if not count:
            return part
        order = np.argsort(-self._shares @ (self._raw @ part.coefficients) ** 2)
        return part._replace(coefficients=part.coefficients[:, order[:count]])

    def _new_columns(self, part: _Part, earlier: np.ndarray) -> _Part:
        """What a straight part adds to the columns before it, which it then joins."""
        are_new = []
        for column in (self._raw @ part.coefficients).T:
            known = np.hstack([earlier, self.straight])
            known /= np.linalg.norm(known, axis=0)
            rest = column - known @ linalg.lstsq(known, column, lapack_driver="gelsy")[0]
            are_new.append(np.linalg.norm(rest) > _COLLINEAR * np.linalg.norm(column))
            if are_new[-1]:
                self.straight = np.column_stack([self.straight, column])
        # The last column is the line, and any others are ramps across wide gaps.
        is_line = np.diff(part.coefficients[:, -1].reshape(-1, self._size)).any()
        if self.smooth.direction and is_line and not are_new[-1]:
            raise InputError(
                f"{self.smooth.name} holds its own slope, so {self.smooth.covariates[0]} cannot "
                "be in the formula beside it. Remove that term."
            )
        return part._replace(coefficients=part.coefficients[:, are_new])


def _row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def _constant(expression: Expression, name: str, node: ast.expr) -> Any:
    if not isinstance(node, ast.Constant):
        raise InputError(
            f"In {expression}, `{name}` must be written out, as a number or in quotes."
        )
    return node.value
