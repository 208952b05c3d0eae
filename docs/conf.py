"""The manual as a site: `sphinx-build -W docs build/site`."""

from typing import Any

from drsls_pyomo import __version__

project, release = "drsls-pyomo", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_ivar = True
default_role = "code"
html_theme = "furo"
html_show_copyright = False

# These classes also have methods for the package's own use, which are no part of the public interface.
SHOWN = {
    "Estimator": ["of"],
    "Model": ["gains", "to_ss", "save", "load"],
    "Problem": ["replace"],
    "Trajectories": ["from_arrays"],
}


def skips(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool | None:
    shown = SHOWN.get(app.env.temp_data.get("autodoc:class")) if what == "class" else None
    return True if shown and name not in shown else None


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", skips)
