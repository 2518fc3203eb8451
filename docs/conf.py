"""Sphinx's settings for `make docs`. The site's source is the repository's own Markdown."""

import re
import shutil
from pathlib import Path

project = html_title = "bqr-jax"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*", "models/*", "kernels/*", "notebooks/*"]

myst_enable_extensions = ["html_image"]
myst_heading_anchors = 4
nb_execution_mode = "off"
highlight_language = "none"
smartquotes_action = "D"

# Docstrings put code in single backticks.
default_role = "literal"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
# "Returns" is prose, which the usual reading would cut into an item for each line.
napoleon_custom_sections = ["Returns"]
napoleon_use_param = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]

# The pages whose last table lists others. A page that neither lists fails the build.
_CONTENTS = ("README", "notebooks/README")
_ROW = re.compile(r"^\| ([^|]+) \| (\[.*) \|$", re.MULTILINE)
_LINK = re.compile(r"\[([^]]+)\]\(([^)]+)\)")


def adapt_page(app, name, source):
    """Add what only the site needs, so that the Markdown stays plain in the repository."""
    source[0] = source[0].replace("](../notebooks)", "](../notebooks/README.md)")
    if name in _CONTENTS:
        for caption, links in _ROW.findall(source[0].rpartition("| --- |")[2]):
            pages = "\n".join(f"{title} <{path}>" for title, path in _LINK.findall(links))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def write_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", adapt_page)
    app.connect("build-finished", write_index)
