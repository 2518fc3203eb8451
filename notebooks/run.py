"""Execute the notebooks, and store their outputs in them.

Run it with: python -m notebooks.run [--check] [NAME ...]
"""

import argparse
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
MOST_BYTES = 300_000
_SMALL_PICTURES = '--InlineBackend.print_figure_kwargs={"dpi": 72, "bbox_inches": "tight"}'
# A warning starts with a temporary file's path, and ends with the line of code that raised it.
_WARNING = re.compile(r"^\S+:\d+: (\w+Warning: .*\n)(?:  .*\n)?", re.MULTILINE)
_PROGRESS = re.compile(r"^.*\r| {20,}$", re.MULTILINE)


def execute(path: Path) -> str:
    """The notebook with fresh outputs. An error in any cell is raised."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(
        notebook, record_timing=False, coalesce_streams=True, extra_arguments=[_SMALL_PICTURES]
    )
    with tempfile.TemporaryDirectory() as scratch:
        client.execute(cwd=scratch)
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            if output.output_type == "stream":
                output.text = _WARNING.sub(r"\1", _PROGRESS.sub("", output.text))
                if not output.text.strip():
                    cell.outputs.remove(output)
    return nbformat.writes(notebook) + "\n"


def main() -> None:
    known = sorted(path.stem for path in FOLDER.glob("*.ipynb"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(known)}")
    parser.add_argument("--check", action="store_true", help="leave the files as they are")
    options = parser.parse_args()
    if strange := set(options.names) - set(known):
        parser.error(f"there is no notebook {strange.pop()!r}. Choose from {', '.join(known)}.")
    for name in options.names or known:
        text = execute(path := FOLDER / f"{name}.ipynb").encode()
        print(f"{name}: {len(text) / 1000:.0f} kB", flush=True)
        if len(text) > MOST_BYTES:
            raise SystemExit(f"That is over {MOST_BYTES / 1000:.0f} kB. Draw fewer pictures.")
        if not options.check:
            path.write_bytes(text)


if __name__ == "__main__":
    main()
