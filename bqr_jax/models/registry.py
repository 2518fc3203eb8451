"""The models by name, and their options as plain values that a fit can store."""

import dataclasses
from typing import Any

from bqr_jax.data.design import Design, build_design
from bqr_jax.errors import InputError, unknown
from bqr_jax.models.base import Model
from bqr_jax.models.check_loss.options import Laplace, Tobit
from bqr_jax.models.check_loss.regression import LaplaceRegression, TobitRegression
from bqr_jax.models.density.options import Density
from bqr_jax.models.density.regression import DensityRegression
from bqr_jax.models.joint.models import Planes, SingleIndex
from bqr_jax.models.joint.options import (
    Bounded,
    Gaussian,
    Joint,
    JointPlanes,
    PowerPareto,
    StudentT,
)
from bqr_jax.models.mixture.models import DependentUniforms, LaplaceScales, Uniforms
from bqr_jax.models.mixture.options import DependentMixture, LaplaceMixture, UniformMixture
from bqr_jax.models.polya_tree.options import PolyaTree
from bqr_jax.models.polya_tree.regression import PolyaTreeRegression
from bqr_jax.priors import Beta, Cauchy, Gamma, InverseGamma, Lasso, Normal, SpikeAndSlab

MODELS: dict[str, tuple[type, type[Model]]] = {
    "laplace": (Laplace, LaplaceRegression),
    "tobit": (Tobit, TobitRegression),
    "laplace_mixture": (LaplaceMixture, LaplaceScales),
    "uniform_mixture": (UniformMixture, Uniforms),
    "dependent_mixture": (DependentMixture, DependentUniforms),
    "polya_tree": (PolyaTree, PolyaTreeRegression),
    "joint": (Joint, SingleIndex),
    "joint_planes": (JointPlanes, Planes),
    "density": (Density, DensityRegression),
}

# Saved fits hold these class names and their fields' names.
_STORABLE = {
    kind.__name__: kind
    for kind in (
        *(Beta, Cauchy, Gamma, InverseGamma, Lasso, Normal, SpikeAndSlab),
        *(Bounded, Gaussian, PowerPareto, StudentT),
        *(options for options, _ in MODELS.values()),
    )
}


def options_of(model: Any) -> Any:
    """The options object that a `model=` argument stands for."""
    if isinstance(model, str):
        if model not in MODELS:
            raise unknown("model", model, MODELS)
        return MODELS[model][0]()
    name_of(model)
    return model


def name_of(options: Any) -> str:
    for name, (kind, _) in MODELS.items():
        if type(options) is kind:
            return name
        if options is kind:
            raise InputError(f"`model` is a class. Call it: bqr.models.{kind.__name__}().")
    raise InputError(
        f"`model` must be a name, or options such as bqr.models.Laplace(), not {options!r}."
    )


def model_of(options: Any) -> type[Model]:
    return MODELS[name_of(options)][1]


def prepare(
    options: Any, formula: str, data: Any, weights: Any = None, cluster: Any = None
) -> Model:
    """The model, bound to the user's input."""
    kind = model_of(options).design_kind
    return bind(options, build_design(formula, data, weights, cluster, kind))


def bind(options: Any, design: Design) -> Model:
    model = model_of(options)
    if len(design.formula.parts) > 1 and not model.is_location_scale:
        raise InputError(
            f"What follows the | in a formula is the scale's terms, and {name_of(options)} has "
            'none. Leave that part out, or use model="polya_tree".'
        )
    return model(options, design)


def encode(value: Any) -> Any:
    """Options as values for JSON."""
    if dataclasses.is_dataclass(value):
        fields = {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"class": type(value).__name__, "fields": fields}
    if isinstance(value, tuple):
        return [encode(each) for each in value]
    return {"mapping": value} if isinstance(value, dict) else value


def decode(value: Any) -> Any:
    """The inverse of `encode`. It builds only the classes listed here."""
    if isinstance(value, list):
        return [decode(each) for each in value]
    if not isinstance(value, dict):
        return value
    if "mapping" in value:
        return value["mapping"]
    return _STORABLE[value["class"]](**{name: decode(v) for name, v in value["fields"].items()})
