"""Pictures of a fit. Each draws on the axes given as `ax`, or on a new figure, and returns them.

Those with a panel per term take and return one axes per panel. Lines differ in dashes and in
lightness, so the pictures read in greyscale.
"""

from bqr_jax.plot.checks import calibration, comparison
from bqr_jax.plot.curves import fan, surface
from bqr_jax.plot.distributions import density, error_density, survival, tail_mean
from bqr_jax.plot.marginal import decompose, effects
from bqr_jax.plot.parameters import coefficients, prior_posterior, trace
from bqr_jax.plot.residuals import worm
from bqr_jax.plot.terms import groups, smooths

__all__ = [
    "calibration",
    "coefficients",
    "comparison",
    "decompose",
    "density",
    "effects",
    "error_density",
    "fan",
    "groups",
    "prior_posterior",
    "smooths",
    "surface",
    "survival",
    "tail_mean",
    "trace",
    "worm",
]


def __dir__() -> list[str]:
    return list(__all__)
