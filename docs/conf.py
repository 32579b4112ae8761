"""Sphinx builds the manual from the Markdown pages, and the API's page from the docstrings."""

from corrpipe import __version__

project = "corrpipe"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
napoleon_use_ivar = True
html_theme = "furo"
html_title = f"corrpipe {release}"
html_show_copyright = False
