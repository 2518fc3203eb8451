"""The inverse gamma base measure of M1 and M2, whose scale d has a gamma prior."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from bqr_jax.kernels import gamma
from bqr_jax.models.mixture.posterior import Mixture
from bqr_jax.sampling.runtime import AnyArray


class ScaleBase(NamedTuple):
    """Atoms are InverseGamma(`shape`, d), and d is Gamma(`scale_shape`, `scale_rate`)."""

    shape: AnyArray
    scale_shape: Float[AnyArray, " side"]
    scale_rate: Float[AnyArray, " side"]

    def log_kernel(self, atom: Array, scale: Array) -> Array:
        """The log density of an atom's logarithm, up to a function of d."""
        return -self.shape * jnp.log(atom) - scale / atom

    def refresh(
        self, rng_key: PRNGKeyArray, mixture: Mixture, is_occupied: Bool[Array, "side k"]
    ) -> Mixture:
        """Draw d with the empty components integrated out, and then draw their atoms."""
        shapes = self.scale_shape + self.shape * is_occupied.sum(axis=1)
        shapes = jnp.column_stack([shapes, jnp.full(is_occupied.shape, self.shape)])
        gammas = jnp.exp(gamma.log_sample(rng_key, shapes))
        scale = gammas[:, 0] / (self.scale_rate + (is_occupied / mixture.atoms).sum(axis=1))
        atoms = jnp.where(is_occupied, mixture.atoms, scale[:, None] / gammas[:, 1:])
        return mixture._replace(atoms=atoms, base=scale)
