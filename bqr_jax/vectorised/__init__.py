"""Thousands of small `laplace` fits at once, with next to no Python for each.

A lane is one table at one quantile. `lane.py` takes it from its rows to its summary in compiled
code, `screening.py` says whether it could have a warning, and `fits.py` feeds the lanes.
"""
