"""Sphinx's settings. `make docs` builds the manual."""

import xcg

project = "xcg"
release = xcg.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"xcg {release}"
html_show_copyright = False

myst_heading_anchors = 3
smartquotes = False  # it would turn the two dashes of a flag into one
highlight_language = "text"
default_role = "code"  # docstrings put names in single backticks, as Markdown does
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
