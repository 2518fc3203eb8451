"""Effects that differ between groups: `(1 + x | g)`, and the fixed effects of a large factor.

Each group's effects are normal with one covariance, which has Huang and Wand's (2013) prior. Under
it each standard deviation is half-t. Fixed effects are independent, with a wide variance.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from itertools import accumulate, combinations
from typing import Any, Self, cast

import formulaic
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from bqr_jax.data import blocks, checks, expansion, limits, special, text
from bqr_jax.data.blocks import Encoder
from bqr_jax.data.design import Design, Rows
from bqr_jax.data.formula import Formula
from bqr_jax.data.special import Sample, Special, SpecialTerm, Token
from bqr_jax.data.syntax import Expression
from bqr_jax.errors import InputError
from bqr_jax.terms.base import Context, Term, Variables, variable_name

# The prior sd of a fixed effect, in spreads of the response.
FIXED_SD = 5.0
_PROBES = 5
# A factor with more levels than this is not given a column for each.
MOST_LISTED = 200


@dataclass(frozen=True)
class Grouping(SpecialTerm):
    """`slopes` are formulaic's terms, which vary between the combinations of the `factors`.

    A grouping that is not random is an ordinary factor with too many levels to list.
    """

    name: str
    slopes: Any
    factors: tuple[Expression, ...]
    is_random: bool = True

    @classmethod
    def parse(
        cls, formula: str, inside: list[Token], factors: dict[str, Expression]
    ) -> Iterator[Self]:
        """As in lme4, `a/b` is `a` and `a:b`, and `||` makes the slopes independent."""
        bars = [place for place, token in enumerate(inside) if token in ("|", "||")]
        depths = list(accumulate((token == "(") - (token == ")") for token in inside))
        if len(bars) > 1 or depths[bars[0]] or bars[0] in (0, len(inside) - 1) or "." in inside:
            raise InputError(
                f"Cannot read a group term in {formula!r}. Write (1 | g) or (1 + x | g)."
            )
        (bar,), left_side = bars, list[Token]([Expression.of_column("y"), "~"])
        (slopes,), own = expansion.expand(formula, [*left_side, *inside[:bar]], ())
        (labels,), names = expansion.expand(formula, [*left_side, "0", "+", *inside[bar + 1 :]], ())
        if nested := [
            code
            for code, each in (own | names).items()
            if special.function_of(each) or " | " in code
        ]:
            raise InputError(
                f"{nested[0]} cannot be inside a group term. For a curve in each, write s(x, by=g)."
            )
        factors |= own | names
        for term in labels:
            if not term.degree:
                raise InputError(f"In {formula!r}, what follows a | must name the groups' column.")
            grouped_by = tuple(names[factor.expr] for factor in term.factors)
            for some in [[each] for each in slopes] if inside[bar] == "||" else [list(slopes)]:
                left = " + ".join(["0"] * bool(some[0].degree) + list(map(str, some)))
                name = f"{left} | {':'.join(map(str, grouped_by))}"
                yield cls(name, formulaic.SimpleFormula(some), grouped_by)

    def __str__(self) -> str:
        return f"({self.name})" if self.is_random else self.name

    @property
    def group_labels(self) -> tuple[Expression, ...]:
        return self.factors

    @property
    def factor_name(self) -> str:
        return ":".join(map(str, self.factors))

    def columns(self, frame: pd.DataFrame) -> tuple[Any, tuple[Expression, ...]]:
        return self.slopes, self.factors

    def learn(self, sample: Sample) -> list[list[float]]:
        name, values, levels = self.factor_name, sample.values, sample.levels
        checks.check_levels(name, levels)
        text.warn_of_spellings(name, levels)
        limits.check(len(levels), limits.GROUPS, f"{name!r} has {{}} categories", "Merge some.")
        what, fix = f"({self.name}) gives each group {{}} effects", "Let fewer slopes vary."
        limits.check(values.shape[1], limits.SLOPES, what, fix)
        if len(levels) > 0.9 * len(values):
            raise InputError(
                f"{name!r} has {len(levels):,} categories in {len(values):,} rows, so their "
                "effects cannot be told from the errors. Leave it out if it only labels the rows."
            )
        if (
            np.linalg.matrix_rank(values / np.abs(values).max(axis=0, initial=1e-300))
            < values.shape[1]
        ):
            raise InputError(f"The slopes of ({self.name}) are constant or collinear. Remove one.")
        return []

    def bind(self, design: Design, encoder: Encoder, context: Context) -> "GroupTerm":
        random = replace(encoder, term=replace(self, is_random=True))
        return GroupTerm(design, random if context.inherited else encoder, context)


class AbsorbingDesign(Design):
    """A large factor that stands alone beside an intercept has no columns, and is a grouping."""

    @staticmethod
    def _settled(formula: Formula, frame: pd.DataFrame) -> Formula:
        terms = list(formula.parts[0])
        if len(frame) <= MOST_LISTED or terms[0].degree:
            return formula
        uses, absorbed = [factor.expr for term in terms for factor in term.factors], {}
        for term in terms[1:]:
            code = term.factors[0].expr
            if len(term.factors) > 1 or uses.count(code) > 1 or code not in formula.factors:
                continue
            name = blocks.column_of(factor := formula.factors[code])
            if name and blocks.is_declared(factor, frame) and frame[name].nunique() > MOST_LISTED:
                absorbed[term] = Grouping(
                    f"C({name})", formulaic.SimpleFormula(terms[:1]), (factor,), False
                )
        if not absorbed:
            return formula
        kept = formulaic.SimpleFormula([term for term in terms if term not in absorbed])
        more = reduce(Special.with_term, absorbed.values(), formula.special)
        return replace(formula, parts=(kept, *formula.parts[1:]), special=more)

    def check_terms(self) -> None:
        super().check_terms()
        for term in self.formula.special.terms:
            if term.group_labels and not term.is_random:
                codes = self.rows.blocks[term.name].codes
                checks.check_within(self.rows.matrix, self.terms, codes, term.name)


class GroupTerm(Term):
    """The sampler's effects multiply `columns`, which are centred and scaled.

    So the prior is on a group's effect at the average row, and on its slopes per standard
    deviation. `scale` is that prior's. The posterior holds them in the user's units.
    """

    def __init__(self, design: Design, encoder: Encoder, context: Context) -> None:
        self.encoder, self.grouping = encoder, cast(Grouping, encoder.term)
        self._prefix, self.unit, name = context.prefix, context.unit, encoder.term.name
        self.name = context.prefix + variable_name(name)
        self.scale = FIXED_SD * self.unit if self.is_fixed else context.scale("group_sd", name)
        (values, self.codes), shares = design.rows.blocks[encoder.term.name], design.weights
        self.slopes = [x.replace("Intercept", "1") for x in encoder.spec.column_names]
        self.counts = np.bincount(self.codes, design.weights, len(encoder.levels))
        mixing = np.eye(len(self.slopes))
        if self.slopes[0] == "1":
            mixing[0, 1:] = -np.average(values[:, 1:], axis=0, weights=shares)
        self._mixing = mixing / np.sqrt(np.average((values @ mixing) ** 2, axis=0, weights=shares))
        self.columns = values @ self._mixing

    @property
    def is_fixed(self) -> bool:
        return not self.grouping.is_random

    @property
    def size(self) -> int:
        """The number of effects."""
        return len(self.counts) * len(self.slopes)

    @property
    def sizes(self) -> list[str]:
        names = [f"sd({self.label(slope)})" for slope in self.slopes]
        names += [f"cor({self.label(', '.join(pair))})" for pair in combinations(self.slopes, 2)]
        return [] if self.is_fixed else list(map(variable_name, names))

    def is_nested_in(self, clusters: Int[np.ndarray, " n"]) -> bool:
        """Whether each group lies within one cluster."""
        return len(np.unique(self.codes * len(clusters) + clusters)) == len(self.counts)

    def label(self, slope: str) -> str:
        return f"{self._prefix}{slope} | {self.grouping.factor_name}"

    @property
    def coords(self) -> dict[str, Any]:
        slopes = {f"{self.name} slope": self.slopes} if len(self.slopes) > 1 else {}
        return {f"{self.name} level": self.encoder.levels} | slopes

    @property
    def prior_words(self) -> str:
        if self.is_fixed:
            return f"{len(self.counts):,} fixed effects, with sd {FIXED_SD * self.unit:.4g}"
        return f"{len(self.counts):,} normal groups, with sd ~ HalfStudentT(3, {self.scale:.4g})"

    def effects(self, variables: Mapping[str, Any]) -> Float[np.ndarray, "*draws level q"]:
        return variables[self.name] if len(self.slopes) > 1 else variables[self.name][..., None]

    def values(self, variables: Mapping[str, Any], rows: Rows) -> Float[np.ndarray, "*draws n"]:
        values, codes = rows.blocks[self.grouping.name]
        effects = self.effects(variables).take(np.maximum(codes, 0), axis=-2)
        if (is_new := codes < 0).any():
            new, places = np.unique(codes[is_new], return_inverse=True)
            effects[:, is_new] = self._new_effects(variables, new)[:, places]
        return np.einsum("...nq,nq->...n", effects, values)

    def sparse_columns(self, rows: Rows) -> sparse.csr_array:
        """What the effects multiply at rows of known groups, one level after another."""
        values, codes = rows.blocks[self.grouping.name]
        size, starts = len(self.slopes), np.arange(len(codes) + 1)
        entries = values.ravel(), (size * codes[:, None] + np.arange(size)).ravel(), size * starts
        return sparse.csr_array(entries, shape=(len(codes), size * len(self.counts)))

    def constrained(self, effects: Float[np.ndarray, "sample level"]) -> np.ndarray:
        """Fixed effects are measured from their average."""
        if not self.is_fixed:
            return effects
        return effects - (effects @ self.counts / self.counts.sum())[:, None]

    def variables(self, effects: np.ndarray, covariances: np.ndarray) -> Variables:
        mixing = self.unit * self._mixing
        effects, covariances = (
            effects[:, : len(self.counts)] @ mixing.T,
            mixing @ covariances @ mixing.T,
        )
        sds, (first, second) = (
            np.diagonal(covariances, 0, 1, 2) ** 0.5,
            np.triu_indices(len(mixing), 1),
        )
        sizes = np.hstack([sds, covariances[:, first, second] / sds[:, first] / sds[:, second]])
        own: Variables = {name: ((), each) for name, each in zip(self.sizes, sizes.T, strict=False)}
        return {
            self.name: (tuple(self.coords), effects if len(mixing) > 1 else effects[..., 0])
        } | own

    def log_priors(self, variables: Mapping[str, Any]) -> Float[np.ndarray, "sample level"]:
        """The log density of each group's effects, given their covariance, up to a constant."""
        roots = self._roots(variables)
        standardised = np.linalg.solve(roots, self.effects(variables).mT)
        return -(standardised**2).sum(axis=1) / 2 - np.linalg.slogdet(roots)[1][:, None]

    def probes(self, variables: Mapping[str, Any]) -> Float[np.ndarray, "*draws probe"]:
        """The effects of a few groups, from small to large, on which convergence is judged."""
        places = np.unique(np.linspace(0, len(self.counts) - 1, _PROBES, dtype=int))
        some = self.effects(variables)[..., np.argsort(self.counts, kind="stable")[places], :]
        return some.reshape(*some.shape[:-2], -1)

    def _new_effects(self, variables: Mapping[str, Any], codes: np.ndarray) -> np.ndarray:
        """Each draw's effects for new groups. A group gets the same ones in every call.

        Neighbouring draws get opposite normals, so that these add little to a mean.
        """
        count, size, _ = (roots := self._roots(variables)).shape
        seeds = ([-code, *self.name.encode(errors="replace")] for code in codes)
        halves = [np.random.default_rng(x).normal(size=(count // 2 + 1, size)) for x in seeds]
        normals = np.stack(halves, axis=1).repeat(2, axis=0)[:count]
        normals[::2] *= -1
        return normals @ roots.mT

    def _roots(self, variables: Mapping[str, Any]) -> Float[np.ndarray, "sample q q"]:
        """The Cholesky factor of each draw's covariance."""
        size, sizes = len(self.slopes), np.column_stack([variables[name] for name in self.sizes])
        correlations = np.tile(np.eye(size), (len(sizes), 1, 1))
        first, second = np.triu_indices(size, 1)
        correlations[:, first, second] = correlations[:, second, first] = sizes[:, size:]
        return sizes[:, :size, None] * np.linalg.cholesky(correlations + 1e-12 * np.eye(size))
