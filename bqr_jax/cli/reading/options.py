"""The command line's options for reading a file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    """One field for each flag. None means that the setting is inferred from the file."""

    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header_row: int | None = None
    skip_rows: tuple[int, ...] = ()
    missing: tuple[str, ...] = ()

    @property
    def keeps_totals(self) -> bool:
        return 0 in self.skip_rows
