"""`joint` and `joint_planes`: every linear quantile at once, and so the response's density.

Both give a quantile function Q(tau | x) that is linear in x and rises with tau. The likelihood is
then (Tokdar and Kadane 2011, equation 3)

    f(y | x) = 1 / Q'(tau | x),  at the tau where Q(tau | x) = y.

Both bend a base distribution's quantile function Q0 by the logistic transform of a Gaussian
process omega, whose covariance is kappa^2 exp(-lambda^2 (s - t)^2) (their equations 6 and 7):

    xi(tau) = integral of exp(omega) from 0 to tau, over its integral from 0 to 1.

`joint` (their equation 12) has two such curves, whose processes have the correlation rho. They
are the quantiles at the two ends of a single index p(x), which runs from -1 to 1 over the rows:

    Q(tau | x) = mu + gamma'x + sigma_1 Q0(xi_1(tau)) (1 - p(x)) / 2
                              + sigma_2 Q0(xi_2(tau)) (1 + p(x)) / 2.

`joint_planes` (Yang and Tokdar 2017) has planes beta_0(tau) + beta(tau)'x. With the origin inside
a convex region, they do not cross there if and only if the intercept rises and

    beta'(tau) = beta_0'(tau) w / (a(w) sqrt(1 + |w|^2))

for some vector w(tau), where a(w) is how far the region reaches in the direction -w. The intercept
rises as sigma Q0(xi(tau)) does, and each entry of w is another process, read at xi(tau). The plane
is gamma where the standard base is zero: at the median, or at 0 for a positive base.

sigma^2 and 1 / kappa^2 have gamma priors. In `joint` lambda^2 is gamma and rho is beta, from 0 or
from -1, and in `joint_planes` each process's correlation at a distance of 0.1 is beta. The plane
(mu, gamma) is normal, Cauchy or flat, and the index's direction is uniform. Unlike in the papers,
Q0 may be sinh(delta asinh(Q)) for a given Q, where the tail weight delta is log-normal (Jones and
Pewsey 2009). That turns the tails of a t with nu degrees of freedom into those of nu / delta.

Here the covariates are centred and whitened behind a column of ones, and the response is measured
in the base's scale. The log density is continuous. It has slight kinks where the curves' pieces
meet, where the region's furthest corner changes, and at w = 0.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import nn
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int
from numpyro import distributions as dist

from bqr_jax.models.joint import curves
from bqr_jax.models.joint.bases import Base
from bqr_jax.models.joint.curves import Spline
from bqr_jax.models.joint.region import Region
from bqr_jax.sampling.runtime import AnyArray

# The prior on a length scale of `joint_planes` is on the correlation at this distance.
LAG = 0.1
# Added to the knots' unit variances, since a smooth process makes their covariance singular.
_JITTER = 1e-8
# Nodes within the grid's first and last cells, as fractions of a cell.
_TAIL = 2.0 ** -np.array([14, 10, 7, 5, 3, 2, 1])


class IndexParameters(NamedTuple):
    """(mu, gamma), (sigma_1, sigma_2), alpha, W*, kappa, lambda squared, rho and any delta."""

    location: Float[AnyArray, " p"]
    scales: Float[AnyArray, " 2"]
    direction: Float[AnyArray, " p-1"]
    knots: Float[AnyArray, "2 knot"]
    amplitude: Float[AnyArray, ""]
    roughness: Float[AnyArray, ""]
    correlation: Float[AnyArray, ""]
    tail_weight: Float[AnyArray, ""] | None


class PlaneParameters(NamedTuple):
    """(gamma_0, gamma), sigma, per process its knots, kappa and lambda squared, and any delta."""

    location: Float[AnyArray, " p"]
    scales: Float[AnyArray, ""]
    knots: Float[AnyArray, "p knot"]
    amplitude: Float[AnyArray, " p"]
    roughness: Float[AnyArray, " p"]
    tail_weight: Float[AnyArray, ""] | None


class Curves(NamedTuple):
    """Q(tau | x) = x @ plane + (loadings @ x) @ spline(t), with t the base's quantile at tau."""

    plane: Float[AnyArray, " p"]
    loadings: Float[AnyArray, "curve p"] | None  # None is the identity
    spline: Spline

    def features(self, columns: Float[AnyArray, "p n"]) -> Float[AnyArray, "curve n"]:
        return columns if self.loadings is None else self.loadings @ columns

    def coefficients(self, heights: Float[AnyArray, "... curve"]) -> Float[AnyArray, "... p"]:
        """The coefficients of a function that the curves take to these heights."""
        return heights if self.loadings is None else heights @ self.loadings


class Grid(NamedTuple):
    """The paper's grid, and the quantile levels at which curves are worked out.

    `levels` runs from 0 to 1, through every grid point, the median and more points in the tails.
    Each is a `fraction` of the way along a `cell` of the grid.
    """

    knots: Float[AnyArray, " knot"]
    points: Float[AnyArray, " point"]
    levels: Float[AnyArray, " level"]
    cell: Int[AnyArray, " level"]
    fraction: Float[AnyArray, " level"]

    @classmethod
    def of(cls, cells: int, knots: int) -> "Grid":
        places = np.unique(np.r_[0 : cells + 1, _TAIL, cells / 2, cells - _TAIL])
        cell = np.minimum(places.astype(np.int32), cells - 1)
        points = np.linspace(0, 1, cells + 1)
        return cls(np.linspace(0, 1, knots), points, places / cells, cell, places - cell)


class Geometry(NamedTuple):
    """All that is needed to turn parameters into curves.

    The base is `shift` plus a standard one, whose quantiles and log densities at the grid's inner
    levels are `nodes` and `log_heights`.
    """

    base: Base
    shift: Float[AnyArray, ""]
    grid: Grid
    nodes: Float[AnyArray, " node"]
    log_heights: Float[AnyArray, " node"]
    region: Region

    def bend(self, logits: Array, rates: Array, tail_weight: Any) -> tuple[Array, Array]:
        """Base quantiles at warped levels, and their derivatives in the unwarped quantile."""
        values = self.base.quantile(logits)
        slopes = rates * jnp.exp(self.log_heights[:, None] - self.base.log_prob(values))
        if tail_weight is None:
            return values, slopes
        angles = tail_weight * jnp.arcsinh(values)
        return jnp.sinh(angles), slopes * tail_weight * jnp.cosh(angles) / jnp.hypot(1, values)


class JointRows(NamedTuple):
    """Padded rows. Exact ones have no `upper`."""

    columns: Float[AnyArray, "p n"]
    lower: Float[AnyArray, " n"]
    upper: Float[AnyArray, " n"] | None
    weights: Float[AnyArray, " n"]


class LocationPrior(NamedTuple):
    """`whitener @ (plane - centre)` is standard normal, or standard Cauchy, in each entry."""

    centre: Float[AnyArray, " p"]
    whitener: Float[AnyArray, "p p"]
    is_cauchy: Any

    def log_prob(self, plane: Array) -> Array:
        squares = (self.whitener @ (plane - self.centre)) ** 2
        return -jnp.where(self.is_cauchy, jnp.log1p(squares), squares / 2).sum()


class JointPrior(NamedTuple):
    """The priors of the plane, of sigma^2 and of the processes, as pairs of numbers.

    One is None where the base fixes its parameter. Gamma(0, 0) stands for the reference prior.
    `tail_sd` is that of log delta, and rho's beta prior is stretched down to `least_correlation`.
    """

    location: LocationPrior | None
    variance: Float[Any, " 2"] | None
    hyperpriors: Float[Any, "3 2"]
    tail_sd: Any
    least_correlation: Any

    def correlation(self, beta: Any) -> Any:
        return self.least_correlation + (1 - self.least_correlation) * beta

    def log_prob(self, location: Array, scales: Array, tail_weight: Any) -> Array:
        total = jnp.zeros(()) if self.location is None else self.location.log_prob(location)
        if self.tail_sd is not None:
            total += dist.LogNormal(0, self.tail_sd).log_prob(tail_weight)
        if self.variance is None:
            return total
        if not self.variance.any():
            return total - jnp.log(scales**2).sum()
        return total + dist.Gamma(*self.variance).log_prob(scales**2).sum()

    def sample(self, rng: np.random.Generator, terms: int, shape: tuple[int, ...]) -> tuple:
        """Planes, scales of this shape, whose first axis is the draws, and any tail weights."""
        location = np.zeros((shape[0], terms))
        if self.location is not None:
            centre, whitener, is_cauchy = self.location
            draw = rng.standard_cauchy if is_cauchy else rng.standard_normal
            location = centre + np.linalg.solve(whitener, draw((terms, shape[0]))).T
        squares = np.ones(shape) if self.variance is None else _gamma(rng, self.variance, shape)
        tail_weight = None if self.tail_sd is None else rng.lognormal(0, self.tail_sd, shape[0])
        return location, squares**0.5, tail_weight


def index_log_prior(
    parameters: IndexParameters, knots: Float[Array, " knot"], prior: JointPrior
) -> Array:
    """Up to a constant, as a density of the quantities that the priors are stated on.

    The index's direction is uniform, and so adds nothing.
    """
    (precision, roughness, of_rho), rho = prior.hyperpriors, parameters.correlation
    across = jnp.linalg.cholesky(jnp.array([[1, rho], [rho, 1]]))
    root = parameters.amplitude * jnp.kron(across, knot_root(parameters.roughness, knots))
    return (
        prior.log_prob(parameters.location, parameters.scales, parameters.tail_weight)
        + dist.Gamma(*precision).log_prob(parameters.amplitude**-2)
        + dist.Gamma(*roughness).log_prob(parameters.roughness)
        + dist.Beta(*of_rho).log_prob(
            (rho - prior.least_correlation) / (1 - prior.least_correlation)
        )
        + dist.MultivariateNormal(scale_tril=root).log_prob(parameters.knots.ravel())
    )


def planes_log_prior(
    parameters: PlaneParameters, knots: Float[Array, " knot"], prior: JointPrior
) -> Array:
    """Up to a constant, as a density of the quantities that the priors are stated on."""
    (intercept, slopes, proximity), precisions = prior.hyperpriors, parameters.amplitude**-2
    roots = parameters.amplitude[:, None, None] * knot_root(parameters.roughness, knots)
    return (
        prior.log_prob(parameters.location, parameters.scales, parameters.tail_weight)
        + dist.Gamma(*intercept).log_prob(precisions[0])
        + dist.Gamma(*slopes).log_prob(precisions[1:]).sum()
        + dist.Beta(*proximity).log_prob(jnp.exp(-parameters.roughness * LAG**2)).sum()
        + dist.MultivariateNormal(scale_tril=roots).log_prob(parameters.knots).sum()
    )


def log_likelihood(fitted: Curves, base: Base, block: JointRows) -> Float[Array, " n"]:
    """Each row's, by equation 3 or, if it is censored, by the distribution function."""
    features, offset = list(block.columns), fitted.plane @ block.columns
    if fitted.loadings is not None:
        features = [each @ block.columns for each in fitted.loadings]
    if block.upper is None:
        return curves.log_density(fitted.spline, base, features, block.lower - offset)
    bounds = (block.lower - offset, block.upper - offset)
    return curves.log_probability(fitted.spline, base, features, *bounds)


def correlation(roughness: Array, left: Array, right: Array) -> Float[Array, "... left right"]:
    """Between knots, a process is its conditional mean given them (section 2.2)."""
    return jnp.exp(-roughness[..., None, None] * (left[:, None] - right) ** 2)


def knot_root(roughness: Array, knots: Array) -> Float[Array, "... knot knot"]:
    """The Cholesky factor of the knots' correlation."""
    matrix = correlation(roughness, knots, knots) + _JITTER * np.eye(len(knots))
    return jnp.linalg.cholesky(matrix, symmetrize_input=False)


def warp(
    process: Float[Array, "point curve"], grid: Grid
) -> tuple[Float[Array, "node curve"], Float[Array, "node curve"]]:
    """logit xi and xi' at the inner levels, for xi = the normalised integral of exp(process).

    exp(process) is linear between grid points, so xi is piecewise quadratic (section 2.2).
    """
    heights, fraction = jnp.exp(process), grid.fraction[:, None]
    heights = (1 - fraction) * heights[grid.cell] + fraction * heights[grid.cell + 1]
    areas = jnp.diff(grid.levels)[:, None] * (heights[:-1] + heights[1:]) / 2
    below, above = jnp.cumsum(areas, axis=0), jnp.cumsum(areas[::-1], axis=0)[::-1]
    return jnp.log(below[:-1] / above[1:]), heights[1:-1] / below[-1]


def index_curves(parameters: IndexParameters, geometry: Geometry) -> Curves:
    """Equation 12."""
    root = knot_root(parameters.roughness, geometry.grid.knots)
    weights = cho_solve((root, True), parameters.knots.T).T
    shapes = index_shapes(weights, parameters.roughness, parameters.tail_weight, geometry)
    loadings = index_loadings(parameters.direction, geometry.region)
    return assemble_index(parameters.location, parameters.scales, loadings, shapes, geometry)


def index_shapes(weights: Array, roughness: Array, tail_weight: Any, geometry: Geometry) -> Spline:
    """The standard base's quantiles at xi_1 and xi_2 (equations 6 and 7)."""
    grid = geometry.grid
    omega = correlation(roughness, grid.points, grid.knots) @ weights.T
    return curves.through(geometry.nodes, *geometry.bend(*warp(omega, grid), tail_weight))


def index_loadings(index: Array, region: Region) -> Float[Array, "2 p"]:
    """(1 - p(x)) / 2 and (1 + p(x)) / 2, for the projection p that takes the region to [-1, 1]."""
    if not index.size:
        return jnp.full((2, 1), 0.5)
    above, below = region.reach(jnp.stack([index, -index]))
    return jnp.stack([jnp.append(above, -index), jnp.append(below, index)]) / (above + below)


def assemble_index(
    location: Array, scales: Array, loadings: Array, shapes: Spline, geometry: Geometry
) -> Curves:
    loadings = scales[:, None] * loadings
    return Curves(location + geometry.shift * loadings.sum(axis=0), loadings, shapes)


def plane_curves(parameters: PlaneParameters, geometry: Geometry) -> Curves:
    root = knot_root(parameters.roughness, geometry.grid.knots)
    weights = cho_solve((root, True), parameters.knots[..., None])[..., 0]
    shapes = plane_shapes(weights, parameters.roughness, parameters.tail_weight, geometry)
    return assemble_planes(parameters.location, parameters.scales, shapes, geometry)


def plane_shapes(weights: Array, roughness: Array, tail_weight: Any, geometry: Geometry) -> Spline:
    """The coefficients when sigma is 1 and gamma is 0, by the trapezoidal rule."""
    grid = geometry.grid
    omega = correlation(roughness[0], grid.points, grid.knots) @ weights[0]
    logits, rates = warp(omega[:, None], grid)
    _, rises = geometry.bend(logits, rates, tail_weight)
    if len(weights) > 1:
        kernels = correlation(roughness[1:], nn.sigmoid(logits[:, 0]), grid.knots)
        w = (kernels * weights[1:, None]).sum(axis=2).T
        squares = (w**2).sum(axis=1)
        tilts = w * (jnp.sqrt(squares / (1 + squares)) / geometry.region.reach(-w))[:, None]
        rises = jnp.hstack([rises, rises * tilts])
    spline = curves.integral(geometry.nodes, rises)
    return spline._replace(values=spline.values - spline(jnp.zeros(1)))


def assemble_planes(location: Array, scale: Array, shapes: Spline, geometry: Geometry) -> Curves:
    spline = Spline(shapes.nodes, scale * shapes.values, scale * shapes.slopes)
    return Curves(location.at[0].add(scale * geometry.shift), None, spline)


def draw_index(
    rng: np.random.Generator, count: int, terms: int, knots: np.ndarray, prior: JointPrior
) -> IndexParameters:
    """Draws from the prior of `joint`."""
    precision, roughness = (_gamma(rng, each, (count,)) for each in prior.hyperpriors[:2])
    rho = prior.correlation(rng.beta(prior.hyperpriors[2, 0], prior.hyperpriors[2, 1], count))
    first, other = _draw_knots(rng, np.tile(roughness, (2, 1)), knots)
    second = rho[:, None] * first + np.sqrt(1 - rho**2)[:, None] * other
    paths = np.stack([first, second], axis=1) / precision[:, None, None] ** 0.5
    index = rng.normal(size=(count, terms - 1))
    index = (abs(index) if terms == 2 else index) / np.linalg.norm(index, axis=1, keepdims=True)
    location, scales, tails = prior.sample(rng, terms, (count, 2))
    return IndexParameters(location, scales, index, paths, precision**-0.5, roughness, rho, tails)


def draw_planes(
    rng: np.random.Generator, count: int, terms: int, knots: np.ndarray, prior: JointPrior
) -> PlaneParameters:
    """Draws from the prior of `joint_planes`."""
    intercept, slopes, proximity = prior.hyperpriors
    precisions = _gamma(rng, intercept, (count, 1)), _gamma(rng, slopes, (count, terms - 1))
    amplitude = np.hstack(precisions) ** -0.5
    roughness = -np.log(rng.beta(proximity[0], proximity[1], (count, terms))) / LAG**2
    paths = amplitude[..., None] * _draw_knots(rng, roughness, knots)
    location, scale, tails = prior.sample(rng, terms, (count,))
    return PlaneParameters(location, scale, paths, amplitude, roughness, tails)


def _gamma(rng: np.random.Generator, prior: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.maximum(rng.gamma(prior[0], 1 / prior[1], shape), np.finfo(float).tiny)


def _draw_knots(rng: np.random.Generator, roughness: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """A process of amplitude 1, for each roughness."""
    matrix = np.exp(-roughness[..., None, None] * (knots[:, None] - knots) ** 2)
    root = np.linalg.cholesky(matrix + _JITTER * np.eye(len(knots)))
    return (root @ rng.normal(size=(*roughness.shape, len(knots), 1)))[..., 0]
