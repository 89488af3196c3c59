"""How Sphinx builds the manual. The pages and the examples are executed, and need no network."""

import os
import re
import sys
from pathlib import Path

from docutils import nodes

import skjoint

project = "skjoint"
release = skjoint.__version__
extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # copies MathJax into the site, so that maths renders offline
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
# The gallery's notebooks are downloads, not pages.
exclude_patterns = ["_build", "_templates", "gallery/*.ipynb"]

# Pages
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_in_temp = True  # a page may save files
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 300
nb_merge_streams = True
# Jupyter looks here first, so the kernel "python3" is this Python, whatever the user has installed.
os.environ["JUPYTER_PATH"] = str(Path(sys.prefix, "share", "jupyter"))
# With another backend than the kernel's own, the pages would silently lose their figures.
os.environ.pop("MPLBACKEND", None)

# API
autodoc_typehints = "none"
numpydoc_show_class_members = False  # the class template lists them
toc_object_entries_show_parents = "hide"

# Gallery
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "ExampleTitleSortKey",
    "run_stale_examples": True,  # an unchanged script still depends on the library
    "abort_on_example_error": True,
    "capture_repr": (),  # the scripts print what they show
    "backreferences_dir": "generated/examples",
    "doc_module": ("skjoint",),
    "reference_url": {"skjoint": None},
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": sys.maxsize,
    "remove_config_comments": True,
}

# Appearance
html_theme = "pydata_sphinx_theme"
html_title = f"skjoint {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_sidebars = {"**": ["all-pages"]}
smartquotes = False  # they would curl the quotes in default="cox"
html_copy_source = False
html_show_copyright = False
html_theme_options = {
    "navbar_center": [],  # every page is in the side navigation
    "secondary_sidebar_items": ["page-toc"],
    "footer_start": [],
    "footer_end": [],
    "show_toc_level": 2,
}
copybutton_exclude = ".linenos, .gp, .go"

# Python prints a warning after the path of a file, and follows it with a line of that file.
WARNING_WITH_PATH = re.compile(r"^\S.*\.py:\d+: (\w*Warning: .*(?:\n\S.*)*?)\n  \S.*$", re.M)


def hide_the_paths_of_warnings(app, doctree):
    for block in doctree.findall(nodes.literal_block):
        text, count = WARNING_WITH_PATH.subn(r"\1", block.astext())
        if count:
            block.rawsource = text
            block[:] = [nodes.Text(text)]


def keep_executed_pages_in_the_output(app):
    # MyST-NB would write them beside the output folder, which may be anywhere.
    folder = str(Path(app.doctreedir, "executed"))
    app.env.mystnb_config = app.env.mystnb_config.copy(output_folder=folder)


def setup(app):
    app.connect("builder-inited", keep_executed_pages_in_the_output, priority=900)
    app.connect("doctree-read", hide_the_paths_of_warnings)
