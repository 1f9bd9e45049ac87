"""The way from data to HTML. All of it comes from `templates/`, which escape whatever they did not make themselves."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, pass_environment
from markupsafe import Markup, escape

from lipray import words

Blocks = list[Any]
"""Text and pieces of HTML that follow each other. A template shows such a list as one."""


def brief(value: object, most: int = 200) -> str:
    """At most `most` characters, without those that XML or UTF-8 cannot hold or that turn the reading order."""
    text = str(value)
    if len(text) > most:
        tail = most // 3
        text = f"{text[: most - tail - 1]}…{text[-tail:]}"
    if text.replace("\n", "").isprintable():
        return text
    return "".join(c if c.isprintable() or c == "\n" else " " if c.isspace() else "�" for c in text)


@pass_environment  # so that it leaves the templates' own text alone
def _shown(environment: Environment, value: Any) -> Markup:
    if isinstance(value, list):
        return Markup().join(_shown(environment, part) for part in value)
    return value if isinstance(value, Markup) else escape("" if value is None else brief(value, 8000))


_TEMPLATES = Environment(
    loader=PackageLoader(__package__), autoescape=True, finalize=_shown, undefined=StrictUndefined, trim_blocks=True
)
_TEMPLATES.filters |= {"brief": brief, "counted": words.counted, "count": "{:,}".format}

html: Any = _TEMPLATES.get_template("parts.html").module
"""The macros of `parts.html`, such as `html.note` and `html.table`."""


def render(template: str, **context: Any) -> Markup:
    return Markup(_TEMPLATES.get_template(template).render(html=html, **context))
