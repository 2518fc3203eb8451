"""Notice a row of totals, which would otherwise be fitted as a huge observation."""

import numpy as np
import pandas as pd

from bqr_jax.errors import DataWarning, InputError, warn

_TOTAL = "(grand |sub-?)?(total[set]?|totaal|gesamt|insgesamt|summe|итого|всего|合计|合計)"
_SUMMARY = "sum|somme|suma|summa|mean|average|avg|median|overall|mittelwert|moyenne|promedio"
_FOOT = 5


def check_labels(cells: pd.DataFrame) -> None:
    """Refuse a row at the foot that some column calls a total, and warn of one higher up."""
    _refuse(_labelled(cells))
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
        numbers = values.dropna().to_numpy(np.float64)
        if len(numbers) < 8 or not np.isfinite(numbers).all():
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


def _labelled(cells: pd.DataFrame) -> dict[int, str]:
    """Find last rows with a label such as "Total". A label that recurs is only a category."""
    found, size = {}, min(_FOOT, len(cells) // 2)
    for _, values in cells.items():
        foot = values.iloc[len(cells) - size :]
        labels = foot[foot.str.fullmatch(rf"(?i:{_TOTAL}([ :(].*)?|({_SUMMARY}):?)")]
        for row, label in labels.items():
            if (values == label).sum() == 1:
                found[row] = f"it has {label!r}"
    return found
