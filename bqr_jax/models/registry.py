"""The models by name, and their options as plain values that a fit can store."""

import dataclasses
from pkgutil import resolve_name
from typing import Any

from bqr_jax import models
from bqr_jax.data.design import Design, build_design
from bqr_jax.errors import InputError, unknown
from bqr_jax.models.base import Model
from bqr_jax.models.protocols import HasParts, HasScaleTerms, HasWorkingLikelihood

# Each name's options, and where its model is. A model is imported when it is first used.
MODELS: dict[str, tuple[type, str]] = {
    name: (options, f"bqr_jax.models.{home}")
    for name, options, home in [
        ("laplace", models.Laplace, "laplace.regression:LaplaceRegression"),
        ("tobit", models.Tobit, "laplace.regression:TobitRegression"),
        ("laplace_mixture", models.LaplaceMixture, "mixture.working:LaplaceMixtureRegression"),
        ("uniform_mixture", models.UniformMixture, "mixture.families:UniformMixtureRegression"),
        ("dependent_mixture", models.DependentMixture, "mixture.families:DependentRegression"),
        ("polya_tree", models.PolyaTree, "polya_tree.regression:PolyaTreeRegression"),
        ("joint", models.Joint, "joint.index:IndexRegression"),
        ("joint_planes", models.JointPlanes, "joint.planes:PlaneRegression"),
        ("density", models.Density, "density.regression:DensityRegression"),
        (
            "distributional",
            models.Distributional,
            "distributional.regression:DistributionalRegression",
        ),
    ]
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
    return resolve_name(MODELS[name_of(options)][1])


def names_with(*protocols: Any) -> list[str]:
    """The models that implement all of these."""
    kinds = {name: resolve_name(home) for name, (_, home) in MODELS.items()}
    return [name for name, kind in kinds.items() if all(issubclass(kind, p) for p in protocols)]


def prepare(options: Any, formula: str, data: Any, *per_row: Any) -> Model:
    """The model, bound to the user's input. `per_row` is as for `RowOptions`."""
    return bind(options, build_design(formula, data, *per_row, kind=design_kind(options)))


def design_kind(options: Any) -> type[Design]:
    return model_of(options).design_for(options)


def bind(options: Any, design: Design) -> Model:
    model = model_of(options)
    most_parts = 3 if issubclass(model, HasParts) else 2 if issubclass(model, HasScaleTerms) else 1
    if len(design.formula.parts) > most_parts:
        where, part = ("the |", "scale") if most_parts == 1 else ("a second |", "skew")
        raise InputError(
            f"What follows {where} in a formula is the {part}'s terms, and {name_of(options)} has "
            "none. Write + C(g) for fixed effects or + (1 | g) for random ones, or use "
            'model="distributional"' + ' or "polya_tree"' * (most_parts == 1) + "."
        )
    given = {"cluster": design.clusters, "sampling_weights": design.sampling, "time": design.times}
    for name, values in given.items():
        if values is not None and not issubclass(model, HasWorkingLikelihood | HasParts):
            raise InputError(
                f"{name_of(options)} takes its rows to be a simple random sample, and cannot allow "
                f'for `{name}`. Leave it out, or use model="laplace" or "distributional".'
            )
    return model.bind(options, design)


def encode(value: Any) -> Any:
    """Options as values for JSON."""
    if dataclasses.is_dataclass(value):
        fields = {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"class": type(value).__name__, "fields": fields}
    if isinstance(value, tuple):
        return [encode(each) for each in value]
    return {"mapping": value} if isinstance(value, dict) else value


def decode(value: Any) -> Any:
    """The inverse of `encode`. It builds only the classes of options and priors."""
    if isinstance(value, list):
        return [decode(each) for each in value]
    if not isinstance(value, dict):
        return value
    if "mapping" in value:
        return value["mapping"]
    kinds = [*(getattr(models, name) for name in models.__all__), *(x for x, _ in MODELS.values())]
    kind = {each.__name__: each for each in kinds}[value["class"]]
    return kind(**{name: decode(v) for name, v in value["fields"].items()})
