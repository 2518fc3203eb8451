"""The largest results that may be asked for. Each is refused before its memory is taken."""

from bqr_jax.data.limits import check

QUANTILES = 1_000
CHAINS = 1_024
# Numbers in an array of draws, which makes 8 GB, and rows of a table, which take as much to build.
NUMBERS = 10**9
TABLE_ROWS = 10**8


def check_draws(count: int, fix: str) -> None:
    check(count, NUMBERS, "The draws would hold {} numbers", fix)


def check_table(count: int, fix: str) -> None:
    check(count, TABLE_ROWS, "The table would have {} rows", fix)
