"""What each command does."""

import argparse
import sys
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import bqr_jax as bqr
from bqr_jax.errors import InputError

MARKS = {"point": ".", "comma": ","}
_DEMO_FORMULA = "foodexp ~ income"
_PICTURES = (".pdf", ".png", ".svg")
_FORMATS = {"ess_bulk": "{:.0f}", "r_hat": "{:.3f}", "p_positive": "{:.3f}"}
_PER_ROW = ("weights", "cluster", "sampling_weights", "time")
_SETTINGS = ("quantiles", "model", *_PER_ROW, "draws", "warmup", "seed", "device")
_PREDICTION = ("quantiles", "level", "interval", "rearrange", "given", "response", "groups")


def _read(options: argparse.Namespace, wanted: Any) -> Any:
    from bqr_jax.data.reading.options import Options
    from bqr_jax.data.reading.table import read_table

    given = {field.name: getattr(options, field.name) for field in fields(Options)}
    given["decimal"] = MARKS.get(options.decimal, options.decimal)
    given |= {name: tuple(given[name]) for name in ("skip_rows", "missing")}
    return read_table(options.file, Options(**given), wanted)


def run_fit(options: argparse.Namespace) -> None:
    from bqr_jax.models import registry
    from bqr_jax.models.protocols import HasCalibration
    from bqr_jax.results.arguments import probability

    probability(options.level, "--level")
    kind = registry.model_of(registry.options_of(options.model))
    if options.interval == "calibrated" and not issubclass(kind, HasCalibration):
        raise InputError(f"{options.model}'s intervals have no calibration. Leave out --interval.")
    (_fit_many if options.by or options.responses else _fit_one)(options)


def _inputs(options: argparse.Namespace, *more: str) -> dict[str, Any]:
    from bqr_jax.data.reading import wanted

    given = {name: vars(options)[name] for name in (*_SETTINGS, *more)}
    # The file's text is read with its accents composed, and the formula may quote a category.
    formula = unicodedata.normalize("NFC", options.formula)
    named = {name: vars(options)[name] for name in (*_PER_ROW, "by", "responses")}
    data = _read(options, wanted.to_fit(formula, **named))
    return {"formula": formula, "data": data} | {n: x for n, x in given.items() if x is not None}


def _fit_many(options: argparse.Namespace) -> None:
    if options.report or options.plot:
        raise InputError(
            "--report and --plot show one fit, not a batch. Leave them out and give --out, and "
            "then draw a group in Python from bqr.load(folder)[group]."
        )
    if options.max_seconds is not None:
        raise InputError("--max-seconds limits one fit, not a batch. Leave it out.")
    if options.summary_only and (options.level, options.interval) != (0.95, "auto"):
        raise InputError("--level and --interval need the draws. Leave out --summary-only.")
    # The table may go in the batch's own folder, which need not exist yet.
    folder = Path(options.summary or "").parent
    if folder.exists() or folder != Path(options.out or ""):
        _check_outputs([options.file], [options.summary])
    if options.out and Path(options.out).suffix == ".nc":
        raise InputError(f"A batch is saved as a folder. Take the .nc off {options.out}.")
    inputs = _inputs(options, "by", "responses", "out", "memory", "summary_only")
    with warnings.catch_warnings():
        # Each group gets a line of its own below, in place of these totals.
        warnings.filterwarnings("ignore", r"\d+ of \d+ groups ")
        fits = bqr.fit_many(**inputs)
    for key, messages in fits.warnings.items():
        for message in messages:
            say(f"warning: in {key!r}: {message}")
    for key, reason in fits.failures.items():
        say(f"warning: {key!r} was not fitted: {reason}")
    total = len(fits) + len(fits.failures)
    say(f"{options.model}: {options.formula} ({len(fits)} of {total} groups, seed {fits.seed})")
    table = fits.summary(level=options.level, interval=options.interval)
    try:
        _write(table, options.summary)
    finally:
        _show(table)


def _fit_one(options: argparse.Namespace) -> None:
    _check_outputs([options.file], [options.out, options.summary, options.report, options.plot])
    if options.plot and Path(options.plot).suffix.lower() not in _PICTURES:
        raise InputError(
            f"Cannot tell what to write as {options.plot}. End it in .pdf, .png or .svg."
        )
    if options.memory is not None or options.summary_only:
        flag = "--summary-only" if options.summary_only else "--memory"
        raise InputError(f"{flag} is for a batch. Give --by or --responses, or leave it out.")
    idata = bqr.fit(**_inputs(options, "max_seconds"))
    table = bqr.summary(idata, level=options.level, interval=options.interval)
    _describe(idata)
    try:
        if options.out:
            bqr.save(idata, options.out)
        _write(table, options.summary)
    finally:
        _show(table)
    bands = {"level": options.level, "interval": options.interval}
    _report(idata, options.report, **bands)
    if options.plot:
        from bqr_jax.plot.report import save_fan

        save_fan(idata, options.plot, **bands)


def run_predict(options: argparse.Namespace) -> None:
    from bqr_jax.data.reading import wanted
    from bqr_jax.results.record import Fit

    _check_outputs([options.fit, options.file], [options.out])
    if Path(options.fit).expanduser().is_dir():
        raise InputError(
            f"{options.fit} is a folder, and predict takes one fit. For a batch's group, write one "
            'in Python with bqr.save(bqr.load(folder)[group], "fit.nc").'
        )
    idata = bqr.load(options.fit)
    fit = Fit.of(idata)
    for message in fit.posterior.attrs.get("warnings", "").splitlines():
        say(f"warning: when this was fitted: {message}")
    with_limits = fit.is_cut_off(options.response)
    data = _read(
        options,
        wanted.to_predict(
            fit.design, with_limits=with_limits, given=options.given, groups=options.groups
        ),
    )
    table = bqr.predict(idata, data, **{name: vars(options)[name] for name in _PREDICTION})
    _write(table, options.out)
    _show(table)


def run_demo(options: argparse.Namespace) -> None:
    from bqr_jax.data.files import read_engel

    _check_outputs([], [options.report])
    say("How does food spending rise with income? 235 Belgian households (Engel 1857), in francs.")
    idata = bqr.fit(_DEMO_FORMULA, read_engel(), quantiles=[0.1, 0.5, 0.9], seed=0)
    table = bqr.summary(idata)
    _describe(idata)
    _show(table)
    low, _median, high = table["mean"].xs("income", level="term")
    say(f"A franc more income adds {low:.2f} to the 0.1 quantile and {high:.2f} to the 0.9.")
    _report(idata, options.report)


def _check_outputs(inputs: Sequence[str], outputs: Sequence[str | None]) -> None:
    """Refuse now what could not be written after the fit, or would destroy another file."""
    from bqr_jax.data.files import check_writable

    taken = {Path(path).expanduser().resolve() for path in inputs if path != "-"}
    for path in filter(None, outputs):
        if (target := check_writable(path)) in taken:
            raise InputError(f"{path} is named twice, and would be overwritten. Use another name.")
        taken.add(target)


def _describe(idata: Any) -> None:
    about, rows = idata["posterior"].attrs, idata["observed_data"].sizes["row"]
    say(f"{about['model']}: {about['formula']} ({rows} rows, seed {about['seed']})")
    say(f"Priors: {about['priors']}")


def _write(table: Any, path: str | None) -> None:
    from bqr_jax.data.files import write_csv

    if path:
        write_csv(table, path)


def _report(idata: Any, path: str | None, **bands: Any) -> None:
    if path:
        bqr.report(idata, path, **bands)
        say(f"Report: {path}")


def _show(table: Any) -> None:
    say(f"Intervals: {table.columns.name}")
    formats = {name: _FORMATS.get(name, "{:.5g}").format for name in table.columns}
    flat = table.rename_axis(columns=None).reset_index()
    print(flat.to_string(index=False, formatters=formats | {"quantile": "{:g}".format}), flush=True)


def say(message: str) -> None:
    print(message, file=sys.stderr)
