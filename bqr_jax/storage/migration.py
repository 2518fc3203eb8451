"""Bring a fit that an earlier release saved up to today's format. Nothing else knows older ones.

Formats 1 and 6 hold the chains as `posterior`, beside a sandwich. Their rows and chains are kept,
and the chains are calibrated as a new fit's would be. Their formulas keep the meaning that NumPy
and formulaic gave them, in which a sum of Booleans is an "or".
"""

import json
import math
from typing import Any

from bqr_jax.calibration.posterior import calibrate
from bqr_jax.errors import InputError
from bqr_jax.models import registry
from bqr_jax.models.base import Settings
from bqr_jax.models.datasets import SCALES, Groups
from bqr_jax.priors import Gamma
from bqr_jax.results.record import FORMAT_VERSION, RECIPE, Fit, refusing_damage

_RELEASED = (1, 6)
# An older file that lacks these options was fitted with these values, not with the defaults.
_WHEN_ABSENT: dict[str, dict[str, Any]] = {
    "Laplace": {"resolution": 0},
    "Tobit": {"resolution": 0},
    "UniformMixture": {"resolution": 0, "peak": "quantile", "sharpness": math.inf},
    "DependentMixture": {"resolution": 0, "peak": "quantile", "sharpness": math.inf},
    "PolyaTree": {"smooth": False},
    "Joint": {"resolution": 0, "loose": False},
    "Density": {"loose": False, "method": "exact"},
    "JointPlanes": {"resolution": 0, "loose": False},
}


def migrated(groups: Groups, source: str) -> Groups:
    """The groups in today's format, or as they are if they are not those of an older fit."""
    if "constant_data" not in groups or RECIPE not in (stored := groups["constant_data"]).attrs:
        return groups
    with refusing_damage(source):
        recipe = json.loads(stored.attrs[RECIPE])
        if recipe["format_version"] not in _RELEASED:
            return groups
        options = recipe["options"]
        options["fields"] = _WHEN_ABSENT.get(options["class"], {}) | options["fields"]
        options["fields"] |= _narrower_priors(
            options, stored["weight"].sum().item(), len(recipe["terms"]) - 1
        )
        recipe = {"term_states": []} | recipe
        recipe |= {"format_version": FORMAT_VERSION, "is_like_r": False}
        groups = groups | {"constant_data": stored.assign_attrs({RECIPE: json.dumps(recipe)})}
        if SCALES in groups and "scale" in (sandwich := groups.pop(SCALES)):
            groups[SCALES] = sandwich[["scale"]]
        fit = Fit.from_groups(groups, source)
        try:
            seed = int(fit.posterior.attrs["seed"])
        except InputError:
            # Draws from a prior, or a selection from a fit, which no result can read.
            return groups
        sizes = fit.posterior.sizes
        settings = Settings(sizes["chain"], sizes["draw"], fit.model.default_warmup, seed, "auto")
        return calibrate(fit.model, groups, settings)[0]


def _narrower_priors(options: dict[str, Any], rows: float, slopes: int) -> dict[str, Any]:
    """What the default priors of a joint model's processes came to in format 6."""
    fields, kind = options["fields"], options["class"]
    if kind not in ("Joint", "JointPlanes") or not fields["loose"] or fields["resolution"]:
        return {}
    share, found = min(400 / rows, 1) ** 2, dict[str, Any]()
    if fields["precision"] == "auto":
        found["precision"] = Gamma(3, 1 / 3), Gamma(3, (1 + 2 * share) / max(slopes, 1))
    elif kind == "Joint" and slopes < 2 and registry.decode(fields["precision"]) == Gamma(3, 1 / 3):
        found["precision"] = Gamma(3, (1 + 47 * share) / 3)
        if registry.decode(fields["roughness"]) == Gamma(5, 1 / 10):
            found["roughness"] = Gamma(5, (2 - share) / 20)
    return {name: registry.encode(prior) for name, prior in found.items()}
