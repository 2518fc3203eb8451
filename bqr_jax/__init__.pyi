from . import distributions, models, plot
from ._version import __version__
from .batch.many import fit_many
from .errors import DataWarning, FitWarning, InputError
from .fitting import fit, sample_prior
from .plot.report import report
from .results.comparison import compare
from .results.distribution import (
    cdf,
    censoring_probability,
    conditional_mean,
    density,
    error_density,
    percentiles,
    survival,
)
from .results.evidence import evidence
from .results.prediction import predict
from .results.predictive import log_likelihood, sample_predictive
from .results.questions import contrast, heteroscedasticity, sign_probability, simultaneous_bands
from .results.storage import load, save
from .results.summary import summary
from .targets import log_density

__all__ = [
    "DataWarning", "FitWarning", "InputError", "__version__", "cdf", "censoring_probability",
    "compare", "conditional_mean", "contrast", "density", "distributions", "error_density",
    "evidence", "fit", "fit_many", "heteroscedasticity", "load", "log_density", "log_likelihood",
    "models", "percentiles", "plot", "predict", "report", "sample_predictive", "sample_prior",
    "save", "sign_probability", "simultaneous_bands", "summary", "survival",
]  # fmt: skip
