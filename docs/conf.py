"""The site: the README, the manual and the executed tutorials. Run ``make docs``."""

import re
import shutil
from pathlib import Path

import jupytext
from docutils import nodes
from sphinx.addnodes import pending_xref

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
html_show_sourcelink = html_copy_source = False
html_static_path, html_css_files = ["style"], ["site.css"]


def prepare(app, name, source):
    """Add what Sphinx needs, so that the files themselves stay plain Markdown."""
    if name.startswith("tutorials/"):
        notebook = jupytext.reads(source[0], "md")
        del notebook.cells[-1]  # It holds the checks for the tests.
        source[0] = jupytext.writes(notebook, "myst")
    elif name == root_doc:  # The README's tables are the table of contents.
        for caption, rows in re.findall(
            r"^\| (\w[\w ]*) \|.*\n.*\n((?:\| \[.*\n)+)", source[0], re.M
        ):
            pages = "\n".join(re.findall(r"^\| \[.*?\]\((.*?)\)", rows, re.M))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def link_names(app, tree):
    """Link inline code that begins with a public name, or a result's method, to the reference."""
    for code in list(tree.findall(nodes.literal)):
        name = code.astext().removeprefix("tdoct.").split("(")[0].replace("result.", "Result.")
        is_linkable = not isinstance(code.parent, nodes.reference | nodes.title | pending_xref)
        if is_linkable and name.split(".")[0] in qutip_tdoct.__all__:
            link = pending_xref(refdomain="py", reftype="obj", reftarget=f"qutip_tdoct.{name}")
            code.replace_self(link)
            link.append(code)


def drop_notice(app, tree):
    """Whether a tutorial had to compile depends on the cache, and tells a reader nothing."""
    for block in list(tree.findall(nodes.literal_block)):
        if (rest := re.sub(r"qutip_tdoct is compiling.*\n?", "", block.astext())) != block.astext():
            block.rawsource, block.children = rest, [nodes.Text(rest)]
            if not rest:
                empty = block.parent if len(block.parent.children) == 1 else block
                empty.parent.remove(empty)


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", prepare)
    app.connect("doctree-read", link_names)
    app.connect("doctree-read", drop_notice)
    app.connect("build-finished", add_index)
