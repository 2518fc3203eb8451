"""From a working posterior to draws that cover, jointly over the quantiles.

Each route finds an estimate and every row's influence on it: `smoothed.py` for linear terms,
`redistribution.py` under censoring, and `sandwich.py` where the estimate is the chains' own.
`bootstrap.py` turns any of those into draws. Under a true likelihood only dependence between the
rows needs allowing for, which `jackknife.py` does. `docs/intervals.md` describes the methods.
"""
