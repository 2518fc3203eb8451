"""The commands that fit: `fit` and `demo`."""

import argparse
import unicodedata
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import bqr_jax as bqr
from bqr_jax.cli import inputs, model_options, output
from bqr_jax.cli.output import say
from bqr_jax.cli.reading import wanted
from bqr_jax.errors import InputError
from bqr_jax.models import registry
from bqr_jax.models.protocols import HasParts, HasWorkingLikelihood
from bqr_jax.results.arguments import probability
from bqr_jax.storage.folder import DESCRIPTION
from bqr_jax.storage.writing import check_writable

_DEMO_FORMULA = "foodexp ~ income"
_PER_ROW = ("weights", "cluster", "sampling_weights", "time")
_SETTINGS = ("quantiles", *_PER_ROW, "chains", "draws", "warmup", "seed", "device")


def fit(options: argparse.Namespace) -> None:
    probability(options.level, "--level")
    model = model_options.build(options.model, options.option)
    is_calibrated = issubclass(kind := registry.model_of(model), HasWorkingLikelihood)
    is_dependent = options.cluster or options.sampling_weights or options.time
    is_calibrated |= issubclass(kind, HasParts) and bool(is_dependent)
    if options.interval == "calibrated" and not is_calibrated:
        raise InputError(f"{options.model}'s intervals have no calibration. Leave out --interval.")
    if options.table and options.interval == "posterior" and is_calibrated:
        raise InputError("--table has calibrated intervals. For the raw ones, use --summary.")
    (_fit_many if options.by or options.responses else _fit_one)(options, model)


def demo(options: argparse.Namespace) -> None:
    output.check_paths([], [options.report])
    say("How does food spending rise with income? 235 Belgian households (Engel 1857), in francs.")
    idata = bqr.fit(_DEMO_FORMULA, bqr.datasets.engel(), quantiles=[0.1, 0.5, 0.9], seed=0)
    table = bqr.summary(idata)
    _describe(idata)
    output.show(table)
    low, _median, high = table["mean"].xs("income", level="term")
    say(f"A franc more income adds {low:.2f} to the 0.1 quantile and {high:.2f} to the 0.9.")
    _report(idata, options.report)


def _inputs(options: argparse.Namespace, *more: str) -> dict[str, Any]:
    given = {name: vars(options)[name] for name in (*_SETTINGS, *more)}
    # The file's text is read with its accents composed, and the formula may quote a category.
    formula = unicodedata.normalize("NFC", options.formula)
    named = {name: vars(options)[name] for name in (*_PER_ROW, "by", "responses")}
    data = inputs.table(options, wanted.to_fit(formula, **named))
    return {"formula": formula, "data": data} | {n: x for n, x in given.items() if x is not None}


def _fit_many(options: argparse.Namespace, model: Any) -> None:
    if options.plot or options.table or options.scale != "model":
        raise InputError(
            "--plot, --table and --scale show one fit, not a batch. Leave them out, and give "
            "--report or --summary."
        )
    if options.max_seconds is not None:
        raise InputError("--max-seconds limits one fit, not a batch. Leave it out.")
    # These may go in the batch's own folder, which need not exist yet.
    paths = [Path(path) for path in (options.summary, options.report) if path]
    paths = [x for x in paths if x.parent.exists() or x.parent != Path(options.out or "")]
    output.check_paths([options.file], list(map(str, paths)))
    if options.out and Path(options.out).suffix == ".nc":
        raise InputError(f"A batch is saved as a folder. Take the .nc off {options.out}.")
    if options.out and Path(options.out).expanduser().is_dir():
        check_writable(Path(options.out, DESCRIPTION))
    if options.summary_only and (options.level, options.interval) != (0.95, "auto"):
        raise InputError("--level and --interval need the draws. Leave out --summary-only.")
    arguments = _inputs(options, "by", "responses", "out", "memory", "summary_only")
    with warnings.catch_warnings():
        # Each group gets a line of its own below, in place of these totals.
        warnings.filterwarnings("ignore", r"\d+ of \d+ groups ")
        fits = bqr.fit_many(model=model, **arguments)
    for key, messages in fits.warnings.items():
        for message in messages:
            say(f"warning: in {key!r}: {message}")
    for key, reason in fits.failures.items():
        say(f"warning: {key!r} was not fitted: {reason}")
    total = len(fits) + len(fits.failures)
    say(f"{options.model}: {options.formula} ({len(fits)} of {total} groups, seed {fits.seed})")
    bands = {"level": options.level, "interval": options.interval}
    report = options.report, partial(_report, fits, **bands)
    output.deliver(fits.summary(**bands), options.summary, report)


def _fit_one(options: argparse.Namespace, model: Any) -> None:
    paths = [options.out, options.summary, options.table, options.report, options.plot]
    output.check_paths([options.file], paths)
    output.check_ending(options.plot, output.PICTURES)
    output.check_ending(options.table, output.TABLES)
    if options.memory is not None or options.summary_only:
        flag = "--summary-only" if options.summary_only else "--memory"
        raise InputError(f"{flag} is for a batch. Give --by or --responses, or leave it out.")
    if options.scale != "model" and not (options.plot or options.report):
        raise InputError(
            "--scale applies to --plot and --report, since coefficients have only the model's "
            "scale. Add one of those, or give --scale to predict or effects."
        )
    idata = bqr.fit(model=model, **_inputs(options, "max_seconds"))
    bands = {"level": options.level, "interval": options.interval}
    table = bqr.summary(idata, **bands)
    _describe(idata)
    output.deliver(
        table,
        options.summary,
        (options.out, partial(bqr.save, idata)),
        (options.table, lambda x: output.write_for_paper(bqr.table(idata, level=options.level), x)),
        (options.report, partial(_report, idata, scale=options.scale, **bands)),
        (options.plot, partial(_plot, idata, scale=options.scale, **bands)),
    )


def _describe(idata: Any) -> None:
    about, rows = idata["posterior"].attrs, idata["observed_data"].sizes["row"]
    say(f"{about['model']}: {about['formula']} ({rows} rows, seed {about['seed']})")
    say(f"Priors: {about['priors']}")


def _plot(idata: Any, path: str, **options: Any) -> None:
    from bqr_jax.plot.saving import save_fan

    save_fan(idata, path, **options)


def _report(idata: Any, path: str | None, **options: Any) -> None:
    if path:
        bqr.report(idata, path, **options)
        say(f"Report: {path}")
