"""Options objects for `fit(model=...)`, and the priors and bases that they take."""

from bqr_jax.models.density.options import Density
from bqr_jax.models.distributional.options import Distributional
from bqr_jax.models.joint.options import (
    Bounded,
    Gaussian,
    Joint,
    JointPlanes,
    PowerPareto,
    StudentT,
)
from bqr_jax.models.laplace.options import Laplace, Tobit
from bqr_jax.models.mixture.options import DependentMixture, LaplaceMixture, UniformMixture
from bqr_jax.models.polya_tree.options import PolyaTree
from bqr_jax.priors import Beta, Cauchy, Gamma, Horseshoe, InverseGamma, Lasso, Normal, SpikeAndSlab

__all__ = [
    "Beta",
    "Bounded",
    "Cauchy",
    "Density",
    "DependentMixture",
    "Distributional",
    "Gamma",
    "Gaussian",
    "Horseshoe",
    "InverseGamma",
    "Joint",
    "JointPlanes",
    "Laplace",
    "LaplaceMixture",
    "Lasso",
    "Normal",
    "PolyaTree",
    "PowerPareto",
    "SpikeAndSlab",
    "StudentT",
    "Tobit",
    "UniformMixture",
]
