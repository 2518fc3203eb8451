"""The settings of Tokdar and Kadane's cyclone analysis."""

import numpy as np

from bqr_jax.models import Joint, PowerPareto

PERCENTILES = np.arange(1, 100) / 100
POWER_PARETO = Joint(base=PowerPareto(a=0.45, k=4.9, scale=52), loose=False)
