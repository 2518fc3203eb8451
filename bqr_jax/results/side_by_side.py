"""The table for a paper: terms down the side, and quantiles across the top."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bqr_jax.errors import InputError
from bqr_jax.results.arviz_compat import InferenceData, to_groups
from bqr_jax.results.frames import Results
from bqr_jax.results.summary import summary

# The whole table has one number of decimals, unless its rows need numbers further apart than this.
_MOST_SPARE_DECIMALS = 2
_MOST_DECIMALS = 10
_LEVEL = re.compile(r"(?:C\((?P<declared>[^,]*?)(?:,.*)?\)|(?P<plain>[^\[]*))\[T\.(?P<level>.*)\]")
_OF_PART = r"^(location|scale|skew|heap): (.*)"
# A colon that is inside no brackets or backticks joins the factors of an interaction.
_PIECES = re.compile(r"`[^`]*`|\[T\..*?\](?=:|$)|.", re.DOTALL)


def table(
    idata: InferenceData | Mapping[str, InferenceData],
    *,
    quantiles: float | Sequence[float] | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Each estimate and its interval as text, such as `0.56 [0.49, 0.63]`.

    Give one fit, or several by name to set them side by side. `quantiles` and `level` are as for
    `summary`. Each row shows at least two digits of its narrowest interval.

    Returns
    -------
    A frame with a row for each term, and a column for each quantile, or each model and quantile.
    `distributional` has a column for each of its parts instead.
    Its `to_markdown`, `to_latex`, `to_html` and `to_excel` keep your names as text.
    """
    is_named = isinstance(idata, Mapping) and not to_groups(idata)
    if not (fits := idata if is_named else {"": idata}):
        raise InputError("There are no fits to show. Give some, as in bqr.table({'linear': a}).")
    summaries = {name: summary(fit, quantiles=quantiles, level=level) for name, fit in fits.items()}
    kinds = " and ".join(dict.fromkeys(each.attrs["interval"] for each in summaries.values()))
    flat = pd.concat(
        [_by_part(x.reset_index()).assign(model=name) for name, x in summaries.items()]
    )
    flat = flat.dropna(subset="quantile").reset_index(drop=True)
    terms = list(dict.fromkeys(flat["term"]))
    decimals = _decimals((flat["upper"] - flat["lower"]).groupby(flat["term"]).min())

    columns: dict[tuple, dict[str, str]] = {}
    for row in flat.itertuples():
        mean, lower, upper = (
            _fixed(x, decimals[row.term]) for x in (row.mean, row.lower, row.upper)
        )
        columns.setdefault((row.model, row.quantile), {})[row.term] = f"{mean} [{lower}, {upper}]"
    cells = [[column.get(term, "") for column in columns.values()] for term in terms]
    names = list(map(readable, terms))
    names = [name if names.count(name) == 1 else x for name, x in zip(names, terms, strict=True)]
    headings = pd.MultiIndex.from_tuples(columns, names=["model", "quantile"])
    index = pd.Index(names, name=f"Estimate [{100 * level:g}% interval]")
    frame = Results(cells, index, headings if is_named else headings.droplevel("model"))
    frame.attrs = {"interval": kinds, "level": level}
    return frame


def _by_part(rows: pd.DataFrame) -> pd.DataFrame:
    """Where a model's parts have coefficients, those stand in for the quantiles'."""
    found = rows["term"].str.extract(_OF_PART).set_axis(["quantile", "term"], axis=1)
    is_part = found["term"].notna() & rows["quantile"].isna()
    return rows.assign(**found)[is_part] if is_part.any() else rows


def readable(term: str) -> str:
    """A coefficient's name without the formula's syntax: `C(site)[T.b]:x` is `site: b` times x."""
    factors, depth = [""], 0
    for piece in _PIECES.findall(term):
        depth += (piece in ("(", "[")) - (piece in (")", "]"))
        if piece == ":" and not depth:
            factors.append("")
        else:
            factors[-1] += piece
    return " \N{MULTIPLICATION SIGN} ".join(map(_readable_factor, factors)).replace("`", "")


def _readable_factor(factor: str) -> str:
    if found := _LEVEL.fullmatch(factor):
        return f"{_readable_factor(found['declared'] or found['plain'])}: {found['level']}"
    factor = re.sub(r"(?<![\w.`])np\.(?=\w+\()", "", factor)
    if factor.startswith("I(") and factor.endswith(")"):
        return re.sub(r" ?\*\* ?", "^", factor[2:-1])
    return factor


def _decimals(widths: pd.Series) -> pd.Series:
    with np.errstate(all="ignore"):
        needed = (1 - np.floor(np.log10(widths / 2))).where(widths > 0).clip(0, _MOST_DECIMALS)
    needed = needed.fillna(needed.min()).fillna(2).astype(int)
    return needed if np.ptp(needed) > _MOST_SPARE_DECIMALS else needed * 0 + needed.max()


def _fixed(value: float, decimals: int) -> str:
    return f"{value:z.{decimals}f}"
