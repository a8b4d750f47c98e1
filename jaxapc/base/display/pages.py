"""Fill the templates. In HTML every value is escaped unless a template says otherwise."""

import base64
import functools
from typing import TYPE_CHECKING, Any

from jaxapc.base.display.grids import latex_heading, latex_text, markdown_text

if TYPE_CHECKING:
    from jinja2 import Environment


@functools.cache
def _environment() -> "Environment":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxapc.base.display"),
        autoescape=jinja2.select_autoescape(["html"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        markdown=markdown_text,
        latex=latex_text,
        latex_heading=latex_heading,
        base64=lambda content: base64.b64encode(content).decode(),
    )
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)
