"""Bayesian quantile regression on JAX.

The names in `__all__`, here and in `models`, `distributions`, `plot` and `sklearn`, are the public
interface. Each is imported when first used, so importing the package itself is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bqr_jax._version import __version__
from bqr_jax.errors import DataWarning, FitWarning, InputError

if TYPE_CHECKING:
    from bqr_jax import distributions, models, plot
    from bqr_jax.batch.many import fit_many
    from bqr_jax.fitting import fit, sample_prior
    from bqr_jax.plot.report import report
    from bqr_jax.results.comparison import compare
    from bqr_jax.results.distribution import (
        cdf,
        censoring_probability,
        conditional_mean,
        density,
        error_density,
        percentiles,
        survival,
    )
    from bqr_jax.results.evidence import evidence
    from bqr_jax.results.prediction import predict
    from bqr_jax.results.predictive import log_likelihood, sample_predictive
    from bqr_jax.results.questions import (
        contrast,
        heteroscedasticity,
        sign_probability,
        simultaneous_bands,
    )
    from bqr_jax.results.storage import load, save
    from bqr_jax.results.summary import summary
    from bqr_jax.targets import log_density

__all__ = [
    "DataWarning",
    "FitWarning",
    "InputError",
    "__version__",
    "cdf",
    "censoring_probability",
    "compare",
    "conditional_mean",
    "contrast",
    "density",
    "distributions",
    "error_density",
    "evidence",
    "fit",
    "fit_many",
    "heteroscedasticity",
    "load",
    "log_density",
    "log_likelihood",
    "models",
    "percentiles",
    "plot",
    "predict",
    "report",
    "sample_predictive",
    "sample_prior",
    "save",
    "sign_probability",
    "simultaneous_bands",
    "summary",
    "survival",
]

_HOMES = {
    "cdf": "results.distribution",
    "censoring_probability": "results.distribution",
    "compare": "results.comparison",
    "conditional_mean": "results.distribution",
    "contrast": "results.questions",
    "density": "results.distribution",
    "error_density": "results.distribution",
    "evidence": "results.evidence",
    "fit": "fitting",
    "fit_many": "batch.many",
    "heteroscedasticity": "results.questions",
    "load": "results.storage",
    "log_density": "targets",
    "log_likelihood": "results.predictive",
    "percentiles": "results.distribution",
    "predict": "results.prediction",
    "report": "plot.report",
    "sample_predictive": "results.predictive",
    "sample_prior": "fitting",
    "save": "results.storage",
    "sign_probability": "results.questions",
    "simultaneous_bands": "results.questions",
    "summary": "results.summary",
    "survival": "results.distribution",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
