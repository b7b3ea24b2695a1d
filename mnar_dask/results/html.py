"""HTML that is escaped by default, so that a user's label can never become markup."""

from collections.abc import Iterable, Sequence
from html import escape

_VOID = {"img", "meta"}


class Html(str):
    """Text that is markup already."""


def tag(element: str, /, *children: object, **attributes: str) -> Html:
    """An element. Children other than `Html` are escaped; `class_` and `http_equiv` lose their underscores.

    >>> tag("p", "<script>", tag("b", "bold"), class_="note")
    '<p class="note">&lt;script&gt;<b>bold</b></p>'
    """
    pairs = "".join(f' {name.rstrip("_").replace("_", "-")}="{escape(x)}"' for name, x in attributes.items())
    if element in _VOID:
        return Html(f"<{element}{pairs}>")
    inner = "".join(child if isinstance(child, Html) else escape(str(child)) for child in children)
    return Html(f"<{element}{pairs}>{inner}</{element}>")


def table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    """A table whose first column names the rows. It scrolls sideways rather than widen the page."""
    head = tag("tr", *(tag("th", name, scope="col") for name in columns))
    body = (tag("tr", tag("th", name, scope="row"), *(tag("td", x) for x in cells)) for name, *cells in rows)
    return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), style="overflow-x:auto")


def bullets(sentences: Iterable[str]) -> Html:
    return tag("ul", *(tag("li", sentence) for sentence in sentences))
