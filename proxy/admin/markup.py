"""HTML in which any text that is not marked as markup is escaped."""

from collections.abc import Iterable, Sequence
from html import escape


class Html(str):
    """Markup. Any other text is escaped when it goes into a tag."""


def joined(*content: str) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(part) for part in content))


def tag(name: str, /, *content: str, **attributes: str) -> Html:
    opening = name + "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    is_void = name in ("input", "meta", "link")
    return Html(f"<{opening}>" if is_void else f"<{opening}>{joined(*content)}</{name}>")


def table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    body = (tag("tr", *(tag("td", c if isinstance(c, str) else str(c)) for c in row)) for row in rows)
    return tag("table", tag("thead", tag("tr", *(tag("th", title) for title in titles))), tag("tbody", *body))


def quiet(text: str) -> Html:
    return tag("p", text, class_="quiet")


def badge(text: str, tone: str) -> Html:
    return tag("span", text, class_=f"badge {tone}")
