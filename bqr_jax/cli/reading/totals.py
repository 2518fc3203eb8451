"""Notice a row of totals, which would otherwise be fitted as a huge observation."""

import numpy as np
import pandas as pd

from bqr_jax.errors import DataWarning, InputError, warn

_TOTAL = "(grand |sub-?)?(total[set]?|totaal|gesamt|insgesamt|summe|итого|всего|合计|合計)"
_SUMMARY = "sum|somme|suma|summa|mean|average|avg|median|overall|mittelwert|moyenne|promedio"
_FOOT = 5


def check_labels(cells: pd.DataFrame) -> None:
    """Refuse a row at the foot that some column calls a total, and warn of one higher up."""
    found: dict[int, str] = {}
    for _, values in cells.items():
        foot = values.tail(min(_FOOT, len(cells) // 2))
        labels = foot[foot.str.fullmatch(rf"(?i:{_TOTAL}([ :(].*)?|({_SUMMARY}):?)")]
        # A label that recurs is only a category.
        found |= {row: f"it has {x!r}" for row, x in labels.items() if (values == x).sum() == 1}
    _refuse(found)
    for _, values in cells.iloc[:, :2].items():
        subtotals = values[values.str.fullmatch(f"(?i:(.* )?{_TOTAL}:?)")]
        if 0 < len(subtotals) < len(values) / 4:
            warn(
                f"Row {subtotals.index[0]} has {subtotals.iloc[0]!r}, and was read as data. Leave "
                "out any subtotals with --skip-rows, or give --skip-rows 0 if there are none.",
                DataWarning,
            )
            return


def check_sums(columns: pd.DataFrame) -> None:
    """Refuse a last value that is the sum of its column."""
    for name, values in columns.select_dtypes("number").items():
        if len(numbers := values.dropna().to_numpy(np.float64)) < 8 or np.isinf(numbers).any():
            continue
        # Small counts, and signs that cancel, would add up to the last value by chance.
        above, last = numbers[:-1], numbers[-1]
        if abs(last) > 3 * np.abs(above).max() and abs(above.sum() - last) <= 1e-4 * abs(last):
            _refuse({values.last_valid_index(): f"its {name!r} is their sum, {last:g}"})


def _refuse(reasons: dict[int, str]) -> None:
    if rows := sorted(reasons):
        raise InputError(
            f"row {rows[0]} looks like a summary of the rows above: {reasons[rows[0]]}. Leave it "
            f"out with --skip-rows {' '.join(map(str, rows))}, or give --skip-rows 0 if it is data."
        )
