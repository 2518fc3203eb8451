"""The prior of theta and its sizes, and the two ways in which a trial mode tightens it."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy import linalg

from bqr_jax.models.distributional.errors import spline_basis
from bqr_jax.models.distributional.mode import Curvature
from bqr_jax.models.distributional.model import Posterior, Prior
from bqr_jax.models.distributional.parts import ROLES
from bqr_jax.terms.base import DEGREES, PenalisedTerm, Predictor
from bqr_jax.terms.coefficient_prior import WEAK

# The prior sd of the log tail weight, and the scale of the spline's size.
TAIL_SD, SPLINE_SCALE = 0.4, 0.05
# Priors tighten once the location's mean leverage passes the first, to a half at their sum. They
# are as tight as the last while it is measured.
_SAFE_LEVERAGE, _HALVING, _LEAST_FREEDOM = 0.1, 0.08, 0.05
_SAFE_WITH_GROUPS = 0.25
# The root mean square of a large spline's log slopes, and the sd to which it holds its rivals.
_LARGE_SPLINE, _HELD_SD = 0.35, 0.15
# The most that a rival's variance may be, over what it would be if all else were known.
_MOST_INFLATION = 20


def of(parts: Mapping[str, Predictor], num_given: int, freedom: float, of_shape: float) -> Prior:
    """`freedom` scales the priors of the parts that are inherited, and `of_shape` the errors'."""
    count, each = spline_basis().shape[1], []
    for place, (name, terms) in enumerate(parts.items()):
        each.append(_of_part(name, terms, 1.0 if place < num_given or name == "heap" else freedom))
    shape = np.r_[of_shape * TAIL_SD, np.ones(count)], np.arange(1 + count)[None] > 0
    each.append((*shape, np.array([DEGREES / of_shape**2]), np.array([of_shape * SPLINE_SCALE])))
    widths, blocks, degrees, scales = zip(*each, strict=True)
    members = linalg.block_diag(*blocks).astype(float)
    centres = np.zeros(members.shape[1])
    return Prior(centres, np.hstack(widths), members, np.hstack(degrees), np.hstack(scales))


def settled(with_freedom: Callable[[float, float], Posterior], rows: float) -> Curvature:
    """A location that can fit rows one by one leaves the errors' shape and spread ill defined.

    The posterior would break up into modes, in each of which a spike holds other rows. So the
    greater the location's leverage, the less freedom the rest of the model has. Groups'
    effects count only against the shape, and only once they are very many.
    """
    tight = Curvature(with_freedom(_LEAST_FREEDOM, _LEAST_FREEDOM))
    is_own, safe = tight.locations, np.array([_SAFE_LEVERAGE, _SAFE_WITH_GROUPS])
    counted = np.stack([is_own & (np.arange(len(is_own)) < len(tight.target.prior.widths)), is_own])
    if (counted.sum(axis=1) <= safe * rows).all():
        return _held(Curvature(with_freedom(1.0, 1.0)))
    excess = np.maximum(counted @ tight.degrees_of_freedom() / rows - safe, 0)
    freedoms = np.maximum(1 / (1 + (excess / _HALVING) ** 2), _LEAST_FREEDOM)
    return _held(Curvature(with_freedom(freedoms[0], freedoms.min())))


def _held(curvature: Curvature) -> Curvature:
    """The spline can do the work of the tail weight and of the skew's intercept, if it is large.

    So can the tail weight do the skew's, if that is strong. They would wander along curved ridges
    that change no quantile, so they are held near their mode.
    """
    (parts, _, _, prior, _), count = curvature.target, spline_basis().shape[1]
    theta, normal = curvature.mode[0], curvature.normal(*curvature.mode)
    places = np.array([len(parts[0].matrix) + len(parts[1].matrix), len(prior.widths) - count - 1])
    held = np.sqrt(_MOST_INFLATION / normal.information[places])
    held[held**2 > normal.variances[places]] = np.inf
    if np.sqrt(np.mean((spline_basis() @ theta[places[1] + 1 :][:count]) ** 2)) >= _LARGE_SPLINE:
        held = np.minimum(held, [_HELD_SD / ROLES["skew"].intercept, _HELD_SD])
    if not len(places := places[is_held := np.isfinite(held)]):
        return curvature
    centres, widths = prior.centres.copy(), prior.widths.copy()
    centres[places], widths[places] = theta[places], np.minimum(widths[places], held[is_held])
    prior = prior._replace(centres=centres, widths=widths)
    return Curvature(curvature.target._replace(prior=prior), curvature.mode)


def _of_part(name: str, terms: Predictor, freedom: float) -> tuple[np.ndarray, ...]:
    """The widths, the blocks, and their sizes' degrees of freedom and scales.

    A curve's straight line comes with the location's weak prior, of sd `WEAK`. In a later part it
    is given that of the linear slopes instead, and shares any size of theirs.
    """
    dense = [term for term in terms if isinstance(term, PenalisedTerm)]
    blocks, linear = linalg.block_diag(*(term.blocks for term in dense)), dense[0]
    widths = np.ones(blocks.shape[1])
    if name != "location":
        is_line = ~blocks.any(axis=0) & (np.arange(len(widths)) >= linear.blocks.shape[1])
        widths[is_line] = (1 if linear.sizes else ROLES[name].slope) / WEAK
        blocks[: len(linear.sizes), is_line] = True
    widths[0] *= freedom if name == "skew" else 1
    scales = np.array([term.scale / term.unit for term in dense for _ in term.sizes])
    return widths, blocks, np.full(len(scales), DEGREES / freedom**2), freedom * scales
