"""How often each model's default intervals hold the truth, and how often its fits warn.

    python -m validation.coverage [--models laplace ...] [--designs normal ...] [--out FILE]

With `--out`, each row of the table is saved as it comes, and a later run goes on from there.
"""

import argparse
import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import bqr_jax as bqr
from bqr_jax.models.registry import MODELS
from models import taddy_kottas
from models.report import heading, show
from tests.designs import LOGNORMAL, SCENARIOS, SHAPES, Scenario, heteroscedastic_tobit_target
from validation.pool import each_quietly

COLUMNS = (
    "Covered, %",
    "Raw posterior, %",
    "Width",
    "Bias / sd",
    "Warned, %",
    "Unwarned covered, %",
)
_FEWEST_UNWARNED = 20
# All models but `laplace` and `tobit` are run for this long, so warnings of mixing do not count.
_SHORT = {"chains": 1, "draws": 600, "warmup": 200}
_OF_MIXING = ("The chains disagree", "The effective sample size")

_GRID = np.linspace(-2, 2, 21)
_CURVE = Scenario(
    taddy_kottas.simulate,
    lambda tau: np.array([taddy_kottas.true_quantile(x, tau) for x in _GRID]),
    taddy_kottas.FORMULA,
)
DESIGNS = SCENARIOS | SHAPES | {"lognormal": LOGNORMAL, "wavy curve": _CURVE}


class Study(NamedTuple):
    model: str
    design: str
    quantiles: tuple[float, ...]
    datasets: int = 100
    rows: int = 200


_TAILS, _MEDIAN = (0.05, 0.5, 0.95), (0.5,)
_THREE, _ERRORS = (0.1, 0.5, 0.9), ("normal", "t3", "lognormal")
_MIXTURES = ("laplace_mixture", 60), ("uniform_mixture", 100), ("dependent_mixture", 60)
STUDIES = [
    *(
        Study(scenario.model, name, (quantile,), 200, scenario.rows)
        for name, scenario in SCENARIOS.items()
        for quantile in scenario.quantiles
    ),
    *(Study(model, name, _THREE, count) for model, count in _MIXTURES for name in _ERRORS),
    Study("laplace_mixture", "heteroscedastic", _MEDIAN),
    Study("laplace_mixture", "clustered", _MEDIAN, rows=400),
    Study("laplace_mixture", "series", _MEDIAN, rows=400),
    Study("laplace_mixture", "survey", _MEDIAN, 60),
    *(Study("polya_tree", name, _TAILS) for name in ("scaled t5", "turning", "no index")),
    *(Study("joint", name, _TAILS, 80) for name in SHAPES),
    *(Study("joint_planes", name, _TAILS, 60) for name in SHAPES),
    Study("density", "wavy curve", (0.5, 0.9), 80),
    Study("dependent_mixture", "heteroscedastic", _THREE, 60),
]


def one_fit(study: Study, index: int) -> tuple[np.ndarray, list[str]]:
    """The default and raw estimates, as (quantile, kind, mean or end, term), and any warnings."""
    design, (name, _, quantiles, _, rows) = DESIGNS[study.design], study
    rng = np.random.default_rng(
        [list(DESIGNS).index(study.design), round(100 * quantiles[0]), index]
    )
    model = bqr.models.DependentMixture(covariate="x2") if name == "dependent_mixture" else name
    options = {"model": model, "quantiles": quantiles, "seed": index, "progress": False}
    options |= {} if (is_whole := name in ("laplace", "tobit")) else _SHORT
    idata = bqr.fit(design.formula, design.simulate(rng, rows), **design.arguments, **options)
    if name == "density":
        tables = [bqr.predict(idata, {"x": _GRID}, level=0.9, given="x")] * 2
    else:
        tables = [bqr.summary(idata, interval=kind) for kind in ("auto", "posterior")]
    estimates = [
        [table.xs(at, level="quantile")[["mean", "lower", "upper"]].T for table in tables]
        for at in quantiles
    ]
    said = idata["posterior"].attrs["warnings"].splitlines()
    return np.array(estimates), [
        each for each in said if is_whole or not each.startswith(_OF_MIXING)
    ]


def cells(truth: np.ndarray, estimates: np.ndarray, warned: np.ndarray) -> list[str]:
    mean, lower, upper = estimates.transpose(2, 1, 0, 3)
    default, raw = 100.0 * ((lower <= truth) & (truth <= upper))
    shares = default.mean(axis=0)
    return [
        " ".join(f"{share:.0f}" for share in shares) if len(shares) < 5 else f"{shares.mean():.1f}",
        f"{raw.mean():.0f}",
        f"{np.median(upper[0] - lower[0], axis=0).mean():.3g}",
        f"{np.abs((mean[0].mean(axis=0) - truth) / mean[0].std(axis=0)).max():.2f}",
        f"{100 * warned.mean():.0f}",
        f"{default[~warned].mean():.1f}" if (~warned).sum() >= _FEWEST_UNWARNED else "",
    ]


def table_rows(study: Study, fits: list[tuple[np.ndarray, list[str]]]) -> Iterator[list]:
    estimates = np.stack([each for each, _ in fits], axis=1)
    warned = np.array([bool(said) for _, said in fits])
    for quantile, found in zip(study.quantiles, estimates, strict=True):
        truths = {study.design: DESIGNS[study.design].truth(quantile)}
        if study.design == "tobit-heteroscedastic" and quantile > 0.5:
            truths["its best plane"] = heteroscedastic_tobit_target(quantile)
        for label, truth in truths.items():
            yield [f"`{study.model}`", label, quantile, *cells(truth, found, warned)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--datasets", type=int, help="in place of each study's own number")
    parser.add_argument("--out", type=Path)
    options = parser.parse_args()
    saved = json.loads(options.out.read_text()) if options.out and options.out.exists() else {}
    heading("Model", "Design", "Quantile", *COLUMNS)
    for study in STUDIES:
        if study.model not in options.models or study.design not in options.designs:
            continue
        study = study._replace(datasets=options.datasets or study.datasets)
        if (key := repr(tuple(study))) not in saved:
            fits = each_quietly(partial(one_fit, study), range(study.datasets))
            saved[key] = list(table_rows(study, fits))
            if options.out:
                options.out.write_text(json.dumps(saved, indent=1))
        for row in saved[key]:
            show(*row)


if __name__ == "__main__":
    main()
