"""What every kind of term provides, and the sum of terms that a model sees."""

from collections.abc import Iterable, Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float

from bqr_jax.data.design import Rows

# Per name, a variable's dimensions after that of the draws, and its values.
Variables: TypeAlias = dict[str, tuple[tuple[str, ...], np.ndarray]]


class Term(Protocol):
    """A part of the fitted quantile, with its prior and what is needed to build it again.

    `name` is the posterior's variable for its coefficients. A term with hyperparameters keeps them
    as further variables, under names of its own.
    """

    name: str

    @property
    def coords(self) -> dict[str, Any]:
        """The labels along each dimension of the term's variables."""

    @property
    def prior_words(self) -> str:
        """The prior, for a person to read."""

    @property
    def has_proper_prior(self) -> bool:
        return True

    @property
    def follows_coefficients(self) -> bool:
        """Whether its draws may be shifted, to keep in step with calibrated linear ones."""
        return True

    def values(self, variables: Mapping[str, Any], rows: Rows) -> Float[Any, "*draws n"]: ...

    def warnings(self, rows: Rows) -> Iterable[str]:
        """About predicting at these rows."""
        return ()

    def state(self) -> dict[str, Any]:
        """All that the term learnt from the fitted rows, such as knots and levels, for JSON."""


def variable_name(text: str) -> str:
    """A saved fit's names cannot hold a slash, so it becomes a division sign."""
    return text.replace("/", "÷").replace("`", "")


class Predictor(tuple[Term, ...]):
    """The sum of a formula's terms, and of any offset."""

    def __call__(self, variables: Mapping[str, Any], rows: Rows) -> Float[Any, "*draws n"]:
        first, *others = (term.values(variables, rows) for term in self)
        return sum(others, first if isinstance(rows.offset, float) else first + rows.offset)

    @property
    def coords(self) -> dict[str, Any]:
        return {dim: labels for term in self for dim, labels in term.coords.items()}

    @property
    def prior_words(self) -> str:
        return ". ".join(f"{term.name}: {term.prior_words}" for term in self)

    @property
    def has_proper_prior(self) -> bool:
        return all(term.has_proper_prior for term in self)
