"""The time of a script from start to exit, on its first run and once its compiled code is kept.

    python -m benchmarks.start_up [--only models mcmcpack]

Needs R with MCMCpack (Debian: r-cran-mcmcpack). Run it while nothing else does.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np

from benchmarks.processes import python, seconds_of
from bqr_jax.models.registry import MODELS
from models.report import heading, run_parts, show
from tests.reference import DATA, IGG_FORMULA

_REPEATS = 3
_IMPORTS = "import jax, numpyro, blackjax, arviz"
_DATA = f"import bqr_jax as bqr, pandas; data = pandas.read_csv({str(DATA / 'igg.csv')!r})\n"
# It prints the seconds that chains spent moving, less those that went on getting their program.
_MODEL = """
import sys, time, warnings
warnings.simplefilter("ignore", bqr.FitWarning)
from bqr_jax.sampling import chains
spent, name = {"run": [0], "load": [0]}, sys.argv[1]
def timed(function, log):
    def call(*arguments, **options):
        start, result = time.perf_counter(), function(*arguments, **options)
        log.append(time.perf_counter() - start)
        return result
    return call
chains.Chains.run = timed(chains.Chains.run, spent["run"])
chains.run_chunk._load_or_compile = timed(chains.run_chunk._load_or_compile, spent["load"])
formula = "censored(igg, left=2) ~ age" if name == "tobit" else "igg ~ age"
rows = data.sample(int(sys.argv[2]), random_state=0)
bqr.summary(bqr.fit(formula, rows, model=name, seed=0))
print(sum(spent["run"]) - sum(spent["load"]))
"""
_OURS = f"print(bqr.summary(bqr.fit({IGG_FORMULA!r}, data, quantiles=[0.05, 0.5, 0.95])))"
_THEIRS = f"""suppressMessages(library(MCMCpack)); data <- read.csv("{DATA / "igg.csv"}")
for (tau in c(0.05, 0.5, 0.95)) print(summary(MCMCquantreg(igg ~ age + I(age^2), data, tau)))"""


def _imports() -> float:
    return np.median([seconds_of(partial(python, "-c", _IMPORTS))[0] for _ in range(_REPEATS)])


def models() -> None:
    """The second run has 280 of the first one's 298 rows, in another order."""
    print(f"Importing jax, numpyro, blackjax and arviz takes {(imports := _imports()):.2f} s.")
    heading("Model", "First run, s", "Second run, s", "Of the imports")
    for name in MODELS:
        runs = (seconds_of(partial(python, "-c", _DATA + _MODEL, name, n)) for n in ("298", "280"))
        first, second = (seconds - float(sampling) for seconds, sampling in runs)
        show(f"`{name}`", f"{first:.1f}", f"{second:.1f}", f"{second / imports:.2f}")


def mcmcpack() -> None:
    ours, theirs = [sys.executable, "-c", _DATA + _OURS], ["Rscript", "-e", _THEIRS]
    run = partial(subprocess.run, check=True, capture_output=True)
    times = [[seconds_of(partial(run, each))[0] for each in (ours, theirs)] for _ in range(6)]
    later, other = np.median(times[1:], axis=0)
    heading("Python", "First run, s", "Later runs, s", "MCMCpack, s", "Ours over MCMCpack's")
    cells = times[0][0], later, other, later / other
    show(sys.version.split()[0], *(f"{each:.2f}" for each in cells))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.environ["BQR_JAX_CACHE"] = folder
        run_parts(__doc__, mcmcpack, models)
