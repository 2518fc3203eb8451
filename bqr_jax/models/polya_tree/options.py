"""The priors and settings of the Pólya tree model."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from bqr_jax.errors import InputError, unknown
from bqr_jax.priors import Gamma, Lasso, Normal, SpikeAndSlab, check_choice, settle_count
from bqr_jax.terms import coefficient_prior

Prior: TypeAlias = (
    Literal["weak", "flat", "normal", "lasso", "spike_and_slab"] | Normal | Lasso | SpikeAndSlab
)

DEPTHS = range(1, 21)
_CHOICES = {"anchor": ("average", "zero"), "tree": ("drawn", "mean")}


@dataclass(frozen=True, kw_only=True)
class PolyaTree:
    """`y = x'beta + (z'gamma) * error`, where the errors have median zero and a shape of their own.

    The errors are a mixture of finite Pólya trees about a normal baseline (Liu and Daniels 2013).
    The scale's terms `z` follow a `|` in the formula, and without one are the location's terms `x`.

    Parameters
    ----------
    prior
        On the location's coefficients, as for `Laplace`, or a spike and slab that selects terms.
    scale_prior
        The same for the scale's slopes, which are relative to its value at the `anchor`. It has no
        entry for the intercept, and is cut to where the scale is positive at every row. The cut
        takes more from slabs than from spikes, and so lowers the prior chance of inclusion.
    sigma
        The prior of the baseline's standard deviation, in the response's units. By default it is
        the paper's Gamma(0.5, 0.5) in units of the residuals' size.
    precision
        The prior of c. The larger c is, the closer the errors keep to the baseline. By default
        it is the paper's Gamma(0.5, 0.5), or in a smoothed tree Gamma(0.5, 4), for freer tails.
    depth
        The number of levels in the tree. Unsmoothed, it is by default log2 of the number of rows,
        of which those with equal responses count once. Smoothed, it is about half of that.
    smooth
        Whether each error is shared between the two cells nearest to it, so that the posterior has
        no jumps and is far quicker to sample. By default it is, unless `depth` is given. False is
        the paper's model.
    anchor
        Where `z'gamma` is 1: at the "average" row, or where every term is "zero", as in the paper.
    tree
        Whether coefficients come from a "drawn" tree, or from the "mean" tree given the other
        unknowns. That is the paper's equation 9, whose intervals are too narrow.
    """

    prior: Prior = "weak"
    scale_prior: Prior = "weak"
    sigma: Gamma | None = None
    precision: Gamma | None = None
    depth: int | None = None
    smooth: bool | None = None
    anchor: Literal["average", "zero"] = "average"
    tree: Literal["drawn", "mean"] = "drawn"

    def __post_init__(self) -> None:
        for field in ("prior", "scale_prior"):
            coefficient_prior.check(given := getattr(self, field), can_select=True)
            if given == "spike_and_slab":
                object.__setattr__(self, field, SpikeAndSlab())
        check_choice(self, "sigma", Gamma, optional=True)
        check_choice(self, "precision", Gamma, optional=True)
        for field, choices in _CHOICES.items():
            if not isinstance(given := getattr(self, field), str) or given not in choices:
                raise unknown(f"`{field}` called", given, choices)
        if self.scale_prior == "flat" and self.anchor == "zero":
            raise InputError(
                'A flat `scale_prior` with anchor="zero" can make the posterior improper. Use a '
                'proper prior, or anchor="average".'
            )
        if not isinstance(self.smooth, bool | None):
            raise InputError(f"`smooth` must be True, False or None, not {self.smooth!r}.")
        if self.depth is not None:
            settle_count(self, "depth", DEPTHS)
