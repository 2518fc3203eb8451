"""An offset after a formula's `|`, as in `y ~ x | offset(log(se))`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bqr_jax.data import blocks, special
from bqr_jax.data.design import Design, Rows
from bqr_jax.data.special import Sample, SpecialTerm
from bqr_jax.data.syntax import Expression
from bqr_jax.terms.base import Context, Term


@dataclass(frozen=True)
class Offset(SpecialTerm):
    name: str
    expression: Expression

    @property
    def covariates_read(self) -> list[Expression]:
        return [self.expression]

    def columns(self, frame: pd.DataFrame) -> tuple[Any, list[Expression]]:
        blocks.offset(self.expression, frame)
        return special.columns_of([self.expression]), []

    def learn(self, sample: Sample) -> list[list[float]]:
        return []

    def bind(self, design: Design, encoder: blocks.Encoder, context: Context) -> "OffsetTerm":
        return OffsetTerm(context.prefix + self.name, self.name)


@dataclass
class OffsetTerm(Term):
    """`block` is its name in the rows."""

    name: str
    block: str
    sizes = ()

    @property
    def coords(self) -> dict[str, Any]:
        return {}

    @property
    def prior_words(self) -> str:
        return "a coefficient of 1"

    def values(self, variables: Mapping[str, Any], rows: Rows) -> Float[np.ndarray, " n"]:
        return rows.blocks[self.block].values[:, 0]
