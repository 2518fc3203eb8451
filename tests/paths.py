"""Where the tests start other processes, and where the files that releases wrote are kept."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
FORMATS = ROOT / "tests" / "release" / "formats"
FIT_FORMATS = (1, 6)
