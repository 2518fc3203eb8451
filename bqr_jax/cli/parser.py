"""The commands' arguments. Nothing heavy is imported here, so `--help` answers at once."""

import argparse

import bqr_jax as bqr

MARKS = {"point": ".", "comma": ","}
_FILE = "a CSV, TSV, Excel, Parquet or Stata file, or - for standard input"
_FIT = "a fit saved with --out"
_FIT_OR_STACK = "a fit or a stack, saved with --out"
_MODELS = (
    "laplace (default), tobit, laplace_mixture, uniform_mixture, dependent_mixture, "
    "polya_tree, joint, joint_planes, density or distributional"
)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bqr-jax", description="Bayesian quantile regression.")
    parser.add_argument("--version", action="version", version=f"bqr-jax {bqr.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, module: str, purpose: str) -> argparse.ArgumentParser:
        # Abbreviated flags would stop working as soon as a new flag shared their prefix.
        added = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        added.set_defaults(run=f"{module}:{name.replace('-', '_')}")
        return added

    fit = command("fit", "fitting", "fit a model to a table and print its coefficients")
    fit.add_argument("file", metavar="FILE", help=_FILE)
    fit.add_argument("formula", metavar="FORMULA", help='such as "y ~ x + I(x**2)"')
    fit.add_argument("--model", default="laplace", metavar="NAME", help=_MODELS)
    fit.add_argument(
        "--option", action="append", default=[], metavar="NAME=VALUE",
        help='an option of the model, such as prior=lasso or "concentration=Gamma(2, 1)"; '
        "repeat the flag for several",
    )  # fmt: skip
    fit.add_argument("--weights", metavar="COLUMN", help="how many copies each row counts as")
    fit.add_argument("--cluster", metavar="COLUMN", help="groups of dependent rows")
    fit.add_argument("--sampling-weights", metavar="COLUMN", help="survey weights")
    fit.add_argument("--time", metavar="COLUMN", help="the order of serially dependent rows")
    fit.add_argument("--chains", type=int, metavar="N", help="chains to run (default: 4)")
    fit.add_argument("--draws", type=int, metavar="N", help="draws to keep per chain")
    fit.add_argument("--warmup", type=int, metavar="N", help="draws to tune with per chain")
    fit.add_argument("--max-seconds", type=float, metavar="S", help="stop sampling after this long")
    fit.add_argument("--seed", type=int, metavar="N", help="makes the result repeatable")
    fit.add_argument("--device", choices=("auto", "cpu", "gpu"), help="auto: a GPU for large work")
    fit.add_argument("--out", metavar="FIT.nc", help="save the fit; a folder for a batch")
    fit.add_argument("--summary", metavar="TABLE.csv", help="save the table")
    fit.add_argument(
        "--table", metavar="TABLE.tex",
        help="save the quantiles side by side, for a paper: md, tex, html, xlsx or csv",
    )  # fmt: skip
    fit.add_argument("--report", metavar="FIT.html", help="write a report with pictures")
    fit.add_argument(
        "--plot", metavar="PICTURE.pdf", help="draw the quantiles over the data: pdf, png or svg"
    )
    batch = fit.add_argument_group("batches", "With --out, the same command resumes a stopped run.")
    batch.add_argument(
        "--by", action="append", default=[], metavar="COLUMN",
        help="fit each group of rows by itself; repeat the flag for several columns",
    )  # fmt: skip
    batch.add_argument(
        "--responses", nargs="+", action="extend", default=[], metavar="COLUMN",
        help='fit each in turn, with a formula such as "~ x" or "log({}) ~ x"',
    )  # fmt: skip
    batch.add_argument("--memory", type=float, metavar="GB", help="for work under way (default: 1)")
    batch.add_argument("--summary-only", action="store_true", help="keep no group's draws")

    predict = command("predict", "predicting", "predict quantiles from a saved fit, stack or batch")
    predict.add_argument(
        "fit", metavar="FIT.nc", help="a fit, a stack or a batch's folder, saved with --out"
    )
    predict.add_argument("file", metavar="FILE", help=f"the rows to predict at: {_FILE}")
    predict.add_argument(
        "--prediction-interval", type=float, metavar="P",
        help="give instead a range that holds a new response with this probability, such as 0.9",
    )  # fmt: skip
    predict.add_argument(
        "--given", nargs="+", action="extend", metavar="COVARIATE",
        help="for density, condition on these alone and integrate the others out",
    )  # fmt: skip
    predict.add_argument(
        "--response", choices=("observed", "latent", "uncensored"),
        help="for density with censoring limits (default: observed)",
    )  # fmt: skip
    predict.add_argument(
        "--rearrange", action=argparse.BooleanOptionalAction, default=True,
        help="sort quantiles that cross, as by default",
    )  # fmt: skip
    predict.add_argument(
        "--no-groups", dest="groups", action="store_false", help="set the group terms to zero"
    )

    effects = command("effects", "saved", "print how far a column moves each quantile, on average")
    effects.add_argument("fit", metavar="FIT.nc", help=_FIT)
    effects.add_argument("column", metavar="COLUMN", help="a column that the formula reads")
    effects.add_argument(
        "--by", action="append", default=[], metavar="COLUMN",
        help="average within each of its values; repeat the flag for several columns",
    )  # fmt: skip
    effects.add_argument(
        "--kind", choices=("conditional", "population"), default="conditional",
        help="population gives the change in the quantiles of all the rows taken together",
    )  # fmt: skip

    gap = command("decompose", "saved", "split the gap between two groups' quantiles")
    gap.add_argument("fit", metavar="FIT.nc", help=_FIT)
    gap.add_argument("column", metavar="COLUMN", help="a column of the formula with two values")
    for each in (effects, gap):
        each.add_argument(
            "--data", dest="file", metavar="FILE", help="the rows to use (default: the fit's)"
        )

    zscores = command("zscores", "whole", "print the centile and z-score of each row's response")
    zscores.add_argument("fit", metavar="FIT.nc", help=_FIT_OR_STACK)
    zscores.add_argument(
        "file", metavar="FILE", nargs="?", help=f"by default the fit's rows: {_FILE}"
    )

    tail = command("tail-mean", "whole", "print the mean response beyond each quantile")
    tail.add_argument("fit", metavar="FIT.nc", help=_FIT_OR_STACK)
    tail.add_argument("file", metavar="FILE", help=f"the rows to predict at: {_FILE}")

    compare = command("compare", "whole", "score saved fits, on their own rows or on new ones")
    compare.add_argument("fits", nargs="+", metavar="FIT.nc", help=_FIT_OR_STACK)
    compare.add_argument(
        "--data", dest="file", metavar="FILE", help="new rows with their responses"
    )

    test = command("hypothesis", "saved", "test whether each whole term is zero")
    test.add_argument("fit", metavar="FIT.nc", help=_FIT)
    test.add_argument("terms", nargs="*", metavar="TERM", help="such as education (default: all)")
    test.add_argument(
        "--across", action="store_true", help="test instead that it is the same at every quantile"
    )

    stack = command("stack", "saved", "blend saved fits of the same rows, and print their weights")
    stack.add_argument("fits", nargs="+", metavar="FIT.nc", help=_FIT)
    stack.add_argument("--out", metavar="STACK.nc", help="save the stack, for predict")

    report = command("report", "saved", "write a report on a saved fit or batch")
    report.add_argument("fit", metavar="FIT", help="a fit or a batch's folder, saved with --out")
    report.add_argument("page", metavar="REPORT.html", help="the file to write")

    for each in (predict, effects, gap, zscores, tail, compare, test):
        each.add_argument("--out", metavar="TABLE.csv", help="save the table")
    usual = {fit: "0.5", gap: "0.1 0.25 0.5 0.75 0.9"}
    for each in (fit, predict, effects, gap, tail, compare, report):
        each.add_argument(
            "--quantiles", nargs="+", type=float, action="extend", metavar="Q",
            required=each is tail, help="between 0 and 1"
            + f" (default: {usual.get(each, 'those of the fit')})" * (each is not tail),
        )  # fmt: skip
    for each in (fit, predict, effects, gap, zscores, tail, report):
        each.add_argument("--level", type=float, default=0.95, help="of intervals (default: 0.95)")
    for each in (fit, predict, effects, gap, tail, report):
        each.add_argument(
            "--scale", choices=("model", "original"), default="model",
            help="original undoes a transform of the response, such as log(y)"
            + ", in the pictures" * (each in (fit, report)),
        )  # fmt: skip
    for each in (fit, predict, report):
        each.add_argument(
            "--interval", choices=("auto", "calibrated", "posterior"), default="auto",
            help="posterior gives a working likelihood's own intervals, which need not cover",
        )  # fmt: skip
    for each in (fit, predict, effects, gap, zscores, tail, compare):
        _add_file_flags(each)

    check = command("check-device", "check_device", "compare a GPU's fits and speed with a CPU's")
    check.add_argument("--device", choices=("gpu", "cpu"), default="gpu", help="default: gpu")

    demo = command("demo", "fitting", "fit Engel's food spending data, which ship with the package")
    demo.add_argument("--report", metavar="FIT.html", help="write a report with pictures")
    return parser


def _add_file_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading FILE", "Needed only when a message asks.").add_argument
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or by number from 1")
    add("--encoding", metavar="NAME", help="such as cp1251 or shift-jis")
    add("--separator", metavar="CHAR", help="between fields: one character, tab or space")
    add("--decimal", choices=(*MARKS, *MARKS.values()), metavar="MARK", help="point or comma")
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
