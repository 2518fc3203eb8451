"""One Gibbs sweep. `kernels/penalised.md` has the conditionals.

A Laplace density is a mixture of normals (Kozumi and Kobayashi 2011). Given each row's precision,
all the coefficients are one Gaussian block, from which a factor's effects are eliminated by a Schur
complement. Each variance then moves together with its coefficients.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from bqr_jax.distributions.asymmetric_laplace import check_loss
from bqr_jax.kernels import conjugate, gamma, lattice
from bqr_jax.kernels.conjugate import apply
from bqr_jax.models.factors import Factor
from bqr_jax.models.laplace.penalised.model import (
    DensePrior,
    PenalisedParameters,
    PenalisedPosterior,
)
from bqr_jax.terms.base import DEGREES

# Each Gaussian draw is correlated this much with the one before, given the precisions (Adler 1981).
_OVERRELAXATION = -0.75
# No prior sd falls below this, at which a coefficient is zero for every purpose.
_LEAST_SD = 1e-10
# The logarithm of an sd is offered this many places, which are up to this far apart.
_NUM_PLACES, _SPACING = 10, 1.0


class _Gaussian(NamedTuple):
    """Given the precisions, the rows' log likelihood is `shifts @ f - precisions @ f**2 / 2`."""

    precisions: Float[Array, " n"]
    shifts: Float[Array, " n"]

    def less(self, known: Float[Array, " n"]) -> Float[Array, " n"]:
        """The shifts for the rest of the fitted values f, given this part of them."""
        return self.shifts - self.precisions * known


def sweep(
    rng_key: PRNGKeyArray, at: PenalisedParameters, target: PenalisedPosterior
) -> tuple[PenalisedParameters, tuple[PenalisedParameters, Array]]:
    """A step for `Chains.run`. It records the parameters that it starts from, and their loss."""
    keys, fitted = jax.random.split(rng_key, 7), target.fitted(at)
    recorded, residuals, losses = complete(keys[:2], at, fitted, target)

    slopes = target.weights / (2 * recorded.scale * target.spreads)
    precisions = slopes**2 * _laplace_precisions(keys[2], slopes * residuals)
    shifts = precisions * (fitted + residuals) + (2 * target.quantile - 1) * slopes
    rows = _Gaussian(precisions, shifts)
    gram = (target.matrix * precisions) @ target.matrix.T
    at = _draw_coefficients(keys[3], recorded, rows, gram, target)
    if len(at.sizes):
        groups = (x.values(u).sum(axis=0) for x, u in zip(target.factors, at.effects, strict=True))
        shift = target.matrix @ (rows.less(sum(groups, jnp.zeros(()))) if at.effects else shifts)
        at = _draw_sizes(keys[4], at, gram, shift - gram @ at.theta, target.prior)
    at = at._replace(variances=_draw_variances(keys[5], at, target.prior))
    at = _draw_covariances(keys[6], at, rows, target)
    return at, (recorded._replace(variances=None), losses.sum())


def complete(
    keys: PRNGKeyArray, at: PenalisedParameters, fitted: Array, target: PenalisedPosterior
) -> tuple[PenalisedParameters, Float[Array, " n"], Float[Array, " n"]]:
    """Draw any censored responses, and then sigma. This also gives the residuals and losses."""
    residuals = target.lower - fitted
    if target.upper is not None:
        uniforms = [each.astype(float) for each in _pair_of_uniforms(keys[0], len(fitted))]
        ends = residuals, target.upper - fitted
        scales = target.weighted_scales(at.scale)
        residuals = errors_between(uniforms, *ends, scales, target.quantile)
    losses = target.weights * check_loss(residuals, target.quantile)
    totals = jnp.stack([target.weights.sum(), losses @ (1 / target.spreads)])
    shape, rate = target.scale_prior + totals
    drawn = 1 / gamma.sample(keys[1], shape, rate)
    scale = jnp.where(target.fixed_scale > 0, target.fixed_scale, drawn)
    return at._replace(scale=scale), residuals, losses


def errors_between(uniforms: Any, lower: Any, upper: Any, scales: Any, quantile: Any) -> Any:
    """Asymmetric Laplace errors within bounds, from two uniforms each, in NumPy or JAX."""
    xp = lower.__array_namespace__()
    near, far = (xp.maximum(xp.stack(each), 0) for each in ([-upper, lower], [-lower, upper]))
    rates = xp.stack([(1 - quantile) / scales, quantile / scales])
    shares = -xp.expm1(rates * (near - far))
    left, right = near - xp.log1p(-uniforms[0] * shares) / rates
    is_left = (1 - uniforms[1]) * quantile * shares[0] > uniforms[1] * (1 - quantile) * shares[1]
    return xp.where(lower == upper, lower, xp.where(is_left, -left, right))


def _pair_of_uniforms(rng_key: PRNGKeyArray, count: int) -> list[Float[Array, " count"]]:
    """In single precision, which is ample. On a CPU this is far quicker than two arrays' worth."""
    bits = jax.random.bits(rng_key, (count,), jnp.uint64)
    halves = (each.astype(jnp.uint32) >> 9 for each in (bits, bits >> 32))
    return [(each.astype(jnp.float32) + 0.5) * 2.0**-23 for each in halves]


def _laplace_precisions(rng_key: PRNGKeyArray, values: Array) -> Array:
    """Given standard Laplace values, their normals' precisions, which are inverse Gaussian.

    This is Michael, Schucany and Haas's (1976) method, in a form that holds at zero.
    """
    level, choice = _pair_of_uniforms(rng_key, len(values))
    half, sizes = jax.lax.erf_inv(level).astype(values.dtype) ** 2, abs(values)
    inverse = sizes + half + jnp.sqrt(half * (2 * sizes + half))
    return jnp.where(choice * (inverse + sizes) <= inverse, 1 / inverse, inverse / sizes**2)


def _draw_coefficients(
    rng_key: PRNGKeyArray,
    at: PenalisedParameters,
    rows: _Gaussian,
    gram: Array,
    target: PenalisedPosterior,
) -> PenalisedParameters:
    """theta together with each factor's effects in turn, given those of the other factors."""
    sds = target.prior.sds(at.sizes) * (1 if at.variances is None else jnp.sqrt(at.variances))
    precision = gram + jnp.diag(jnp.maximum(sds, _LEAST_SD) ** -2)
    if not target.factors:
        shift = target.matrix @ rows.shifts
        return at._replace(theta=_draw_theta(rng_key, at.theta, precision, shift))
    theta, effects = at.theta, list(at.effects)
    pairs_of_keys = jax.random.split(rng_key, (len(effects), 2))
    for place, (factor, keys) in enumerate(zip(target.factors, pairs_of_keys, strict=True)):
        others = (
            x.values(effects[k]).sum(axis=0) for k, x in enumerate(target.factors) if k != place
        )
        shifts = rows.less(sum(others, jnp.zeros(())))
        own, between, pulls = _by_level(factor, rows.precisions, shifts, target.matrix)
        own += _inverse(at.covariances[place])
        # Whitened by `root`, a group's effects have the mean `centres - slopes @ theta`.
        root = conjugate.whitener(own)
        centres, slopes = apply(root, pulls), root @ between
        standard = apply(root, apply(own, effects[place])) - centres + slopes @ theta
        flat = slopes.reshape(-1, len(theta))
        shift = target.matrix @ shifts - centres.ravel() @ flat
        theta = _draw_theta(keys[0], theta, precision - flat.T @ flat, shift)
        effects[place] = apply(root.mT, centres - slopes @ theta + _overrelaxed(keys[1], standard))
    return at._replace(theta=theta, effects=tuple(effects))


def _by_level(factor: Factor, precisions: Array, shifts: Array, matrix: Array) -> tuple[Array, ...]:
    """Each level's precision of its own effects, between those and theta, and its shift."""
    size, columns = len(factor.columns), factor.columns.T
    both = jnp.vstack([factor.columns * precisions, matrix * precisions, shifts]).T
    products = columns[:, :, None] * both[:, None]
    totals = jax.ops.segment_sum(products, factor.codes, len(factor.is_real))
    return totals[..., :size], totals[..., size:-1], totals[..., -1]


def _draw_theta(rng_key: PRNGKeyArray, theta: Array, precision: Array, shift: Array) -> Array:
    root = jnp.linalg.cholesky(precision, symmetrize_input=False)
    centre = solve_triangular(root, shift, lower=True)
    standard = _overrelaxed(rng_key, theta @ root - centre)
    return solve_triangular(root, centre + standard, lower=True, trans=1)


def _overrelaxed(rng_key: PRNGKeyArray, standard: Array) -> Array:
    noise = jax.random.normal(rng_key, (standard.size,)).reshape(standard.shape)
    return _OVERRELAXATION * standard + (1 - _OVERRELAXATION**2) ** 0.5 * noise


def _draw_sizes(
    rng_key: PRNGKeyArray, at: PenalisedParameters, gram: Array, slopes: Array, prior: DensePrior
) -> PenalisedParameters:
    """Move each block's sd, and with it each coefficient as far as its prior rules it.

    A coefficient keeps its ratio to its conditional sd (Papaspiliopoulos, Roberts and Sköld 2003).
    `slopes` are those of the log likelihood in theta.
    """
    widths = 1.0 if at.variances is None else jnp.sqrt(at.variances)
    information = jnp.diag(gram) * widths**2

    def move(
        carry: tuple[Array, Array], step: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        (theta, slopes), (key, is_own, size, degrees, scale) = carry, step

        def ratios(new: Array) -> Array:
            of_variances = (information + size**-2) / (information + new**-2)
            return jnp.where(is_own > 0, jnp.sqrt(of_variances), 1)

        def logdensity(log_size: Array) -> Array:
            moved = theta * (factors := ratios(new := jnp.exp(log_size)))
            change = moved - theta
            total = change @ (slopes - gram @ change / 2)
            total += is_own @ (jnp.log(factors) - log_size - (moved / widths / new) ** 2 / 2)
            return total + log_size - (degrees + 1) / 2 * jnp.log1p((new / scale) ** 2 / degrees)

        new = jnp.exp(lattice.step(key, jnp.log(size), logdensity, _NUM_PLACES, _SPACING))
        change = theta * (ratios(new) - 1)
        return (theta + change, slopes - gram @ change), new

    keys = jax.random.split(rng_key, len(at.sizes))
    steps = keys, prior.blocks, at.sizes, prior.degrees, prior.scales
    (theta, _), sizes = jax.lax.scan(move, (at.theta, slopes), steps)
    return at._replace(theta=theta, sizes=sizes)


def _draw_variances(
    rng_key: PRNGKeyArray, at: PenalisedParameters, prior: DensePrior
) -> Array | None:
    """Each coefficient's own v. The horseshoe's is by Makalic and Schmidt's (2016) two steps."""
    if prior.kinds is None or at.variances is None:
        return None
    (lasso_key, key), standard = jax.random.split(rng_key), at.theta / prior.sds(at.sizes)
    first, second = jax.random.exponential(key, (2, len(standard)))
    horseshoe = (first / (1 + 1 / at.variances) + standard**2 / 2) / second
    lasso = 1 / _laplace_precisions(lasso_key, standard)
    return jnp.select(list(prior.kinds > 0), [lasso, horseshoe], 1.0)


def _draw_covariances(
    rng_key: PRNGKeyArray, at: PenalisedParameters, rows: _Gaussian, target: PenalisedPosterior
) -> PenalisedParameters:
    """Draw each Sigma twice: as the scale of its effects, and given them (Yu and Meng 2011).

    The first is quick where the data say little of each group, and the second where they say much.
    """
    effects, covariances = list(at.effects), list(at.covariances)
    pulls = rows.less(target.fitted(at))
    for place, factor in enumerate(target.factors):
        keys = jax.random.split(jax.random.fold_in(rng_key, place))
        parts = factor.values(effects[place])
        curvature = (parts * rows.precisions) @ parts.T
        factors = _multipliers(keys[0], factor, covariances[place], curvature, parts @ pulls)
        pulls -= rows.precisions * ((factors - 1) @ parts)
        effects[place] *= factors
        scaled = covariances[place] * jnp.outer(factors, factors)
        covariances[place] = _draw_covariance(keys[1], factor, effects[place], scaled)
    return at._replace(effects=tuple(effects), covariances=tuple(covariances))


def _multipliers(
    rng_key: PRNGKeyArray, factor: Factor, covariance: Array, curvature: Array, slopes: Array
) -> Array:
    """What to multiply each slope's effects by, given the log likelihood's derivatives at 1.

    Huang and Wand's prior makes each multiplier Student-t, which is a gamma mixture of normals.
    """
    (mixing_key, key), widths = jax.random.split(rng_key), jnp.diag(_inverse(covariance))
    shape, rates = (DEGREES + len(widths)) / 2, (1 + DEGREES * factor.scale**2 * widths) / 2
    precision = curvature + jnp.diag(gamma.sample(mixing_key, jnp.asarray(shape), rates))
    drawn = conjugate.normal(key, precision, slopes + curvature.sum(axis=1))
    return jnp.where(factor.is_fixed, 1, drawn)


def _draw_covariance(
    rng_key: PRNGKeyArray, factor: Factor, effects: Array, covariance: Array
) -> Array:
    """Huang and Wand's a, and then Sigma."""
    (mixing_key, key), size = jax.random.split(rng_key), len(covariance)
    rates = DEGREES * jnp.diag(_inverse(covariance)) + factor.scale**-2
    inverses = gamma.sample(mixing_key, jnp.asarray((DEGREES + size) / 2), rates)
    scatter = 2 * DEGREES * jnp.diag(inverses) + (effects.T * factor.is_real) @ effects
    precision, _ = conjugate.wishart(key, DEGREES + size - 1 + factor.is_real.sum(), scatter)
    return jnp.where(factor.is_fixed, factor.scale**2, _inverse(precision))


def _inverse(matrix: Array) -> Array:
    root = conjugate.whitener(matrix)
    return root.T @ root
