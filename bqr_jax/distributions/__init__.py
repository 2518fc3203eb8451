"""NumPyro distributions, usable in any NumPyro model."""

from bqr_jax.distributions.asymmetric_laplace import AsymmetricLaplace

__all__ = ["AsymmetricLaplace"]
