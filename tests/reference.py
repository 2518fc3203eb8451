"""Independent posterior summaries of the public data sets, and how far a fit is from them.

The values come from importance sampling in NumPy with an effective size above 48,000, under a flat
prior on the coefficients. They are kept as text, since their last digit bounds their rounding.
"""

import os
from pathlib import Path
from typing import Any, NamedTuple

import arviz as az
import numpy as np

DATA = Path(os.environ.get("BQR_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")
EFFECTIVE_SIZE = 48_000


class Reference(NamedTuple):
    mean: str
    sd: str
    sigma: str = ""
    log_evidence: str = ""
    # Gelfand and Ghosh's P and G for IgG, and the evidence with exper**2 added for Mroz.
    extra: str = ""


IGG_FORMULA = "igg ~ age + I(age**2)"
IGG = {
    0.05: Reference(
        "0.5985 1.3055 -0.1549", "0.2461 0.2034 0.0348", "0.1649", "-674.48", "3279 1296"
    ),
    0.25: Reference(
        "1.4435 1.3598 -0.1406", "0.3368 0.2644 0.0432", "0.5804", "-639.52", "1803 1178"
    ),
    0.5: Reference(
        "2.8145 1.1196 -0.0659", "0.4413 0.3489 0.0576", "0.7756", "-639.52", "1454 1141"
    ),
    0.75: Reference(
        "4.3601 0.6871 0.0205", "0.3825 0.3237 0.0529", "0.6250", "-661.34", "2091 1225"
    ),
    0.95: Reference(
        "7.2584 -0.4858 0.2511", "0.5157 0.4191 0.0683", "0.2267", "-767.79", "6198 1686"
    ),
}

LUNG_FORMULA = "censored(log10(days), event=died) ~ arm"
# The extras are the mean log CPO, on the log10 scale and on the scale of days.
LUNG = Reference("2.7974 -0.1967", "0.0450 0.0574", "0.1411", extra="-0.4871 -6.0825")

MROZ_FORMULA = "censored(hours, left=0) ~ educ + exper"
MROZ = {
    (1.0, 0.5): Reference(
        "-731.25 39.79 67.02", "8.00 0.556 0.309", "", "-225367.18", "-222199.81"
    ),
    (1.0, 0.95): Reference("1333.78 30.36 34.66", "9.00 0.588 0.403", "", "-71251.91", "-71213.29"),
    (None, 0.5): Reference("-854.5 47.9 68.45", "249.8 18.2 3.58", "", "-6078.64", "-6066.23"),
    (None, 0.95): Reference("1376.6 26.99 35.63", "164.2 12.65 4.79", "", "-6441.43", "-6440.23"),
}


def distance(estimate: float, error: float, printed: str) -> float:
    """Standard errors between an estimate and the nearest number that rounds to `printed`."""
    rounding = 0.5 * 10.0 ** -len(printed.partition(".")[2])
    return max(abs(estimate - float(printed)) - rounding, 0) / error


def mean_error(values: np.ndarray, other_size: float = EFFECTIVE_SIZE) -> float:
    """The Monte Carlo error of a mean over (chain, draw), less another of `other_size` draws."""
    return float(values.std() * np.sqrt(1 / az.ess(values, method="mean") + 1 / other_size))


def sd_error(values: np.ndarray, other_size: float = EFFECTIVE_SIZE) -> float:
    return mean_error((values - values.mean()) ** 2, other_size) / (2 * values.std())


def evidence_error(mcse: float) -> float:
    """Importance sampling's own error in a log evidence is at most 1 / sqrt(effective size)."""
    return float(np.sqrt(mcse**2 + 1 / EFFECTIVE_SIZE))


def moment_distances(posterior: Any, reference: Reference) -> list[float]:
    """For each mean and sd in `reference`, at one quantile."""
    betas = np.moveaxis(posterior["beta"].values, -1, 0)
    means = list(zip(betas, reference.mean.split(), strict=True))
    if reference.sigma:
        means.append((posterior["sigma"].values, reference.sigma))
    sds = zip(betas, reference.sd.split(), strict=True)
    return [distance(v.mean(), mean_error(v), printed) for v, printed in means] + [
        distance(v.std(), sd_error(v), printed) for v, printed in sds
    ]
