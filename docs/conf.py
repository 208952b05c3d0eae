"""The manual as a site: `sphinx-build -W docs build/site`."""

from drsls_pyomo import __version__

project, release = "drsls-pyomo", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme = "furo"
html_show_copyright = False
