"""Every prior on regression coefficients, resolved against the data into one form."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from bqr_jax.data.design import Design
from bqr_jax.errors import InputError, listing, unknown
from bqr_jax.priors import Horseshoe, Lasso, Normal, PerTerm, SpikeAndSlab
from bqr_jax.terms.standardise import Standardised

# Standard deviations of weak priors, in spreads of the response. No whitened coefficient of a mean
# regression can pass one spread, but those of correlated terms can, so they get more room.
WEAK = 2.5
_WEAK_ALONE = 10.0
_NAMES = ("weak", "flat", "normal", "lasso")
_NAMED: dict[str, Any] = {"normal": Normal(), "lasso": Lasso(), "horseshoe": Horseshoe()}


class CoefficientPrior(NamedTuple):
    """Each element of `matrix @ beta - shift` is standard normal, standard Laplace or flat.

    The masks are arrays, so one compiled sampler serves every prior.
    """

    matrix: Float[np.ndarray, "p p"]
    shift: Float[np.ndarray, " p"]
    is_normal: Float[np.ndarray, " p"]
    is_laplace: Float[np.ndarray, " p"]

    @property
    def is_proper(self) -> bool:
        return bool((self.is_normal + self.is_laplace).all())

    def log_kernel(self, beta: Any) -> Any:
        """The log density less `log_constant`, for NumPy or JAX arrays."""
        standard = beta @ self.matrix.T - self.shift
        return -0.5 * standard**2 @ self.is_normal - abs(standard) @ self.is_laplace

    def log_constant(self) -> float:
        """Zero for the flat prior, whose density is taken as 1 in the user's units."""
        normal = 0.5 * math.log(2 * math.pi) * self.is_normal.sum()
        return np.linalg.slogdet(self.matrix)[1] - normal - math.log(2) * self.is_laplace.sum()

    def information(self) -> Float[np.ndarray, "p p"]:
        """The variance of the prior's score, which is 1 for both standard forms."""
        return (self.matrix.T * (self.is_normal + self.is_laplace)) @ self.matrix

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        shape = (*shape, len(self.shift))
        standard = np.where(self.is_normal, rng.normal(size=shape), rng.laplace(size=shape))
        return (standard + self.shift) @ np.linalg.inv(self.matrix).T

    def on_theta(self, units: Standardised) -> "CoefficientPrior":
        """The same prior on the standardised coefficients."""
        shift = self.shift - self.matrix @ units.origin
        return self._replace(matrix=self.matrix @ units.jacobian, shift=shift)


class Columns(NamedTuple):
    """What default priors scale with: the terms, and the size of what they explain.

    `triangle`, `centre` and `spread` are as in `Standardised`, and `level` is the response's mean.
    """

    terms: list[str]
    matrix: Float[np.ndarray, "n p"]
    shares: Float[np.ndarray, " n"]
    triangle: Float[np.ndarray, "p p"]
    centre: Float[np.ndarray, " p"]
    spread: float
    level: float

    @classmethod
    def of(cls, design: Design, units: Standardised) -> "Columns":
        shares = design.weights / design.weights.sum()
        sizes = units.triangle, units.centre, units.spread, shares @ design.net_response.value
        return cls(design.terms, design.rows.matrix, shares, *sizes)

    @classmethod
    def of_wide(cls, design: Design) -> "Columns":
        """Too many terms cannot be whitened, so the response is centred by the intercept alone."""
        shares, value = design.weights / design.weights.sum(), design.net_response.value
        centre = (level := shares @ value) * (np.array(design.terms) == "Intercept")
        spread = np.sqrt(shares @ (value - centre.sum()) ** 2)
        return cls(design.terms, design.rows.matrix, shares, np.empty(0), centre, spread, level)


def shrinkage(prior: object, design: Design) -> Literal["lasso", "horseshoe"] | None:
    """The kind of a prior whose scale is learnt from the data."""
    prior = _NAMED.get(prior, prior) if isinstance(prior, str) else prior
    if isinstance(prior, Lasso):
        return "lasso" if _is_learnt(prior, design.is_wide) else None
    return "horseshoe" if isinstance(prior, Horseshoe) else None


def _is_learnt(prior: Lasso, is_wide: bool) -> bool:
    return is_wide and prior.scale is None if prior.learn is None else prior.learn


def check(prior: object, *, can_select: bool = False, can_learn: bool = False) -> None:
    is_named = isinstance(prior, str) and prior == "horseshoe"
    if is_named or isinstance(prior, Horseshoe) or (isinstance(prior, Lasso) and prior.learn):
        if not can_learn:
            raise InputError(
                "Only bqr.models.Laplace and Tobit learn a prior's scale. Try 'lasso'."
            )
    elif isinstance(prior, SpikeAndSlab) or (isinstance(prior, str) and prior == "spike_and_slab"):
        if not can_select:
            raise InputError("Only bqr.models.PolyaTree takes a spike-and-slab prior. Try 'lasso'.")
    elif isinstance(prior, str):
        if prior not in _NAMES:
            more = ("spike_and_slab",) * can_select + ("horseshoe",) * can_learn
            raise unknown("prior", prior, _NAMES + more)
    elif not isinstance(prior, Normal | Lasso):
        kinds = "Normal(...)" + ", SpikeAndSlab(...)" * can_select + " or Lasso(...)"
        raise InputError(f"`prior` must be a name, bqr.models.{kinds}, not {prior!r}.")


def weak(sizes: Columns | Standardised) -> CoefficientPrior:
    matrix, ones = sizes.triangle / (WEAK * sizes.spread), np.ones(len(sizes.centre))
    return CoefficientPrior(matrix, matrix @ sizes.centre, ones, 0 * ones)


def resolve(
    prior: str | Normal | Lasso | Horseshoe | SpikeAndSlab, columns: Columns
) -> tuple[CoefficientPrior, str]:
    """The prior as arrays, and in words. Of a spike and slab, it is the slab.

    Where a scale is learnt, this is the lasso in which the shared factor is 1.
    """
    terms, size = columns.terms, len(columns.terms)
    ones, zeros = np.ones(size), np.zeros(size)
    if prior == "flat":
        return CoefficientPrior(np.eye(size), zeros, zeros, zeros), "flat"
    if prior == "weak":
        words = f"weak normal, with sd {WEAK * columns.spread:.4g} on each whitened coefficient"
        return weak(columns), words
    if isinstance(prior, str):
        return resolve(_NAMED[prior], columns)
    if isinstance(prior, Normal) and prior.covariance is not None:
        if len(prior.covariance) != size:
            raise _wrong_length("covariance", len(prior.covariance), terms)
        matrix = np.linalg.inv(np.linalg.cholesky(prior.covariance))
        mean = np.nan_to_num(_by_term(prior.mean, "mean", terms))
        words = "multivariate normal, with the given mean and covariance"
        return CoefficientPrior(matrix, matrix @ mean, ones, zeros), words
    return _independent(prior, columns)


def _independent(
    prior: Normal | Lasso | Horseshoe | SpikeAndSlab, columns: Columns
) -> tuple[CoefficientPrior, str]:
    terms, shares = columns.terms, columns.shares
    is_intercept = np.array(terms) == "Intercept"
    averages = shares @ columns.matrix
    deviations = columns.matrix - averages * (is_intercept.any() & ~is_intercept)
    # Without an intercept, the other terms must carry the response's level too.
    level = 0 if is_intercept.any() else columns.level
    natural = np.hypot(columns.spread, level) / np.sqrt(shares @ deviations**2)

    is_laplace, is_learnt = np.zeros(len(terms), bool), False
    if isinstance(prior, Normal):
        widths = _by_term(prior.sd, "sd", terms)
    elif isinstance(prior, SpikeAndSlab):
        widths = _by_term(prior.sd, "sd", terms)
        is_default = np.isnan(widths) & (inclusions(prior, terms) < 1)
        usual = np.where(is_intercept, np.hypot(columns.spread, columns.level), natural)
        widths = np.where(is_default, usual, widths)
    else:
        widths = _by_term(prior.scale, "scale", terms)
        is_learnt = isinstance(prior, Horseshoe) or _is_learnt(prior, len(terms) >= len(shares))
        # A learnt prior starts from where all the terms together would explain the response.
        usual = natural / np.sqrt(len(terms) if is_learnt else 1)
        widths = np.where(is_intercept, np.nan, usual) if prior.scale is None else widths
        is_laplace = ~np.isnan(widths)
    means = _by_term(getattr(prior, "mean", 0.0), "mean", terms)
    # An intercept that the user left alone is placed at the average row, where the data are.
    is_centred = is_intercept & np.isnan(widths) & np.isnan(means)
    means = np.where(is_centred, averages @ columns.centre, np.nan_to_num(means))
    widths = np.where(np.isnan(widths), _WEAK_ALONE * natural, widths)
    matrix = np.where(is_centred[:, None], averages, np.eye(len(terms))) / widths[:, None]

    words = "; ".join(
        f"{term}{' at the average row' if centred else ''} ~ "
        f"{'Laplace' if laplace else 'Normal'}({mean:.4g}, {width:.4g})"
        for term, centred, laplace, mean, width in zip(
            terms, is_centred, is_laplace, means, widths, strict=True
        )
    )
    if is_learnt:
        kind = "horseshoe" if isinstance(prior, Horseshoe) else "lasso"
        words = f"a {kind} on {is_laplace.sum()} terms, whose shared `shrinkage` is HalfCauchy(1)"
    return CoefficientPrior(matrix, means / widths, 1.0 - is_laplace, 1.0 * is_laplace), words


def inclusions(prior: object, terms: list[str]) -> np.ndarray:
    """Each term's prior probability of its slab, which is 1 where it has no spike."""
    if not isinstance(prior, SpikeAndSlab):
        return np.ones(len(terms))
    given = _by_term(cast(PerTerm, prior.inclusion), "inclusion", terms)
    return np.where(np.isnan(given), np.where(np.array(terms) == "Intercept", 1, 0.5), given)


def _by_term(given: PerTerm | None, name: str, terms: list[str]) -> np.ndarray:
    """One value per term, and NaN where the user gave none."""
    if given is None:
        return np.full(len(terms), np.nan)
    if isinstance(given, float | int):
        return np.where(np.array(terms) == "Intercept", np.nan, given)
    if isinstance(given, Mapping):
        for term in given:
            if term not in terms:
                raise unknown("term", term, terms)
        return np.array([given.get(term, np.nan) for term in terms])
    if len(given) != len(terms):
        raise _wrong_length(name, len(given), terms)
    return np.array(given)


def _wrong_length(name: str, length: int, terms: list[str]) -> InputError:
    return InputError(
        f"The prior's `{name}` is for {length} terms, but the formula has {len(terms)}: "
        f"{listing(terms)}. Give one entry for each, in that order."
    )
