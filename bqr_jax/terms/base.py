"""What every kind of term provides, and the sum of terms that a model sees."""

from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float

from bqr_jax.data.design import Rows

# Per name, a variable's dimensions after that of the draws, and its values.
Variables: TypeAlias = dict[str, tuple[tuple[str, ...], np.ndarray]]


class Term(Protocol):
    """Some columns, the prior of their coefficients, and what is needed to build them again.

    `name` is the posterior's variable for the coefficients. A term with hyperparameters reads and
    draws them as further variables, under names of its own.
    """

    name: str

    @property
    def coords(self) -> dict[str, list]:
        """The labels along each dimension of the term's variables."""

    @property
    def prior_words(self) -> str:
        """The prior, for a person to read."""

    @property
    def has_proper_prior(self) -> bool: ...

    def columns(self, rows: Rows) -> Any:
        """A matrix with a column per coefficient. It is only multiplied, so it may be sparse."""

    def log_prior(self, variables: Mapping[str, Any]) -> Any:
        """The log density of one draw's variables, in NumPy or JAX."""

    def draw_prior(self, rng: np.random.Generator, count: int) -> Variables: ...

    def state(self) -> dict[str, Any]:
        """All that the term learnt from the fitted rows, such as knots and levels, for JSON."""


class Predictor(tuple[Term, ...]):
    """The sum of a formula's terms."""

    def __call__(self, variables: Mapping[str, Any], rows: Rows) -> Float[Any, "*draws n"]:
        first, *others = (variables[term.name] @ term.columns(rows).T for term in self)
        return sum(others, first)

    @property
    def coords(self) -> dict[str, list]:
        return {dim: labels for term in self for dim, labels in term.coords.items()}

    @property
    def prior_words(self) -> str:
        return ". ".join(f"{term.name}: {term.prior_words}" for term in self)

    @property
    def has_proper_prior(self) -> bool:
        return all(term.has_proper_prior for term in self)

    def log_prior(self, variables: Mapping[str, Any]) -> Any:
        return sum(term.log_prior(variables) for term in self)

    def draw_prior(self, rng: np.random.Generator, count: int) -> Variables:
        return {name: each for term in self for name, each in term.draw_prior(rng, count).items()}
