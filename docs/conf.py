"""The manual as a site: sphinx-build -W docs build/manual"""

import xtailcal

project, release = "xtailcal", xtailcal.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "xtailcal", False
exclude_patterns = ["**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebooks are stored with their outputs, and notebooks/execute.py checks that they still run.
nb_execution_mode = "off"

add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
default_role = "literal"
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
