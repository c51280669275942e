"""Small pieces of HTML, which the sections of a page share."""

from collections.abc import Iterable
from html import escape


def bullets(lines: Iterable[str]) -> str:
    """Return the lines as an HTML list, escaped; or "" if there are none."""
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return items and f"<ul>{items}</ul>"


def hint(*parts: str) -> str:
    """Return the nonempty parts, unescaped, as a paragraph of small print; or "" if none."""
    text = " ".join(filter(None, parts))
    return text and f'<p class="hint">{text}</p>'
