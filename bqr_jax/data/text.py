"""Detect numbers or dates that are stored as text, and would be mistaken for categories."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bqr_jax.data.table import first_row
from bqr_jax.errors import DataWarning, InputError, listing, warn

# What programs write for a missing number, in lower case, and what else people type for one.
MISSING = ("", ".", "na", "n/a", "nan", "-nan", "null", "<na>", "#n/a", "#na")
_MISSING_MARKS = (*MISSING, "?", "-", "none", "missing")
# More numbers than this are no longer likely to be codes for categories.
_FEW = 10
# Genotypes such as Aa and aa differ only in case.
_LONGEST_CODE = 2

_NUMBER = r"[-+\u2212]?([.,]?\d(\d|[.,'\s]\d)*\.?(e[-+]?\d+)?|inf)"
# A number with a currency, a unit, brackets or a trailing sign.
_AMOUNT = re.compile(rf"(?P<before>[^\w\s]{{0,2}}\s?){_NUMBER}(?P<after>\s?\D{{0,8}})", re.I)
MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"(\w+,? )?("
    r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}([T ,].*)?"
    r"|(19|20)\d\d[-/](0[1-9]|1[0-2])|\d\d?/(19|20)\d\d"
    rf"|\d\d?\w{{0,2}}[-/. ]*({MONTH}|[^\W\d]{{3,}}(?=\.? \d{{4}}))[-/., ]*\d\d(\d\d)?([ :].*)?"
    rf"|{MONTH}[-/. ]+(\d\d?\w{{0,2}}[-/, ]+)?\d\d(\d\d)?([ ,:].*)?"
    r"|\d{4}年.*)",
    re.I,
)
# Times of day, quarters, weeks and days without a year. A few of them make a good factor.
_PERIOD = re.compile(
    r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?|\d{4}[- ]?[qwm]\d\d?|q\d[- ]\d{4}|\d{4}[-/]\d\d"
    rf"|\d\d?[- ]{MONTH}|\d\d?/\d\d?",
    re.I,
)


def check_categories(values: pd.Series, fix: str = "Convert it to numbers") -> None:
    """Refuse text that would make a factor by accident. `fix` says how to mend a stray word."""
    counts = values.value_counts(sort=False)
    counts = counts[counts > 0]
    levels = pd.Series(counts.index.astype(object), dtype=object).str.strip()
    name = str(values.name)
    otherwise = f"or write C({name if name.isidentifier() else f'`{name}`'}) if each is a category."
    is_mark = levels.str.lower().isin(_MISSING_MARKS).to_numpy()
    is_many = len(levels) > _FEW

    is_time = _matches(levels, _DATE) | (_matches(levels, _PERIOD) & is_many)
    if is_time.sum() > (~is_time & ~is_mark).sum():
        raise InputError(
            f"Column {name!r} holds dates or times as text, such as "
            f"{_example(values, counts.index[is_time])}. Convert it with pandas.to_datetime, or in "
            f"a file give each as 2024-01-31 or as a number, {otherwise}"
        )

    is_number = _matches(levels, re.compile(_NUMBER, re.I))
    numbers, is_word = is_number.sum(), ~is_number & ~is_mark
    is_rare = counts[is_word].sum() <= max(1, counts.sum() / 20)
    if numbers > max(_FEW, is_word.sum()) or (numbers > 1 and is_rare and not is_number.all()):
        culprits = counts.index[is_word if is_word.any() else is_mark]
        cause = f" because of {_example(values, culprits)}" if len(culprits) else ""
        raise InputError(
            f"Column {name!r} holds numbers but is stored as text{cause}. {fix}, {otherwise}"
        )

    amounts = [None if n else _AMOUNT.fullmatch(v) for v, n in zip(levels, is_number, strict=True)]
    units = Counter(amount.group("before", "after") for amount in amounts if amount)
    if units and max(units.values()) + numbers > max(_FEW, len(levels) / 3):
        culprits = counts.index[[amount is not None for amount in amounts]]
        raise InputError(
            f"Column {name!r} holds numbers with a unit or a sign attached, such as "
            f"{_example(values, culprits)}. Leave only the numbers, {otherwise}"
        )


def has_numbers(levels: Sequence[str]) -> bool:
    """Only then does `check_categories` depend on how often each level occurs."""
    return any(re.fullmatch(_NUMBER, str(level).strip(), re.I) for level in levels)


def warn_of_spellings(name: str, levels: Sequence[object]) -> None:
    """Warn of categories that differ only in case, spaces or form. Short ones may be codes."""
    spellings = defaultdict(list)
    for level in (each for each in levels if isinstance(each, str)):
        word = " ".join(unicodedata.normalize("NFKC", level).split()).rstrip(".")
        spellings[word.casefold() if len(word) > _LONGEST_CODE else word].append(level)
    if alike := [each for each in spellings.values() if len(each) > 1]:
        others = f", and {len(alike) - 1} more such" * (len(alike) > 1)
        warn(
            f"{name!r} has the categories {listing(alike[0])}, which differ only in case or form"
            f"{others}. Each is fitted by itself. If they are one, spell them alike.",
            DataWarning,
        )


def first_word(values: pd.Series) -> str:
    """Name the first value that is not a number, or failing that the first value."""
    is_word = pd.to_numeric(values.astype(object), errors="coerce").isna() & values.notna()
    return _example(values, values[is_word if is_word.any() else values.notna()].unique())


def _matches(levels: pd.Series, pattern: re.Pattern[str]) -> np.ndarray:
    return np.array([pattern.fullmatch(level) is not None for level in levels], dtype=bool)


def _example(values: pd.Series, levels: pd.Index) -> str:
    rows = values.isin(levels).to_numpy(bool)
    return f"{values[rows].iloc[0]!r} in {first_row(values.index, rows)}"
