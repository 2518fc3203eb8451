"""What pandas does not tell of a Stata file: each column's display format and set of labels.

Both are lists of fixed-width fields near the start of the file, as Stata's `help dta` lays out.
"""

import re

_TAGGED = re.compile(
    rb"</sortlist><formats>(.*?)</formats><value_label_names>(.*?)</value_label_names>", re.DOTALL
)
# Before format 117 there are no tags. From each format on, the bytes in the header, in a name and
# in a display format.
_WIDTHS = {102: (40, 9, 7), 103: (42, 9, 7), 105: (60, 9, 12), 108: (109, 9, 12)}
_WIDTHS |= {110: (109, 33, 12), 114: (109, 33, 49)}


def formats_and_label_sets(content: bytes, columns: int) -> tuple[list[str], list[str]]:
    """Each column's format, such as `%ty`, and the name of its value labels, which may be empty."""
    if content.startswith(b"<") and (tagged := _TAGGED.search(content)):
        formats, names = tagged.groups()
        encoding = "latin-1" if b"<release>117" in content[:40] else "utf-8"
    else:
        header, name, form = _WIDTHS[max(since for since in _WIDTHS if since <= content[0])]
        # Each column's type and name come first, and then the order that the rows are sorted in.
        start = header + columns * (1 + name) + 2 * (columns + 1)
        middle = start + columns * form
        formats, names = content[start:middle], content[middle : middle + columns * name]
        encoding = "latin-1"
    return _fields(formats, columns, encoding), _fields(names, columns, encoding)


def _fields(block: bytes, count: int, encoding: str) -> list[str]:
    width = len(block) // max(count, 1)
    fields = (block[index * width : (index + 1) * width] for index in range(count))
    return [field.partition(b"\0")[0].decode(encoding, "replace") for field in fields]
