"""Penalised splines: `s(x)` and `te(x, z)`, with their `by`, `period` and `monotone`.

A curve is a sum of cubic B-splines, whose changes of slope from one coefficient to the next are
independent normals (Eilers and Marx 1996; Lang and Brezger 2004). So it is a straight line, with a
weak prior, plus a bend whose size has a half-t prior. A surface is the products of two such sets of
parts, and each product that bends has its own size (Wood, Scheipl and Faraway 2013).
"""

from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import product
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float
from scipy import linalg

from bqr_jax.data import splines
from bqr_jax.data.blocks import Block, Encoder
from bqr_jax.data.design import Design, Rows
from bqr_jax.data.special import Smooth
from bqr_jax.errors import InputError, listing
from bqr_jax.terms.base import Term, Variables, variable_name
from bqr_jax.terms.coefficient_prior import WEAK

# A column is left out if less than this share of its length is new.
_COLLINEAR = 1e-7
_PROBES = np.linspace(0.05, 0.95, 5)


class _Part(NamedTuple):
    """B-spline coefficients, one set in each column. `words` name a part that has a size."""

    coefficients: Float[np.ndarray, "k m"]
    bends: bool
    words: tuple[str, ...]


class SmoothTerm(Term):
    """The posterior holds the B-splines' coefficients, which are `unit * transform @ theta`.

    `blocks` marks the elements of theta that share each of the `sizes`; the rest are standard
    normal. Straight parts that the columns `earlier` already have are left out, and `straight`
    holds the columns of those that are kept. `scale` is that of the sizes' prior.
    """

    def __init__(
        self, design: Design, encoder: Encoder, earlier: np.ndarray, unit: float, scale: float
    ) -> None:
        self.encoder, self.smooth = encoder, cast(Smooth, encoder.term)
        self.name, self.unit, self.scale = variable_name(encoder.term.name), unit, scale
        self._fitted = design.rows.blocks[encoder.term.name]
        self._shares = design.weights / design.weights.sum()
        self._raw = self.basis(self._fitted)
        parts = self._parts()
        self._size, self.straight = len(parts[0].coefficients), np.empty((len(self._raw), 0))
        kept = [x for x in self._by_level(parts) if x.bends or self._is_new(x, earlier)]
        self.transform = np.hstack([part.coefficients for part in kept])
        owners = np.repeat(np.arange(len(kept)), [part.coefficients.shape[1] for part in kept])
        self.blocks = np.array([owners == place for place, x in enumerate(kept) if x.bends])
        labels = (f"[{', '.join(x.words)}]" * bool(x.words) for x in kept if x.bends)
        self.sizes = [f"sd({self.name}{variable_name(label)})" for label in labels]

    @property
    def matrix(self) -> Float[np.ndarray, "n p"]:
        """At the fitted rows, what theta multiplies."""
        return self._raw @ self.transform

    @property
    def constraints(self) -> Float[np.ndarray, "curve k-1 p"]:
        """A spline rises if its coefficients do, so these times theta may not be negative."""
        by_level = self.transform.reshape(-1, self._size, self.transform.shape[1])
        return (
            self.smooth.direction
            * np.diff(by_level, axis=1)[: None if self.smooth.direction else 0]
        )

    @property
    def coords(self) -> dict[str, Any]:
        return {f"{self.name} basis": range(len(self.transform))}

    @property
    def prior_words(self) -> str:
        shape = {0: "", 1: "rising ", -1: "falling "}[self.smooth.direction]
        return (
            f"{len(self.transform)} {shape}B-splines, with sd ~ HalfStudentT(3, {self.scale:.4g})"
        )

    @property
    def follows_coefficients(self) -> bool:
        return not self.smooth.direction

    def basis(self, block: Block) -> Float[np.ndarray, "n k"]:
        count, levels = len(self.smooth.covariates), len(self.encoder.levels)
        factors = [self._margin(place, block.values[:, place]) for place in range(count)]
        factors.insert(0, np.eye(levels)[block.codes] if levels else block.values[:, count:])
        return reduce(_row_products, (each for each in factors if each.shape[1]))

    def values(self, variables: Mapping[str, Any], rows: Rows) -> Float[np.ndarray, "*draws n"]:
        return variables[self.name] @ self.basis(rows.blocks[self.smooth.name]).T

    def variables(self, thetas: np.ndarray, sds: Float[np.ndarray, "sample size"]) -> Variables:
        sizes: Variables = {
            x: ((), self.unit * sd) for x, sd in zip(self.sizes, sds.T, strict=True)
        }
        return {self.name: (tuple(self.coords), self.unit * thetas @ self.transform.T)} | sizes

    def probes(self, variables: Mapping[str, Any]) -> Float[np.ndarray, "*draws probe"]:
        """Its values at a few rows from along each curve, on which convergence is judged."""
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

    def state(self) -> dict[str, Any]:
        return {"kind": "smooth", "parts": [self.encoder.state]}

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
            # With these as its coefficients, a spline is x itself.
            knots = splines.clamped(self.encoder.knots[place]).t
            places = np.convolve(knots[1:-1] - knots[0], np.ones(3) / 3, "valid")
            gaps = np.diff(places)[:, None]
            changes = np.diff(np.diff(identity, axis=0) / gaps, axis=0) * (gaps[1:] + gaps[:-1])
            line = places - shares @ basis @ places
            straight.append(
                _Part(line[:, None] / np.sqrt(line @ gram @ line), False, (f"linear {name}",))
            )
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

    def _is_new(self, part: _Part, earlier: np.ndarray) -> bool:
        """Whether a straight part adds to the columns before it. If so, it joins them."""
        column, known = self._raw @ part.coefficients, np.hstack([earlier, self.straight])
        known /= np.linalg.norm(known, axis=0)
        rest = column - known @ linalg.lstsq(known, column, lapack_driver="gelsy")[0]
        if is_new := np.linalg.norm(rest) > _COLLINEAR * np.linalg.norm(column):
            self.straight = np.hstack([self.straight, column])
        elif self.smooth.direction and np.diff(part.coefficients.reshape(-1, self._size)).any():
            raise InputError(
                f"{self.smooth.name} holds its own slope, so {self.smooth.covariates[0]} cannot "
                "be in the formula beside it. Remove that term."
            )
        return bool(is_new)


def _row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
