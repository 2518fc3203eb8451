"""The linear term: the formula's columns, with one coefficient each."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from bqr_jax.data.design import Design, Rows
from bqr_jax.terms import coefficient_prior
from bqr_jax.terms.base import BasisTerm, Variables
from bqr_jax.terms.coefficient_prior import CoefficientPrior, Columns
from bqr_jax.terms.standardise import Standardised

# The posterior's variable for the linear term's coefficients, and their dimension.
COEFFICIENTS, TERM = "beta", "term"


@dataclass
class LinearTerm(BasisTerm):
    """`given` is the user's choice of prior. Its defaults scale with the data.

    The standardised units and the prior are worked out when first needed. `scaled_by` is another
    term to take the units from.
    """

    design: Design
    given: Any = "flat"
    scaled_by: "LinearTerm | None" = None
    name: str = COEFFICIENTS

    @cached_property
    def units(self) -> Standardised:
        return self.scaled_by.units if self.scaled_by else Standardised.of(self.design)

    @cached_property
    def magnitudes(self) -> Columns:
        """What default priors scale with."""
        return (
            Columns.of_wide(self.design)
            if self.design.is_wide
            else Columns.of(self.design, self.units)
        )

    @property
    def prior(self) -> CoefficientPrior:
        return self._resolved[0]

    @property
    def prior_words(self) -> str:
        return self._resolved[1]

    @property
    def has_proper_prior(self) -> bool:
        return self.prior.is_proper

    @property
    def coords(self) -> dict[str, list]:
        return {TERM: self.design.terms}

    def columns(self, rows: Rows) -> Float[np.ndarray, "n p"]:
        return rows.matrix

    def log_prior(self, variables: Mapping[str, Any]) -> Any:
        return self.prior.log_kernel(variables[self.name]) + self.prior.log_constant()

    def draw_prior(self, rng: np.random.Generator, count: int) -> Variables:
        return {self.name: ((TERM,), self.prior.sample(rng, (count,)))}

    def variables(self, thetas: Float[np.ndarray, "sample p"]) -> Variables:
        """Draws of the standardised coefficients, as the posterior holds them."""
        return {self.name: ((TERM,), self.units.to_beta(thetas))}

    @cached_property
    def _resolved(self) -> tuple[CoefficientPrior, str]:
        return coefficient_prior.resolve(self.given, self.magnitudes)
