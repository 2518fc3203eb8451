"""The command line. Tables go to standard output, and all else to standard error."""

import argparse
import io
import os
import sys
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import bqr_jax as bqr
from bqr_jax.errors import InputError

_DEMO_FORMULA = "foodexp ~ income"
_FILE = "a CSV, TSV, Excel, Parquet or Stata file, or - for standard input"
_PICTURES = (".pdf", ".png", ".svg")
_MARKS = {"point": ".", "comma": ","}
_FORMATS = {"ess_bulk": "{:.0f}", "r_hat": "{:.3f}", "p_positive": "{:.3f}"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 on success and 2 on bad input."""
    options = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal that lacks a category's letters should not cost the user the table.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            for category in (bqr.DataWarning, bqr.FitWarning):
                warnings.simplefilter("always", category)
            options.run(options)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        _say(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bqr-jax", description="Bayesian quantile regression.")
    parser.add_argument("--version", action="version", version=f"bqr-jax {bqr.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, purpose: str) -> argparse.ArgumentParser:
        # Abbreviated flags would stop working as soon as a new flag shared their prefix.
        added = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        added.set_defaults(run=run)
        return added

    fit = command("fit", _fit, "fit a model to a table and print its coefficients")
    fit.add_argument("file", metavar="FILE", help=_FILE)
    fit.add_argument("formula", metavar="FORMULA", help='such as "y ~ x + I(x**2)"')
    fit.add_argument(
        "--model",
        default="laplace",
        metavar="NAME",
        help="laplace (default), tobit, laplace_mixture, uniform_mixture, dependent_mixture, "
        "polya_tree, joint, joint_planes or density",
    )
    fit.add_argument("--weights", metavar="COLUMN", help="how many copies each row counts as")
    fit.add_argument("--cluster", metavar="COLUMN", help="groups of dependent rows")
    fit.add_argument("--draws", type=int, metavar="N", help="draws to keep per chain")
    fit.add_argument("--warmup", type=int, metavar="N", help="draws to tune with per chain")
    fit.add_argument("--seed", type=int, metavar="N", help="makes the result repeatable")
    fit.add_argument("--out", metavar="FIT.nc", help="save the fit")
    fit.add_argument("--summary", metavar="TABLE.csv", help="save the table")
    fit.add_argument("--report", metavar="FIT.html", help="write a report with pictures")
    fit.add_argument(
        "--plot", metavar="PICTURE.pdf", help="draw the quantiles over the data: pdf, png or svg"
    )

    predict = command("predict", _predict, "predict quantiles from a saved fit")
    predict.add_argument("fit", metavar="FIT.nc", help="a fit saved with --out")
    predict.add_argument("file", metavar="FILE", help=f"the rows to predict at: {_FILE}")
    predict.add_argument(
        "--given", nargs="+", action="extend", metavar="COVARIATE",
        help="for density, condition on these alone and integrate the others out",
    )  # fmt: skip
    predict.add_argument(
        "--response", choices=("observed", "latent", "uncensored"),
        help="for density with censoring limits (default: observed)",
    )  # fmt: skip
    predict.add_argument("--rearrange", action="store_true", help="sort quantiles that cross")
    predict.add_argument("--out", metavar="TABLE.csv", help="save the table")

    for each, default in ((fit, "0.5"), (predict, "those of the fit")):
        each.add_argument(
            "--quantiles", nargs="+", type=float, action="extend", metavar="Q",
            help=f"between 0 and 1 (default: {default})",
        )  # fmt: skip
        each.add_argument("--level", type=float, default=0.95, help="of intervals (default: 0.95)")
        each.add_argument(
            "--interval", choices=("auto", "calibrated", "posterior"), default="auto",
            help="for laplace and tobit, posterior gives the raw intervals, which need not cover",
        )  # fmt: skip
        _add_file_flags(each)

    demo = command("demo", _demo, "fit Engel's food spending data, which ship with the package")
    demo.add_argument("--report", metavar="FIT.html", help="write a report with pictures")
    return parser


def _add_file_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading FILE", "Needed only when a message asks.").add_argument
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or by number from 1")
    add("--encoding", metavar="NAME", help="such as cp1251 or shift-jis")
    add("--separator", metavar="CHAR", help="between fields: one character, tab or space")
    add("--decimal", choices=(*_MARKS, *_MARKS.values()), metavar="MARK", help="point or comma")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="of day, month and year in 01/02/03")
    add("--header-row", type=int, metavar="ROW", help="the row of column names, counted from 1")
    add(
        "--skip-rows", nargs="+", type=int, action="extend", default=[], metavar="ROW",
        help="rows to leave out, such as totals; 0 says that no row is a total",
    )  # fmt: skip
    add(
        "--missing", nargs="+", action="extend", default=[], metavar="VALUE",
        help="words or numbers that stand for no value, such as NA or -999",
    )  # fmt: skip


def _read(options: argparse.Namespace, wanted: Any) -> Any:
    from bqr_jax.data.reading.options import Options
    from bqr_jax.data.reading.table import read_table

    reading = Options(
        sheet=options.sheet,
        encoding=options.encoding,
        separator=options.separator,
        decimal=_MARKS.get(options.decimal, options.decimal),
        date_order=options.date_order,
        header_row=options.header_row,
        skip_rows=tuple(options.skip_rows),
        missing=tuple(options.missing),
    )
    return read_table(options.file, reading, wanted)


def _fit(options: argparse.Namespace) -> None:
    from bqr_jax.data.reading import wanted
    from bqr_jax.models.registry import MODELS
    from bqr_jax.results.arguments import probability

    _check_outputs([options.file], [options.out, options.summary, options.report, options.plot])
    if options.plot and Path(options.plot).suffix.lower() not in _PICTURES:
        raise InputError(
            f"Cannot tell what to write as {options.plot}. End it in .pdf, .png or .svg."
        )
    probability(options.level, "--level")
    is_raw = options.model in MODELS and not MODELS[options.model][1].is_calibrated
    if is_raw and options.interval == "calibrated":
        raise InputError(f"{options.model}'s intervals have no calibration. Leave out --interval.")
    names = ("quantiles", "model", "weights", "cluster", "draws", "warmup", "seed")
    settings = {name: vars(options)[name] for name in names if vars(options)[name] is not None}
    # The file's text is read with its accents composed, and the formula may quote a category.
    formula = unicodedata.normalize("NFC", options.formula)
    data = _read(options, wanted.to_fit(formula, options.weights, options.cluster))
    idata = bqr.fit(formula, data, **settings)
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
        from bqr_jax.plot.picture import save_fan

        save_fan(idata, options.plot, **bands)


def _predict(options: argparse.Namespace) -> None:
    from bqr_jax.data.reading import wanted
    from bqr_jax.results.record import Fit

    _check_outputs([options.fit, options.file], [options.out])
    idata = bqr.load(options.fit)
    fit = Fit.of(idata)
    for doubt in fit.posterior.attrs.get("warnings", "").splitlines():
        _say(f"warning: when this was fitted: {doubt}")
    with_limits = fit.model.uses_limits and options.response != "latent"
    table = bqr.predict(
        idata,
        _read(options, wanted.to_predict(fit.design, with_limits=with_limits, given=options.given)),
        quantiles=options.quantiles,
        level=options.level,
        interval=options.interval,
        rearrange=options.rearrange,
        given=options.given,
        response=options.response,
    )
    _write(table, options.out)
    _show(table)


def _demo(options: argparse.Namespace) -> None:
    from bqr_jax.data.files import read_engel

    _check_outputs([], [options.report])
    _say("How does food spending rise with income? 235 Belgian households (Engel 1857), in francs.")
    idata = bqr.fit(_DEMO_FORMULA, read_engel(), quantiles=[0.1, 0.5, 0.9], seed=0)
    table = bqr.summary(idata)
    _describe(idata)
    _show(table)
    low, _median, high = table["mean"].xs("income", level="term")
    _say(f"A franc more income adds {low:.2f} to the 0.1 quantile and {high:.2f} to the 0.9.")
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
    _say(f"{about['model']}: {about['formula']} ({rows} rows, seed {about['seed']})")
    _say(f"Priors: {about['priors']}")


def _write(table: Any, path: str | None) -> None:
    from bqr_jax.data.files import write_csv

    if path:
        write_csv(table, path)


def _report(idata: Any, path: str | None, **bands: Any) -> None:
    if path:
        bqr.report(idata, path, **bands)
        _say(f"Report: {path}")


def _show(table: Any) -> None:
    _say(f"Intervals: {table.columns.name}")
    formats = {name: _FORMATS.get(name, "{:.5g}").format for name in table.columns}
    flat = table.rename_axis(columns=None).reset_index()
    print(flat.to_string(index=False, formatters=formats | {"quantile": "{:g}".format}), flush=True)


def _say(message: str) -> None:
    print(message, file=sys.stderr)
