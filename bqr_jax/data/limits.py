"""The most that a formula may ask for. Each limit is checked before memory or time is taken.

A saved fit carries its formula, so these also bound what opening a file can cost.
"""

from bqr_jax.errors import InputError

# Characters in a formula, and levels of calls and arithmetic in one of its expressions.
LENGTH = 50_000
NESTING = 150
# Columns of the model matrix, and its rows times its columns: 8 GB.
TERMS = 2_000
CELLS = 10**9
# Categories of one factor, and covariates in one interaction.
LEVELS = 2_000
INTERACTION = 8
# Levels of a group term or of fixed effects, and the effects that each group has.
GROUPS = 200_000
SLOPES = 12
# Pairs of terms that `*`, `:` and `**` multiply, before repeats are removed.
PRODUCTS = 200_000
# Of a polynomial or a spline.
DEGREE = 100
# Python's integers grow without bound. Floats do not, so 1e30 is allowed.
WHOLE_NUMBER = 10**18


def check(count: float, limit: int, what: str, fix: str) -> None:
    """Refuse a count past its limit. `what` says what was counted, with {} for the count."""
    if count > limit:
        before, _, after = what.rpartition("{}")
        raise InputError(f"{before}{count:,}{after}, and the limit is {limit:,}. {fix}")
