"""A game or a result as a few lines of HTML, for a notebook. All text is escaped."""

from collections.abc import Sequence
from html import escape
from typing import Any


def card(heading: str, body: str) -> str:
    """``body`` is HTML. The classes keep a notebook from reading a `$` in a name as a formula."""
    return f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(heading)}</b>{body}</div>'


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def facts(rows: dict[str, Any]) -> str:
    """A table of those that are not None."""
    left = 'style="text-align: left"'
    cells = [
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(str(value))}</td></tr>"
        for name, value in rows.items()
        if value is not None
    ]
    return f"<table>{''.join(cells)}</table>"


def listed(count: int, names: Sequence[str] | None, most: int = 8) -> str:
    """How many things there are, and the first of their ``names``."""
    if not names:
        return f"{count:,}"
    return f"{count:,}: {', '.join(names[:most])}" + ", ..." * (len(names) > most)
