"""What every kind of term provides, and the sum of terms that a model sees."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float

from bqr_jax.data.design import Rows
from bqr_jax.errors import unknown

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

    def values(self, variables: Mapping[str, Any], rows: Rows) -> Float[Any, "*draws n"]: ...

    def constrained(self, coefficients: np.ndarray, /) -> np.ndarray:
        """Draws of the sampler or of calibration, brought within any constraint."""
        return coefficients

    def warnings(self, rows: Rows) -> Iterable[str]:
        """About predicting at these rows."""
        return ()

    def state(self) -> dict[str, Any]:
        """All that the term learnt from the fitted rows, such as knots and levels, for JSON."""


class BasisTerm(Term, ABC):
    """A term that is its coefficients times a dense matrix."""

    @abstractmethod
    def columns(self, rows: Rows) -> Float[np.ndarray, "n k"]: ...

    def values(self, variables: Mapping[str, Any], rows: Rows) -> Float[Any, "*draws n"]:
        return variables[self.name] @ self.columns(rows).T


@dataclass
class Context:
    """What a term's prior depends on: the model's options and the size of the response.

    `earlier` are the straight columns of the terms before it. `asked` records, for each option,
    the names of the terms that it applies to.
    """

    options: Any
    unit: float
    earlier: Float[np.ndarray, "n k"]
    asked: dict[str, list[str]] = field(default_factory=dict)

    def scale(self, option: str, name: str) -> float:
        """The scale that an option such as `smooth_sd` gives this term's half-t prior."""
        self.asked.setdefault(option, []).append(name)
        if not isinstance(given := getattr(self.options, option), Mapping):
            return given or self.unit
        return next((x for key, x in given.items() if _is_spelling(key, name)), self.unit)

    def check(self, option: str) -> None:
        """Refuse a scale that was given for no term."""
        given, names = getattr(self.options, option), self.asked.get(option, [])
        for key in given if isinstance(given, Mapping) else ():
            if not any(_is_spelling(key, name) for name in names):
                raise unknown(f"term for `{option}` called", key, names)


def _is_spelling(key: str, name: str) -> bool:
    return key.replace(" ", "") in (name.replace(" ", ""), f"({name})".replace(" ", ""))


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
