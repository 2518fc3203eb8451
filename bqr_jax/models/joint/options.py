"""The bases, priors and settings of `joint` and `joint_planes`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

from bqr_jax.errors import InputError
from bqr_jax.priors import (
    Beta,
    Cauchy,
    Gamma,
    check_choice,
    check_flags,
    check_resolution,
    number,
    settle_count,
    settle_numbers,
)

FEWEST_DEGREES = 0.5
MOST_SKEW = 3
# Beyond this, a bounded base's extreme quantiles round to its bounds.
WIDEST = 2.0
_MOST_TAIL_SD = 0.5


def _check_all_or_none(base: Any, *fields: str) -> None:
    if len({getattr(base, field) is None for field in fields}) > 1:
        raise InputError(f"Give {type(base).__name__} all of {', '.join(fields)}, or none of them.")


@dataclass(frozen=True)
class StudentT:
    """A Student-t base. What is left as None is chosen from the residuals of a median plane.

    A `skew` stretches the upper tail by exp(skew) and shrinks the lower one as much: the base is
    `loc + scale (sinh(asinh(T) + skew) - sinh(skew))`.
    """

    df: float | None = None
    loc: float = 0.0
    scale: float | None = None
    skew: float | None = 0.0

    def __post_init__(self) -> None:
        settle_numbers(self, "loc", is_positive=False)
        settle_numbers(self, "skew", is_positive=False, optional=True)
        if abs(self.skew or 0) > MOST_SKEW:
            raise InputError(f"StudentT's skew must be within ±{MOST_SKEW}, not {self.skew:g}.")
        settle_numbers(self, "df", "scale", is_positive=True, optional=True)
        if self.df is not None and not FEWEST_DEGREES <= self.df <= 1000:
            raise InputError(
                f"StudentT's df must be from {FEWEST_DEGREES} to 1000, not {self.df:g}. For "
                'lighter tails use base="normal".'
            )


@dataclass(frozen=True)
class Gaussian:
    """A normal base. A `scale` of None is chosen from the residuals of a median plane."""

    loc: float = 0.0
    scale: float | None = None

    def __post_init__(self) -> None:
        settle_numbers(self, "loc", is_positive=False)
        settle_numbers(self, "scale", is_positive=True, optional=True)


@dataclass(frozen=True, kw_only=True)
class PowerPareto:
    """A base for a positive response, with F(y) = 1 - (1 + (y / scale)**k)**-a.

    Give all three numbers, or none to have them matched to the response's quantiles.
    """

    a: float | None = None
    k: float | None = None
    scale: float | None = None

    def __post_init__(self) -> None:
        settle_numbers(self, "a", "k", "scale", is_positive=True, optional=True)
        _check_all_or_none(self, "a", "k", "scale")


@dataclass(frozen=True)
class Bounded:
    """A base for a response strictly between `lower` and `upper`.

    The logit of the way from one bound to the other is logistic, with this `centre` and `width`.
    With 0 and 1 the base is uniform. Left out, they are matched to the response's quantiles.
    """

    lower: float
    upper: float
    centre: float | None = None
    width: float | None = None

    def __post_init__(self) -> None:
        settle_numbers(self, "lower", "upper", is_positive=False)
        settle_numbers(self, "centre", is_positive=False, optional=True)
        settle_numbers(self, "width", is_positive=True, optional=True)
        _check_all_or_none(self, "centre", "width")
        if self.lower >= self.upper:
            raise InputError(
                f"Bounded's lower bound must be below its upper one, not as in {self}."
            )
        if self.width is not None and self.width > WIDEST:
            raise InputError(f"Bounded's width must be at most {WIDEST:g}, not {self.width:g}.")


BaseOptions: TypeAlias = StudentT | Gaussian | PowerPareto | Bounded
NAMED_BASES: dict[str, BaseOptions] = {
    "auto": StudentT(skew=None),
    "t": StudentT(),
    "normal": Gaussian(),
    "power_pareto": PowerPareto(),
}


@dataclass(frozen=True, kw_only=True)
class CurveOptions:
    base: Literal["auto", "t", "normal", "power_pareto"] | BaseOptions = "auto"
    domain: Mapping[str, tuple[float, float]] | None = None
    location: Literal["weak", "flat"] | Cauchy = "weak"
    variance: Literal["reference"] | Gamma = Gamma(2, 2)
    precision: Any
    grid: int
    knots: int
    resolution: float | None = None
    loose: bool = True
    tail_sd: float | None = None

    def __post_init__(self) -> None:
        if self.base == "bounded":
            raise InputError("A bounded base needs its bounds: bqr.models.Bounded(lower, upper).")
        check_choice(self, "base", *get_args(BaseOptions), names=tuple(NAMED_BASES))
        check_choice(self, "location", Cauchy, names=("weak", "flat"))
        check_choice(self, "variance", Gamma, names=("reference",))
        settle_count(self, "grid", range(10, 2001))
        settle_count(self, "knots", range(3, 52))
        check_resolution(self)
        check_flags(self, "loose")
        settle_numbers(self, "tail_sd", is_positive=False, optional=True)
        if not 0 <= (self.tail_sd or 0) <= _MOST_TAIL_SD:
            raise InputError(f"`tail_sd` must be from 0 to {_MOST_TAIL_SD}, not {self.tail_sd:g}.")
        if self.domain is not None:
            object.__setattr__(self, "domain", _domain(self.domain))


@dataclass(frozen=True, kw_only=True)
class Joint(CurveOptions):
    """Every linear quantile at once, between two monotone curves (Tokdar and Kadane).

    With several covariates, the slopes change with the quantile along one fitted direction.

    Parameters
    ----------
    base
        The distribution that the curves are centred on, and that sets their far tails: "auto" (a
        skewed t), "t", "normal" or "power_pareto", each matched to the data, or a `StudentT`,
        `Gaussian`, `PowerPareto` or `Bounded`.
    domain
        Per term, a range over which quantiles must not cross, such as `{"year": (1968, 2019)}`.
        By default they are kept apart over the fitted rows and everything between them.
    location
        The prior on the plane that is added to the curves (mu and gamma): "weak", "flat", or a
        `Cauchy` in the response's units, on standardised terms or one mapped to [-1, 1].
    variance
        The prior on the square of each curve's multiple of the base (sigma squared).
    precision, roughness, correlation
        Priors on the Gaussian process: its inverse variance (1 / kappa squared), its inverse
        squared length scale (lambda squared), and the correlation of the two curves (rho).
    grid, knots
        The number of cells that the process is integrated over, and of knots that hold it.
    resolution
        Each response is taken to lie in an interval this wide about its recorded value, so that no
        curve collapses on a heap of them. 0 is the paper's model, and the default unless there is
        such a heap. Then it is about half the typical residual, where that is least.
    loose
        Widen the paper's priors, under which tail intervals are too narrow. The tail weight is
        sampled, and the paper's uniform `correlation` runs from -1. Its `precision` becomes
        Gamma(3, 4) or, with one covariate, Gamma(3, 48) beside a `roughness` of Gamma(5, 1/20).
        Those are widened less above 400 rows, and not at all with a `resolution`. Any other prior
        that you give is kept. False is the paper's model.
    tail_sd
        The prior sd of the log of the base's tail weight (delta), where 0 fixes it. By default it
        is 0.25 if `loose` and the base is a t whose degrees of freedom come from the data.
    """

    precision: Gamma = Gamma(3, 1 / 3)
    roughness: Gamma = Gamma(5, 1 / 10)
    correlation: Beta = Beta(1, 1)
    grid: int = 40
    knots: int = 11

    def __post_init__(self) -> None:
        check_choice(self, "precision", Gamma)
        check_choice(self, "roughness", Gamma)
        check_choice(self, "correlation", Beta)
        super().__post_init__()
        if self.variance == "reference":
            raise InputError(
                'With variance="reference", the posterior of `joint` is improper: either curve can '
                "shrink to a point at no cost. Give a bqr.models.Gamma(shape, rate)."
            )


@dataclass(frozen=True, kw_only=True)
class JointPlanes(CurveOptions):
    """Every linear quantile at once, with each slope free to change (Yang and Tokdar).

    Each term has a Gaussian process of its own. `proximity` is the prior on a process's
    correlation between quantiles 0.1 apart. A `precision` of "auto" is Gamma(3, 4) for the
    intercept's process and Gamma(3, 6/p) for those of p slopes. Without `loose` those rates are 1/3
    and 1/p. A `Gamma` holds for them all, and a pair for the intercept's and the slopes'.
    `variance` may also be the improper "reference" prior. The rest is as for `Joint`, with no
    `Bounded` base.
    """

    precision: Literal["auto"] | Gamma | tuple[Gamma, Gamma] = "auto"
    proximity: Beta = Beta(6, 4)
    grid: int = 50
    knots: int = 6

    def __post_init__(self) -> None:
        if (
            isinstance(self.precision, tuple | list)
            and list(map(type, self.precision)) == [Gamma] * 2
        ):
            object.__setattr__(self, "precision", tuple(self.precision))
        else:
            check_choice(self, "precision", Gamma, names=("auto",))
        check_choice(self, "proximity", Beta)
        super().__post_init__()
        if isinstance(self.base, Bounded):
            raise InputError(
                "joint_planes cannot hold every row to one upper bound, so it has no Bounded base. "
                "Use Joint, or transform the response."
            )


def _domain(given: Any) -> dict[str, tuple[float, float]]:
    ranges = {}
    try:
        for term, ends in given.items():
            low, high = (number(end, f"The domain of {term!r}", is_positive=False) for end in ends)
            if low >= high:
                raise InputError(f"The domain of {term!r} must go from low to high, not {ends}.")
            ranges[str(term)] = (low, high)
    except InputError:
        raise
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f'`domain` must give a range per term, such as {{"year": (1968, 2019)}}, not {given!r}.'
        ) from error
    return ranges
