"""Sphinx's settings. `python3 scripts/quickstart.py docs` builds the site."""

import re

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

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
html_css_files = ["manual.css"]

myst_enable_extensions = ["dollarmath"]
html_math_renderer = "mathml"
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


def write_mathml(translator, node):
    """Browsers show MathML by themselves, whereas Sphinx's default loads a script from the internet."""
    is_block = isinstance(node, nodes.math_block)
    tex = node.astext().replace(r"\lt", "<").replace(r"\gt", ">")
    translator.body.append(tex2mathml(tex, as_block=is_block))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", offer_results_as_files)
    app.connect("source-read", add_navigation)
