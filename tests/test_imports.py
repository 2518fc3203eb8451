"""What importing the package does, and what the tests may import."""

import ast
import re

import pytest

from tests.cli.test_commands import python
from tests.paths import ROOT


def test_imports_are_lazy_and_change_no_jax_setting():
    code = """
import sys

import pytest
import bqr_jax, bqr_jax.cli
assert not {"jax", "pandas"} & set(sys.modules)
import jax
before = dict(jax.config.values)
fit = bqr_jax.fit
assert not {"arviz", "matplotlib"} & set(sys.modules)
fit("y ~ 1", {"y": range(50)})
assert all(jax.config.values[name] == value for name, value in before.items())
assert jax.numpy.ones(1).dtype == "float32"
assert not [name for name in sys.modules if name.endswith(("joint.model", "mixture.model"))]
"""
    result = python("-c", code)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_numpyro_still_works_when_arviz_was_imported_first():
    code = "import arviz, bqr_jax; bqr_jax.fit; import numpyro; numpyro.factor('a', 0.0)"
    result = python("-c", code)
    assert result.returncode == 0, result.stderr


def uses_of_the_catalogue(source):
    """Imports of `models/` or `validation/`, and their names in text, as for `python -m`."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and not node.level:
            names.append(node.module)
        elif isinstance(node, ast.Constant) and "." in str(node.value):
            names.append(str(node.value))
    return [name for name in names if re.fullmatch(r"(models|validation)(\.\w+)*", name)]


def test_the_catalogue_uses_the_tests_and_never_the_reverse():
    for use in ("import validation.a", "from models import a", "run(['-m', 'validation.a'])"):
        assert uses_of_the_catalogue(use)
    paths = (ROOT / "tests").rglob("*.py")
    found = {path: uses_of_the_catalogue(path.read_text(encoding="utf-8")) for path in paths}
    assert {path: uses for path, uses in found.items() if uses} == {}
