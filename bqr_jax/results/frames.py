"""The frame that results come in, which prints whole and keeps its text as text in any format."""

import re
import shutil
from collections.abc import Callable
from typing import Any

import pandas as pd

_LATEX = {each: f"\\{each}" for each in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
}
# Characters that start Markdown's emphasis, code, cells, links, mathematics or HTML.
_MARKDOWN = re.compile(r"[\\`*_|<>$~&]|\](?=[(\[])")
_SIGNIFICANT = 4


class Results(pd.DataFrame):
    """A DataFrame. pandas' own would drop columns to fit a screen, and let names become markup."""

    @property
    def _constructor(self) -> type["Results"]:
        return Results

    def __repr__(self) -> str:
        """Columns that do not fit go on below, under the same labels."""
        width = pd.get_option("display.width") or shutil.get_terminal_size().columns
        with pd.option_context("display.max_columns", None, "display.width", width):
            return super().__repr__()

    def to_latex(self, *arguments: Any, escape: bool = True, **options: Any) -> Any:
        frame = self._with_text(_for_latex if escape else str)
        return frame.to_latex(*arguments, escape=False, **options)

    def to_markdown(self, *arguments: Any, **options: Any) -> Any:
        """Markdown has one row of headings, and one column for each level of the index."""
        frame = self._with_text(_for_markdown)
        frame.columns = [", ".join(x) if isinstance(x, tuple) else x for x in frame.columns]
        if options.get("index", True) and frame.index.nlevels > 1:
            frame, options = frame.reset_index(), options | {"index": False}
        frame = frame.map(lambda cell: _number(cell) if isinstance(cell, float) else cell)
        return frame.to_markdown(*arguments, **{"disable_numparse": True} | options)

    def to_excel(self, excel_writer: Any, sheet_name: str = "Sheet1", **options: Any) -> None:
        """A name that starts with an equals sign stays text, and is not run as a formula."""
        if not isinstance(excel_writer, pd.ExcelWriter):
            with pd.ExcelWriter(excel_writer, engine=options.pop("engine", None)) as writer:
                return self.to_excel(writer, sheet_name, **options)
        if excel_writer.engine == "xlsxwriter":
            excel_writer.book.strings_to_formulas = False
        super().to_excel(excel_writer, sheet_name=sheet_name, **options)
        if excel_writer.engine == "openpyxl":
            own = set[str]()
            self._with_text(lambda text: own.add(text) or text)  # type: ignore[func-returns-value]
            for row in excel_writer.sheets[sheet_name].iter_rows():
                for cell in (each for each in row if each.value in own):
                    cell.data_type = "s"

    def _with_text(self, convert: Callable[[str], str]) -> pd.DataFrame:
        """A plain frame whose labels, their names and any cells of text have been converted."""

        def label(given: Any) -> Any:
            return (
                None if given is None else convert(f"{given:g}" if _is_real(given) else str(given))
            )

        frame = pd.DataFrame(self).map(
            lambda cell: convert(cell) if isinstance(cell, str) else cell
        )
        frame = frame.rename(index=label, columns=label)
        names = ([label(name) for name in axis.names] for axis in frame.axes)
        return frame.rename_axis(next(names), axis=0).rename_axis(next(names), axis=1)


def _is_real(value: Any) -> bool:
    return isinstance(value, float) and float(f"{value:g}") == value


def _number(value: float) -> str:
    return f"{value:.0f}" if 10**3 <= abs(value) < 10**9 else f"{value:.{_SIGNIFICANT}g}"


def _for_latex(text: str) -> str:
    """After a line break, an opening bracket would be read as the start of a length."""
    return "{}" * text.startswith("[") + "".join(_LATEX.get(each, each) for each in text)


def _for_markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", " ".join(text.splitlines()))
