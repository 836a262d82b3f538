"""The manual as a site: ``sphinx-build -W docs build/site``."""

import re
import shutil
from pathlib import Path

import bayesdoa

DOCS = Path(__file__).parent
BESIDE = ("notebooks", "models")  # Sphinx reads only below docs/, so these are copied in.

project, release = "bayesdoa", bayesdoa.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
html_theme, html_show_copyright, html_show_sourcelink = "furo", False, False

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # The tests run the notebooks. The site shows their stored outputs.

default_role, napoleon_use_ivar = "py:obj", True
autodoc_typehints, autodoc_member_order, autodoc_preserve_defaults = "none", "bysource", True
toc_object_entries_show_parents = "hide"


def copy_in(_):
    for name in BESIDE:
        shutil.rmtree(DOCS / name, ignore_errors=True)
        shutil.copytree(DOCS.parent / name, DOCS / name, ignore=shutil.ignore_patterns(".*", "_*"))


def clear_out(*_):
    for name in BESIDE:
        shutil.rmtree(DOCS / name, ignore_errors=True)


def relink(_, page, source):
    if "/" not in page:
        source[0] = re.sub(rf"\]\(\.\./({'|'.join(BESIDE)})/", r"](\1/", source[0])
    else:
        source[0] = source[0].replace("](../docs/", "](../")


def without_private(app, what, name, item, options, signature, returns):
    return signature and re.sub(r", _\w+=[^,()]*", "", signature), returns


def setup(app):
    app.connect("autodoc-process-signature", without_private)
    app.connect("builder-inited", copy_in)
    app.connect("source-read", relink)
    app.connect("build-finished", clear_out)
