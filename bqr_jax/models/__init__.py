"""Options objects for `fit(model=...)`, and the priors that they take."""

from bqr_jax.models.check_loss.options import Laplace, Tobit
from bqr_jax.models.priors import InverseGamma, Lasso, Normal

__all__ = ["InverseGamma", "Laplace", "Lasso", "Normal", "Tobit"]
