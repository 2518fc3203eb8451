from . import datasets, distributions, models, plot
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
from .results.effects import decompose, effects
from .results.evidence import evidence
from .results.hypothesis import hypothesis
from .results.new_responses import prediction_interval
from .results.prediction import predict
from .results.predictive import log_likelihood, sample_predictive, single_quantile
from .results.questions import contrast, heteroscedasticity, sign_probability, simultaneous_bands
from .results.shortfall import tail_mean
from .results.side_by_side import table
from .results.stacking import stack
from .results.summary import summary
from .results.zscores import zscores
from .storage.netcdf import load, save
from .targets import log_density

__all__ = [
    "DataWarning", "FitWarning", "InputError", "__version__", "cdf", "censoring_probability",
    "compare", "conditional_mean", "contrast", "datasets", "decompose", "density",
    "distributions", "effects", "error_density", "evidence", "fit", "fit_many",
    "heteroscedasticity", "hypothesis", "load", "log_density", "log_likelihood", "models",
    "percentiles", "plot", "predict", "prediction_interval", "report", "sample_predictive",
    "sample_prior", "save", "sign_probability", "simultaneous_bands", "single_quantile",
    "stack", "summary", "survival", "table", "tail_mean", "zscores",
]  # fmt: skip
