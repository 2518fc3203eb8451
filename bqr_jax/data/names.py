"""Column names in a formula: with dots, spaces or accents, or spelt like a Python keyword."""

import keyword
import re
import unicodedata
from collections.abc import Callable, Collection

# Python's \w leaves out the accents that are stored apart from their letter.
CHARACTER = r"[\w.]|[^\x00-\x7f\s]"
_PIECES = re.compile(
    rf"""
    "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*'
    | `(?P<quoted>[^`]+)`
    | (?P<function_or_keyword>(?:{CHARACTER})++) (?=\s*(?:\(|=(?!=)))
    | (?P<bare>(?:{CHARACTER})++)
    """,
    re.VERBOSE,
)


def composed(text: str) -> str:
    """Normalise text to NFC, since Unicode can store an accented letter in two ways."""
    return unicodedata.normalize("NFC", text)


def as_it_looks(text: str) -> str:
    """Normalise accents and no-break spaces, so that categories that look alike are equal."""
    return text if text.isascii() else re.sub("[\xa0\u2007\u2009\u202f]", " ", composed(text))


def match(name: str, available: Collection[str]) -> str:
    """The name as the table spells it, or as it is if the table lacks it."""
    if name in available or name.isascii():
        return name
    return next((each for each in available if composed(each) == composed(name)), name)


def match_header(name: str, headers: Collection[str]) -> str:
    """As `match`, or else the only one of a file's headers that differs from it in case alone."""
    if (name := match(name, headers)) in headers:
        return name
    alike = [each for each in headers if composed(each).casefold() == composed(name).casefold()]
    return alike[0] if len(alike) == 1 else name


def substitute(code: str, available: Collection[str], stand_in: Callable[[str, str], str]) -> str:
    """Replace each column in Python `code` by `stand_in(its name, how to print it)`."""

    def replace(piece: re.Match[str]) -> str:
        if piece["quoted"]:
            name = match(piece["quoted"], available)
            return f" {stand_in(name, f'`{name}`')} "
        if piece["bare"] and _is_column(piece["bare"], available):
            name = match(piece["bare"], available)
            return stand_in(name, name)
        return piece[0]

    return _PIECES.sub(replace, code)


def _is_column(word: str, available: Collection[str]) -> bool:
    """Whether a word is taken for a column's name. The allow-list judges the other words."""
    if word[0] in ".0123456789" or word in ("True", "False", "None"):
        return False
    if keyword.iskeyword(word) or word.startswith(("np.", "contr.")) or "._" in word:
        return word in available
    return True
