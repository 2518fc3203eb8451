"""A fit as InferenceData, and the model rebuilt from it. `docs/file-format.md` has the layout."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, Literal, TypeAlias, TypeVar, get_args

import numpy as np
import xarray as xr

from bqr_jax._version import __version__
from bqr_jax.data.design import Design, Rows
from bqr_jax.data.formula import Formula
from bqr_jax.data.transform import Transform
from bqr_jax.errors import InputError, listing, unknown
from bqr_jax.models import registry
from bqr_jax.models.base import Draws, Model
from bqr_jax.models.datasets import WORKING, Groups
from bqr_jax.models.protocols import HasAllQuantiles, ModelsCovariates
from bqr_jax.results import arguments, columns
from bqr_jax.results.arviz_compat import InferenceData, to_groups

FORMAT_VERSION = 7
RECIPE = "bqr_jax"
# Arrays of draws by rows are built this many elements at a time, for a few quantiles each.
_CHUNK_ELEMENTS, _QUANTILES_AT_ONCE = 2**21, 4
_CHECK_TOLERANCE = 1e-7

ResponseKind: TypeAlias = Literal["observed", "latent", "uncensored"]
Interval: TypeAlias = Literal["auto", "calibrated", "posterior"]
Result = TypeVar("Result")


def data_groups(model: Model) -> Groups:
    """The groups that hold the rows, and all else that is needed to rebuild the model."""
    design = model.design
    variables, description = columns.encode(design.frame)
    variables["weight"] = ("row", design.weights)
    matrix = np.nan_to_num(design.rows.matrix)
    # A checksum of each row, weighted so that a change in any one column would move it.
    check_weights = np.cos(np.arange(matrix.shape[1])) / np.abs(matrix).max(axis=0, initial=1e-300)
    variables["check"] = ("row", matrix @ check_weights)
    optional = {"cluster": design.clusters, "sampling": design.sampling, "times": design.times}
    variables |= {name: ("row", each) for name, each in optional.items() if each is not None}
    recipe = {
        "format_version": FORMAT_VERSION,
        "formula": design.formula.text,
        "is_like_r": design.formula.is_like_r,
        "available": design.formula.available,
        "terms": design.terms,
        "term_states": [{"parts": design.learnt}],
        "check_weights": check_weights.tolist(),
        "options": registry.encode(model.options),
        "frame": description,
        "weight_columns": design.weight_columns,
        "unit_columns": design.unit_columns,
    }
    observed = {"y": ("row", design.response.value)}
    if not design.response.is_exact.all():
        observed |= {f"y_{end}": ("row", at) for end, at in design.response._asdict().items()}
    coords = xr.Coordinates({"row": columns.coordinate(design.rows.labels)})
    return {
        "observed_data": xr.Dataset(observed, coords, {"response": design.formula.left_side}),
        "constant_data": xr.Dataset(variables, coords, {RECIPE: json.dumps(recipe)}),
    }


def description(model: Model, seed: int) -> dict[str, str]:
    """Attributes for people to read. The seed is text, since it may not fit in 64 bits."""
    return {
        "inference_library": "bqr_jax",
        "inference_library_version": __version__,
        "model": registry.name_of(model.options),
        "formula": model.design.formula.text,
        "priors": model.priors,
        "seed": str(seed),
    }


def describe(groups: Groups, model: Model, seed: int, warnings: Sequence[str]) -> None:
    for name in {"posterior", WORKING} & groups.keys():
        groups[name].attrs = description(model, seed) | {"warnings": "\n".join(warnings)}


@dataclass(frozen=True)
class Fit:
    """The groups of an InferenceData, with the model that made them."""

    groups: Groups
    model: Model
    known: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, idata: InferenceData) -> "Fit":
        """Rebuild the model of an InferenceData. A `Fit` is returned as it is, with its results."""
        if isinstance(idata, Fit):
            return idata
        groups = to_groups(idata)
        if not groups:
            fix = " Take one as fits[group], or use fits.summary()." * hasattr(idata, "failures")
            fix += " A stack only predicts. Take one of its `fits`." * hasattr(idata, "members")
            raise InputError(
                f"Expected a fit from bqr.fit or bqr.load, not {type(idata).__name__}.{fix}"
            )
        return cls.from_groups(groups, "This InferenceData")

    @classmethod
    def from_groups(cls, groups: Groups, source: str) -> "Fit":
        if "constant_data" not in groups or RECIPE not in groups["constant_data"].attrs:
            raise InputError(f"{source} is not a bqr-jax fit. Make one with bqr.fit and bqr.save.")
        with refusing_damage(source):
            return cls(groups, _rebuild(groups["constant_data"], source))

    @property
    def design(self) -> Design:
        return self.model.design

    @cached_property
    def posterior(self) -> xr.Dataset:
        if "posterior" not in self.groups:
            raise InputError("This InferenceData has no posterior. Make one with bqr.fit.")
        posterior = self.groups["posterior"]
        if lost := [dim for dim in ("chain", "draw", "quantile") if dim not in posterior.dims]:
            raise InputError(
                f"The posterior has lost the dimension {listing(lost)}. Select with a list, "
                "as in .sel(quantile=[0.5]), to keep it."
            )
        if "term" in posterior.dims and posterior["term"].values.tolist() != self.design.terms:
            raise InputError(
                "The posterior's terms were selected or reordered. Pass the whole fit, and select "
                "from the result."
            )
        return posterior

    @property
    def num_draws(self) -> int:
        return self.posterior.sizes["chain"] * self.posterior.sizes["draw"]

    def quantiles(self, wanted: Any = None) -> list[float]:
        """The fitted quantiles, or those that are `wanted`. A joint model has them all."""
        fitted = self.posterior.variables["quantile"].values
        if wanted is None:
            return fitted.tolist()
        if isinstance(self.model, HasAllQuantiles):
            return arguments.quantiles(wanted)
        chosen = []
        for quantile in arguments.quantiles(wanted):
            nearest = float(fitted[np.abs(fitted - quantile).argmin()])
            if abs(nearest - quantile) > 1e-9:
                raise InputError(
                    f"The quantile {quantile:g} was not fitted, and this model fits each one "
                    f"separately. Choose from {listing(fitted, most=20)}, or fit again with it."
                )
            chosen.append(nearest)
        return chosen

    def quantile(self, wanted: Any = None) -> float:
        """The `wanted` quantile, checked, or by default the fitted one nearest to the median."""
        given = None if wanted is None else arguments.probability(wanted, "`quantile`")
        return most_central(self.quantiles(given))

    @cached_property
    def working(self) -> "Fit":
        """The fit with the sampler's own chains as its posterior."""
        if not self.is_calibrated:
            return self
        groups = {name: group for name, group in self.groups.items() if name != WORKING}
        return Fit(groups | {"posterior": self.groups[WORKING]}, self.model)

    def with_interval(self, interval: str) -> "Fit":
        """The fit whose draws a function's `interval` argument asks for."""
        if interval not in get_args(Interval):
            raise unknown("interval", interval, get_args(Interval))
        if interval == "calibrated" and not self.is_calibrated:
            raise InputError(
                "Only laplace, tobit and laplace_mixture have a working likelihood to calibrate, "
                "and distributional is calibrated only for dependent or surveyed rows. "
                "Leave `interval` out."
            )
        return self.working if interval == "posterior" else self

    @cached_property
    def drawn(self) -> "Fit":
        """The fit itself or, if it has only prior draws, a copy with them as its posterior."""
        if "posterior" not in self.groups and "prior" in self.groups:
            return Fit(self.groups | {"posterior": self.groups["prior"]}, self.model)
        return self

    @cached_property
    def draws(self) -> Callable[[float], Draws]:
        """A function that takes a quantile and returns the posterior's draws there."""
        return self.model.reader(self.posterior)

    def fitted_values(self, quantile: float, rows: Rows | None = None) -> np.ndarray:
        """The quantile at the parameters' means, by default in each fitted row."""
        return self.model.fitted_values(self.draws(quantile), rows or self.design.rows)

    def thinned(self, most: int) -> "Fit":
        """The fit with about `most` evenly spaced draws, where a posterior mean is all we need."""
        some = slice(None, None, -(-self.num_draws // most))
        drawn = {
            x: self.groups[x].isel(draw=some) for x in ("posterior", WORKING) if x in self.groups
        }
        return Fit(self.groups | drawn, self.model)

    def rows(
        self,
        data: Any,
        given: Any = None,
        response: ResponseKind | None = None,
        *,
        groups: bool = True,
    ) -> Rows:
        """Encode the rows to predict at, with the limits that this kind of `response` needs."""
        if response is not None:
            self._check_response(response)
        rows = self.design.new_rows(
            data, with_limits=self.is_cut_off(response), given=given, groups=groups
        )
        rows = self.model.with_limits(rows, is_cut_off=self.is_cut_off(response))
        return rows._replace(is_within=response == "uncensored")

    def transform(self, scale: str) -> Transform:
        """What takes the response on this `scale` to the formula's left side."""
        return Transform.of(self.design.formula, self.design.frame, scale)

    @property
    def is_calibrated(self) -> bool:
        return WORKING in self.groups

    @property
    def is_joint(self) -> bool:
        """Whether each draw belongs to all the quantiles together."""
        return self.is_calibrated or isinstance(self.model, HasAllQuantiles)

    @property
    def interval(self) -> str:
        """What the headings of results call its intervals."""
        return "calibrated" if self.is_calibrated else "posterior"

    def is_cut_off(self, response: ResponseKind | None = None) -> bool:
        """Whether predictions of this kind of response stop at the rows' censoring limits."""
        return bool(self.model.limits) and response != "latent"

    def _check_response(self, response: ResponseKind) -> None:
        if response not in get_args(ResponseKind):
            raise unknown("response", response, get_args(ResponseKind))
        if not isinstance(self.model, ModelsCovariates):
            raise InputError('Only model="density" has a choice of `response`. Leave it out.')
        is_censored = not self.design.response.is_exact.all()
        if response == "uncensored" or (response == "observed" and is_censored):
            self.check_limits(f'response="{response}"')

    def check_limits(self, asked: str) -> None:
        if not self.design.formula.limits:
            raise InputError(
                f"{asked} needs a limit that every row has, as in censored(y, left=0) or "
                f"censored(y, right=limit), and {self.design.formula.left_side} has none. For the "
                "chance of passing a point of your own, use bqr.survival or bqr.cdf."
            )


@contextmanager
def refusing_damage(source: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{source} is damaged ({error!r}). Fit the model again.") from error


def once_per_fit(function: Callable[..., Result]) -> Callable[..., Result]:
    """Cache a function's result on the fit, so that the warnings and the summary share it."""

    @wraps(function)
    def kept(fit: Fit, *arguments: Any) -> Result:
        if (key := (function, *arguments)) not in fit.known:
            fit.known[key] = function(fit, *arguments)
        return fit.known[key]

    return kept


def most_central(quantiles: Iterable[float]) -> float:
    return min(quantiles, key=lambda quantile: abs(quantile - 0.5))


def chunks(num_rows: int, group: xr.Dataset, quantiles: int = 1) -> Iterator[slice]:
    """Slices of rows that are small enough to cross with every draw, at so many quantiles."""
    draws = group.sizes["chain"] * group.sizes["draw"] * -(-quantiles // _QUANTILES_AT_ONCE)
    size = max(1, _CHUNK_ELEMENTS // draws)
    return (slice(start, start + size) for start in range(0, num_rows, size))


def newer_format(source: object, version: int, latest: int) -> InputError:
    return InputError(
        f"{source} has format version {version}, and this bqr-jax reads up to {latest}. "
        "Upgrade bqr-jax to open it."
    )


def _rebuild(stored: xr.Dataset, source: str) -> Model:
    recipe = json.loads(stored.attrs[RECIPE])
    if (version := recipe["format_version"]) > FORMAT_VERSION:
        raise newer_format(source, version, FORMAT_VERSION)
    if version < FORMAT_VERSION:
        raise InputError(f"{source} was saved in format {version}. Open its file with bqr.load.")
    states, options = recipe["term_states"], registry.decode(recipe["options"])
    optional = {
        x: stored[x].values if x in stored else None for x in ("cluster", "sampling", "times")
    }
    # With no states, knots and levels are learnt again, and every factor has its columns.
    designs = registry.design_kind(options) if states else registry.model_of(options).design_kind
    design = designs.assemble(
        Formula.parse(recipe["formula"], recipe["available"], recipe["is_like_r"]),
        columns.decode(stored, recipe["frame"]),
        stored["weight"].values,
        optional["cluster"],
        [part for state in states for part in state["parts"]],
        sampling=optional["sampling"],
        times=optional["times"],
    )
    if design.terms != recipe["terms"]:
        raise InputError(
            f"{source} was fitted with the terms {listing(recipe['terms'])}, but its data now give "
            f"{listing(design.terms)}. Fit the model again."
        )
    if states:
        sums = np.nan_to_num(design.rows.matrix) @ np.array(recipe["check_weights"])
        if not np.allclose(sums, stored["check"].values, rtol=0, atol=_CHECK_TOLERANCE):
            raise InputError(
                f"The terms of {source} no longer take the values that they were fitted with. "
                "Either its data were changed, or this version of formulaic computes a transform "
                "differently. Fit the model again."
            )
    named, units = tuple(recipe.get("weight_columns", ())), recipe.get("unit_columns", {})
    return registry.bind(options, replace(design, weight_columns=named, unit_columns=units))
