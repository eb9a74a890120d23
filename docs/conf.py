"""Sphinx settings."""

from importlib.metadata import version as installed_version

project = "droprobust"
author = "The droprobust developers"
release = installed_version(project)
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "jupyter_execute", "**/.ipynb_checkpoints"]
html_theme = "furo"
myst_heading_anchors = 3
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
# Returns sections are prose, which Napoleon would otherwise read as a list of types.
napoleon_custom_sections = ["Returns"]
# The case study's data is not at hand here, so notebooks keep their outputs and CI runs them.
nb_execution_mode = "off"
