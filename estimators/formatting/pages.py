"""Self-contained HTML pages: no scripts, no links to other files, and every value escaped."""

import base64
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from estimators.formatting.text import numeric_columns


def render_page(package: str, template: str, **values: Any) -> str:
    """Fill one of `package`'s templates, which may extend page.html and import parts.html."""
    loaders = [PackageLoader(name) for name in (package, "estimators.formatting")]
    environment = Environment(
        loader=ChoiceLoader(loaders),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"base64": lambda png: base64.b64encode(png).decode(), "numeric": numeric_columns}
    return environment.get_template(template).render(**values)
