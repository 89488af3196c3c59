import skjoint

project = "skjoint"
release = skjoint.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
myst_enable_extensions = ["dollarmath"]
exclude_patterns = ["_build"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
