"""The three mixtures of Kottas and Krnjajić (2009), for errors whose quantile p is zero.

    y_i = x_i' beta + e_i

M1, `laplace_mixture` (equations 3 and 4), mixes asymmetric Laplace densities over their scale:

    f(e) = sum_k w_k AsymmetricLaplace(e | 0, sigma_k, p).

Yu and Stander (2007, section 6) multiply its negative errors by a skew, which has a gamma prior,
and divide the positive ones by it. Each side keeps its probability, so the density jumps at zero.

M2, `uniform_mixture` (equations 5 to 7), has a mixture of uniforms on each side of zero:

    f(e) = p sum_k w_1k Uniform(e | -sigma_1k, 0) + (1 - p) sum_k w_2k Uniform(e | 0, sigma_2k).

Each set of weights w is a Dirichlet process's, truncated, whose concentration alpha has a gamma
prior. Its atoms sigma_k are InverseGamma(c, d), and d has a gamma prior. `dependent_mixture`
(section 4) is M2 whose log sigma_k(x) are Gaussian processes with mean mu and covariance
tau^2 exp(-phi |x - x'|). They are held at knots, and are linear between them. Every row has a
component of its own, whereas in the paper's equation 14 the replicates at one x share theirs.

A censored row counts by its probability (section 2.5). The allocations of rows to components are
summed out here. M1's log density then has a kink wherever a residual is zero. The other two jump
wherever an exact row's residual crosses zero or an atom. So by default, and unlike in the paper,
they take each response as rounded: it counts as censored to a short interval, and at its nearest
knot. Their log density is then continuous. And each uniform tapers off: the chance that it passes
t times its width is not max(1 - t, 0) but

    (1 - t) / (1 - t^s) = 1 / (1 + t + ... + t^(s - 1)),

for a sharpness s. That is convex, so it is itself a scale mixture of uniforms.

Arrays have a first axis of processes: one in M1, and the left and right sides in the others.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float
from numpyro import distributions as dist

from bqr_jax.distributions.asymmetric_laplace import AsymmetricLaplace, log_prob_between
from bqr_jax.models.dirichlet import stick_weights

# In widths. An open end of a censored row lies here.
_FAR = 1e10


class ScalePrior(NamedTuple):
    """The atoms' `shape` c, and the gamma prior of their scale d."""

    shape: Any
    scale_shape: Float[Any, " side"]
    scale_rate: Float[Any, " side"]

    def log_prob(self, atoms: Float[Array, "side k"], scale: Float[Array, " side"]) -> Array:
        total = dist.Gamma(self.scale_shape, self.scale_rate).log_prob(scale).sum()
        return total + dist.InverseGamma(self.shape, scale[:, None]).log_prob(atoms).sum()

    def sample(self, rng: np.random.Generator, count: int, components: int) -> tuple[Any, Any]:
        scale = rng.gamma(self.scale_shape, 1 / self.scale_rate, (count, len(self.scale_rate)))
        return scale[..., None] / rng.gamma(self.shape, size=(*scale.shape, components)), scale

    def supports(self) -> tuple[Any, Any]:
        return dist.constraints.positive, dist.constraints.positive


class Process(NamedTuple):
    """The paper's mu, tau^2 and phi."""

    mean: Any
    variance: Any
    decay: Any


class ProcessPrior(NamedTuple):
    """mu is normal, tau^2 is inverse gamma, and phi is uniform."""

    knots: Float[Any, "side m"]
    mean: Any
    sd: Any
    shape: Any
    rate: Any
    most_decay: Any

    def log_prob(self, log_atoms: Float[Array, "side k m"], process: Process) -> Array:
        mean, variance, decay = (each[:, None, None] for each in process)
        covariance = variance * jnp.exp(-decay * abs(self.knots[:, None] - self.knots[..., None]))
        paths = dist.MultivariateNormal(covariance_matrix=covariance[:, None])
        return (
            dist.Normal(self.mean, self.sd).log_prob(process.mean).sum()
            + dist.InverseGamma(self.shape, self.rate).log_prob(process.variance).sum()
            + dist.Uniform(0, self.most_decay).log_prob(process.decay).sum()
            + paths.log_prob(log_atoms - mean).sum()
        )

    def sample(self, rng: np.random.Generator, count: int, components: int) -> tuple[Any, Any]:
        mean = rng.normal(self.mean, self.sd, (count, 2))
        variance = self.rate / rng.gamma(self.shape, size=(count, 2))
        decay = rng.uniform(0, self.most_decay, (count, 2))
        # The process is Markov, so each knot follows from the one before.
        paths = rng.normal(size=(count, 2, components, self.knots.shape[1]))
        for knot, gap in enumerate(np.diff(self.knots[0]), start=1):
            memory = np.exp(-decay * gap)[..., None]
            paths[..., knot] = (
                memory * paths[..., knot - 1] + (1 - memory**2) ** 0.5 * paths[..., knot]
            )
        paths = mean[..., None, None] + variance[..., None, None] ** 0.5 * paths
        return paths, Process(mean, variance, decay)

    def supports(self) -> tuple[Any, Any]:
        real, decays = dist.constraints.real, dist.constraints.interval(0, self.most_decay)
        return real, Process(real, dist.constraints.positive, decays)


class MixtureParameters(NamedTuple):
    """All but the coefficients. `base` is d or the `Process`. A stick is 1 - exp(-gap / alpha)."""

    gaps: Float[Any, "side k-1"]
    concentration: Float[Any, " side"]
    atoms: Float[Any, "side k ..."]
    base: Any
    skew: Any = None

    @property
    def weights(self) -> Float[Any, "side k"]:
        return stick_weights(self.gaps, self.concentration)


def log_prior(
    at: MixtureParameters, concentration: Float[Any, "2 side"], base: ScalePrior | ProcessPrior
) -> Array:
    return (
        dist.Gamma(*concentration).log_prob(at.concentration).sum()
        + dist.Exponential().log_prob(at.gaps).sum()
        + base.log_prob(at.atoms, at.base)
    )


def laplace_log_likelihood(
    lower: Float[Array, " n"],
    upper: Float[Array, " n"],
    quantile: float,
    weights: Float[Array, "1 k"],
    scales: Float[Array, "1 k 1"],
    skew: Any = 1.0,
) -> Float[Array, " n"]:
    """M1, for errors that lie between these bounds. An exact row's are equal."""
    kernels = AsymmetricLaplace(0.0, scales[0], quantile, validate_args=False)
    return logsumexp(skewed_log_prob(kernels, lower, upper, skew), axis=0, b=weights[0, :, None])


def skewed_log_prob(kernels: AsymmetricLaplace, lower: Array, upper: Array, skew: Any) -> Array:
    """The log density where the bounds are equal, and else the log probability between them."""
    ends = (
        jnp.where(jnp.isinf(x), x, unskewed(jnp.nan_to_num(x, neginf=0, posinf=0), skew))
        for x in (lower, upper)
    )
    jacobians = jnp.where(lower == upper, jnp.where(lower < 0, -1, 1) * jnp.log(skew), 0)
    return log_prob_between(kernels, *ends) + jacobians


def unskewed(errors: Array, skew: Any) -> Array:
    return errors * jnp.where(errors < 0, 1 / skew, skew)


def uniform_log_likelihood(
    lower: Float[Array, " n"],
    upper: Float[Array, " n"],
    quantile: float,
    weights: Float[Array, "2 k"],
    widths: Float[Array, "2 k #n"],
) -> Float[Array, " n"]:
    """M2 or, with widths that differ by row, the dependent mixture."""
    left, right = widths
    kernels = dist.Uniform(jnp.stack([-left, 0 * right]), jnp.stack([0 * left, right]))
    is_inside = (kernels.low <= lower) & (lower < kernels.high)
    start, end = (jnp.clip(bound, kernels.low, kernels.high) for bound in (lower, upper))
    each = jnp.where(lower == upper, is_inside / widths, kernels.cdf(end) - kernels.cdf(start))
    shares = jnp.array([[quantile], [1 - quantile]]) * weights
    return jnp.log((shares[..., None] * each).sum(axis=(0, 1)))


def tapered_log_likelihood(
    lower: Float[Array, " n"],
    upper: Float[Array, " n"],
    quantile: float,
    weights: Float[Array, "2 k"],
    widths: Float[Array, "2 k #n"],
    sharpness: int,
) -> Float[Array, " n"]:
    """The same with tapered uniforms, for errors whose bounds differ."""

    def beyond(distances: Array) -> Array:
        ratios = jnp.clip(distances[:, None], 0, _FAR * widths) / widths
        return 1 / jnp.polyval(jnp.ones(sharpness), ratios)

    each = beyond(jnp.stack([-upper, lower])) - beyond(jnp.stack([-lower, upper]))
    shares = jnp.array([[quantile], [1 - quantile]]) * weights
    return jnp.log((shares[..., None] * each).sum(axis=(0, 1)))


def interpolate(paths: Float[Array, "... m"], place: Float[Any, " n"]) -> Float[Array, "... n"]:
    """The paths at rows whose `place` is their covariate, counted in knots."""
    return paths @ jnp.maximum(1 - abs(place - jnp.arange(paths.shape[-1])[:, None]), 0)


def draw_prior(
    rng: np.random.Generator, count: int, components: int, concentration: np.ndarray, base: Any
) -> MixtureParameters:
    (shape, rate), each = concentration, (count, concentration.shape[1])
    alpha, gaps = rng.gamma(shape, 1 / rate, each), rng.exponential(size=(*each, components - 1))
    return MixtureParameters(gaps, alpha, *base.sample(rng, count, components))
