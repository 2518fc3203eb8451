"""Bayesian quantile regression on JAX.

The public interface is the names in `__init__.pyi`, and in `models`, `datasets`, `distributions`,
`plot` and `sklearn`. Each is imported when first used, so importing the package itself is instant.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
