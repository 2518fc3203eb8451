"""`laplace` and `tobit`: regression of one quantile tau, with asymmetric Laplace errors.

`laplace` is Kottas and Krnjajić's (2009) model M0, with their equation 2 for the errors:

    y_i = x_i' beta + e_i,    p(e) = tau (1 - tau) / sigma * exp(-rho_tau(e) / sigma),

where rho_tau(e) = e (tau - [e < 0]) is the check loss. A censored row counts by its probability
(their section 2.5). `tobit` is Yu and Stander's (2007) equation 3, with the scale of their section
3.2 and a right limit added. It cuts the quantile off at the limits, and takes every recorded
response for an exact one:

    y_i = min(max(x_i' beta, left_i), right_i) + e_i.

beta has its term's prior. sigma is fixed, or inverse gamma, or has the reference prior 1 / sigma.
The log density is continuous, with a kink wherever a residual is zero or x_i' beta meets a limit.
"""

from collections.abc import Mapping
from typing import Literal, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro import distributions as dist

from bqr_jax.data.response import Limits, Response
from bqr_jax.distributions.asymmetric_laplace import AsymmetricLaplace, log_prob_between
from bqr_jax.priors import InverseGamma
from bqr_jax.terms.linear import LinearTerm

ScalePrior: TypeAlias = InverseGamma | Literal["reference"] | float


def errors(sigma: Array, quantile: Array | float) -> AsymmetricLaplace:
    return AsymmetricLaplace(0.0, sigma, quantile, validate_args=False)


def log_prior(parameters: Mapping[str, Array], term: LinearTerm, scale: ScalePrior) -> Array:
    total = term.log_prior(parameters)
    if isinstance(scale, InverseGamma):
        return total + dist.InverseGamma(scale.shape, scale.rate).log_prob(parameters["sigma"])
    return total - jnp.log(parameters["sigma"]) if scale == "reference" else total


def log_likelihood(
    fitted: Float[Array, " n"], sigma: Array, quantile: float, response: Response, limits: Limits
) -> Float[Array, " n"]:
    """Each row's. `fitted` is the sum of the terms, and the `limits` of `laplace` are infinite."""
    lower, upper = (bound - limits.clip(fitted) for bound in response)
    return log_prob_between(errors(sigma, quantile), lower, upper)
