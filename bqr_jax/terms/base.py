"""What every kind of term provides, and the sum of terms that a model sees."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from bqr_jax.data.blocks import Encoder
from bqr_jax.data.design import Design, Rows
from bqr_jax.errors import InputError, unknown

# Per name, a variable's dimensions after that of the draws, and its values.
Variables: TypeAlias = dict[str, tuple[tuple[str, ...], np.ndarray]]
# The degrees of freedom of the half-t priors on the terms' sizes, and Huang and Wand's nu.
DEGREES = 3.0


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


class BasisTerm(Term, ABC):
    """A term that is its coefficients times a dense matrix."""

    @abstractmethod
    def columns(self, rows: Rows) -> Float[np.ndarray, "n k"]: ...

    def values(self, variables: Mapping[str, Any], rows: Rows) -> Float[Any, "*draws n"]:
        return variables[self.name] @ self.columns(rows).T


class PenalisedTerm(BasisTerm):
    """The posterior holds its coefficients, which are `unit * transform @ theta`.

    `blocks` marks the elements of theta that share each of the `sizes` as their sd, and the rest
    are standard normal. `scale` is that of the sizes' half-t prior. `straight` holds any columns
    that are straight lines, which later terms then leave out.
    """

    unit: float
    scale: float
    transform: Float[np.ndarray, "k p"]
    blocks: Bool[np.ndarray, "size p"]
    sizes: list[str]
    straight: Float[np.ndarray, "n m"]

    @property
    @abstractmethod
    def matrix(self) -> Float[np.ndarray, "n p"]:
        """At the fitted rows, what theta multiplies."""

    @abstractmethod
    def probes(self, variables: Mapping[str, Any]) -> Float[np.ndarray, "*draws probe"]:
        """A few of its values, on which convergence is judged."""

    @property
    def coords(self) -> dict[str, Any]:
        return {f"{self.name} basis": range(len(self.transform))}

    def degrees_of_freedom(self, variables: Mapping[str, np.ndarray]) -> float:
        """From draws: the sum of the shares of theta's prior variances that the data remove."""
        thetas = variables[self.name] @ np.linalg.pinv(self.transform).T
        variances = np.array([np.mean(variables[name] ** 2) for name in self.sizes]) @ self.blocks
        variances += self.unit**2 * ~self.blocks.any(axis=0)
        return (1 - thetas.var(axis=0) / variances).clip(0).sum()

    def variables(self, thetas: np.ndarray, sds: Float[np.ndarray, "sample size"]) -> Variables:
        sizes: Variables = {
            x: ((), self.unit * sd) for x, sd in zip(self.sizes, sds.T, strict=True)
        }
        return {self.name: (tuple(self.coords), self.unit * thetas @ self.transform.T)} | sizes


@dataclass
class Context:
    """What a term's prior depends on: the model's options and the size of the response.

    `earlier` are the straight columns of the terms before it. `asked` records, for each option,
    the names of the terms that it applies to.

    In a model of several parts, `prefix` starts the names of a later part's terms, and
    `usual_scale` is the scale of their sizes. A term that is `inherited` from the location has no
    constraint and no fixed effects, and keeps only that many of each curve's smoothest components.
    """

    options: Any
    unit: float
    earlier: Float[np.ndarray, "n k"]
    asked: dict[str, list[str]] = field(default_factory=dict)
    prefix: str = ""
    usual_scale: float | None = None
    inherited: int = 0

    def scale(self, option: str, name: str) -> float:
        """The scale that an option such as `smooth_sd` gives this term's half-t prior."""
        if self.usual_scale:
            return self.usual_scale
        self.asked.setdefault(option, []).append(name)
        if not isinstance(given := getattr(self.options, option), Mapping):
            return given or self.unit
        return next((x for key, x in given.items() if _is_spelling(key, name)), self.unit)

    def bind(self, design: Design, encoders: Iterable[Encoder]) -> list[Any]:
        """The terms at the design's rows, with their priors."""
        terms = []
        for encoder in encoders:
            terms.append(term := encoder.term.bind(design, encoder, self))
            if isinstance(term, PenalisedTerm):
                self.earlier = np.hstack([self.earlier, term.straight])
        for option in ("smooth_sd", "group_sd") * (not self.usual_scale):
            self._check(option)
        names = [name for term in terms for name in term.sizes]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Two group terms would both have {repeated[0]}. Remove one.")
        return terms

    def _check(self, option: str) -> None:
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
