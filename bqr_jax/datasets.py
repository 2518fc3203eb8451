"""Tables that ship with the package."""

from importlib import resources

import pandas as pd

__all__ = ["engel"]


def engel() -> pd.DataFrame:
    """`income` and `foodexp`, in francs a year, of 235 Belgian households (Engel 1857).

    The data are in the public domain. They are as used by Koenker and Bassett (1982), and come from
    statsmodels.
    """
    with resources.as_file(resources.files("bqr_jax.data") / "engel.csv") as path:
        return pd.read_csv(path)


def __dir__() -> list[str]:
    return list(__all__)
