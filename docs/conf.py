"""Sphinx's settings. `python3 scripts/quickstart.py docs` builds the site."""

import re

from estimators import __version__

project = "simstudy"
author = "The simstudy developers"
copyright = author
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "code"
html_theme = "furo"
html_title = f"simstudy {release}"
html_static_path = ["_static"]
html_css_files = ["tables.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes = False  # which would turn the -- of a flag into a dash
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_ivar = True


def add_navigation(app, name, source):
    """The sidebar follows the index page's headings and links, so that the page stays plain Markdown."""
    if name != "index":
        return
    for group in source[0].split("\n## ")[1:]:
        caption = group.splitlines()[0]
        pages = "\n".join(re.findall(r"\]\(([\w-]+)\.md\)", group))
        source[0] += f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{pages}\n```\n"


def offer_results_as_files(app, name, source):
    """A Markdown table outside docs/ is not a page of the site, so its link downloads it."""
    source[0] = re.sub(r"\]\((\.\./[^)]+\.md)\)", r"](path:\1)", source[0])


def setup(app):
    app.connect("source-read", offer_results_as_files)
    app.connect("source-read", add_navigation)
