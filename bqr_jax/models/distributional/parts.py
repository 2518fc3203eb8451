"""The terms of each part of the model, with their priors."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bqr_jax.data.design import Design, Rows
from bqr_jax.errors import InputError
from bqr_jax.models.distributional.options import Distributional
from bqr_jax.terms import coefficient_prior
from bqr_jax.terms.base import Context, PenalisedTerm, Predictor, Variables
from bqr_jax.terms.coefficient_prior import Columns
from bqr_jax.terms.offset import Offset
from bqr_jax.terms.standardise import Standardised


class Role(NamedTuple):
    """The priors of a part after the location.

    `intercept` and `slope` are the sds of its value at the average row, and of its change over a
    column's sd. `size` is the scale of its terms' sizes. Terms that it inherits from the location
    share the scale `inherited_size` among them, and keep so many `components` of each curve.
    """

    intercept: float
    slope: float
    size: float
    inherited_size: float
    components: int


ROLES = {
    "scale": Role(2.5, 1.0, 0.5, 0.5, 10),
    "skew": Role(0.7, 0.5, 0.3, 0.2, 5),
    "heap": Role(2.5, 2.5, 1.0, 2.0, 20),
}


@dataclass
class Coefficients(PenalisedTerm):
    """A part's linear terms, whose coefficients are `origin + unit * transform @ theta`.

    `places` are their columns in the rows' matrix, or -1 for an intercept that it lacks.
    """

    name: str
    labels: list[str]
    places: list[int]
    origin: Float[np.ndarray, " p"]
    transform: Float[np.ndarray, "p p"]
    words: str
    fitted: Rows
    unit: float = 1.0
    # The scale of the size that its slopes share, or 0 if they are not shrunk.
    scale: float = 0.0

    def __post_init__(self) -> None:
        self.straight = self.columns(self.fitted)
        self.sizes = [f"sd({self.name}: slopes)"] * bool(self.scale)
        self.blocks = np.tile(np.arange(len(self.labels)) > 0, (len(self.sizes), 1))

    @property
    def coords(self) -> dict[str, Any]:
        return {f"{self.name}_term": self.labels}

    @property
    def prior_words(self) -> str:
        return self.words

    @property
    def matrix(self) -> Float[np.ndarray, "n p"]:
        return self.straight @ self.transform

    def columns(self, rows: Rows) -> Float[np.ndarray, "n p"]:
        return np.column_stack([rows.matrix, np.ones(len(rows.matrix))])[:, self.places]

    def variables(self, thetas: np.ndarray, sds: np.ndarray) -> Variables:
        dims, values = (variables := super().variables(thetas, sds))[self.name]
        return variables | {self.name: (dims, self.origin + values)}

    def probes(self, variables: Any) -> np.ndarray:
        return variables[self.name]


def location(options: Distributional, design: Design, level: float, spread: float) -> Predictor:
    """Its priors scale with the `level` and `spread` of the latent response."""
    own = design.parts[0]
    units, shares = Standardised.of(own), design.weights / design.weights.sum()
    centre = level * units.inverse @ (shares @ units.matrix)
    sizes = Columns(own.terms, own.rows.matrix, shares, units.triangle, centre, spread, level)
    prior, words = coefficient_prior.resolve(options.prior, sizes)
    root, places = np.linalg.inv(prior.matrix), list(map(design.terms.index, own.terms))
    linear = Coefficients(
        "location", own.terms, places, root @ prior.shift, root / spread, words, design.rows, spread
    )
    context = Context(options, spread, linear.straight)
    return Predictor([linear, *context.bind(design, _encoders(design, 0))])


def later(
    name: str, place: int, design: Design, centre: float, left_out: Collection[tuple[str, str]]
) -> Predictor:
    """The part at this `place` in the formula or, if it has none, one with the location's terms."""
    role, is_inherited = ROLES[name], place >= len(design.parts)
    place = 0 if is_inherited else place
    slopes = [each for each in design.parts[place].terms if each != "Intercept"]
    if not is_inherited and slopes == design.parts[place].terms:
        raise InputError(f"The {name} needs an intercept. Remove the `0 +` or `- 1` after the |.")
    encoders = [x for x in _encoders(design, place) if (name, x.term.name) not in left_out]
    places = list(map(design.terms.index, slopes))
    size = role.inherited_size / np.sqrt(1 + len(encoders)) if is_inherited else role.size
    is_shrunk = is_inherited and (bool(slopes) or any(x.term.covariates_read for x in encoders))

    shares, columns = design.weights / design.weights.sum(), design.rows.matrix[:, places]
    means = shares @ columns
    offsets = (x.term.name for x in encoders if isinstance(x.term, Offset))
    centre -= sum(shares @ design.rows.blocks[each].values[:, 0] for each in offsets)
    sds = np.sqrt(shares @ (columns - means) ** 2)
    # A constant column stands for the intercept of a location that has none.
    widths = np.divide(
        1 if is_shrunk else role.slope, sds, out=0 * sds + 1e-9, where=sds > 1e-9 * abs(means)
    )
    transform = np.diag(np.r_[role.intercept, widths])
    transform[0, 1:] = -means * widths
    words = f"Normal({centre:.4g}, {role.intercept:g}) at the average row"
    if is_shrunk:
        words += f", and slopes per sd that are normal with sd ~ HalfStudentT(3, {size:.3g})"
    elif slopes:
        words += f", and slopes per sd that are Normal(0, {role.slope:g})"
    origin, labels = np.r_[centre, 0 * widths], ["Intercept", *slopes]
    linear = Coefficients(
        name, labels, [-1, *places], origin, transform, words, design.rows, scale=size * is_shrunk
    )
    earlier = linear.straight
    context = Context(None, 1.0, earlier, {}, f"{name}: ", size, role.components * is_inherited)
    return Predictor([linear, *context.bind(design, encoders)])


def _encoders(design: Design, place: int) -> list[Any]:
    places = design.formula.special.places
    return [each for each in design.encoders if (place, each.term.name) in places]
