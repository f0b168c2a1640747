"""The site: the README, the manual and the executed tutorials. Run ``make docs``."""

import re
import shutil
from pathlib import Path

import jupytext

import qutip_tdoct

project, release = "qutip_tdoct", qutip_tdoct.__version__
copyright = "The qutip_tdoct developers"
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "tutorials/*.md"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_timeout = 400
nb_execution_raise_on_error = True
nb_merge_streams = True

default_role = "literal"
autodoc_typehints = "none"
napoleon_use_rtype = False
napoleon_use_ivar = True
html_theme = "furo"
html_title = project
html_show_sourcelink = False


def prepare(app, name, source):
    """Add what Sphinx needs, so that the files themselves stay plain Markdown."""
    if name.startswith("tutorials/"):
        source[0] = jupytext.writes(jupytext.reads(source[0], "md"), "myst")
    elif name == root_doc:  # The README's tables are the table of contents.
        for caption, folder in [("Tutorials", "tutorials"), ("Manual", "docs")]:
            pages = "\n".join(re.findall(rf"^\| \[.*?\]\(({folder}/.*?)\)", source[0], re.M))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", prepare)
    app.connect("build-finished", add_index)
