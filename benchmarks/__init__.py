"""Timings. A first call is meant to compile, so none of them reads code that was kept earlier."""

import os

os.environ["BQR_JAX_CACHE"] = "off"
