"""The admin server's front page. It has no script, and every text from config or a request is escaped."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import Any

from filters.core.chain.api import Step
from filters.core.reading.discretion import without_tokens

STYLE = files(__package__).joinpath("page.css").read_text(encoding="utf-8")

_LINKS = ("ready", "stats/prometheus", "clusters", "xds", "config_dump")
_OPTIONAL_FIELDS = {
    "authority": "localhost",
    "source_address": "127.0.0.1",
    "server_name": "TLS server name",
    "peer_identity": "spiffe://example/client",
    "message": '{"quantity": 3}',
    "token": "a bearer token, which is not shown again",
    "claims": '{"sub": "ann"}',
}


class Html(str):
    """Markup. Any other text is escaped when it goes into a tag."""


def tag(name: str, /, *content: str, **attributes: str) -> Html:
    opening = name + "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    inner = "".join(part if isinstance(part, Html) else escape(part) for part in content)
    return Html(f"<{opening}>" if name in ("input", "meta", "link") else f"<{opening}>{inner}</{name}>")


def render_page(
    state: str,
    listeners: list[Step],
    clusters: list[Step],
    xds: Mapping[str, Any],
    form: Mapping[str, str],
    answer: list[Step] | str,
) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", "Matchgate"),
        tag("link", rel="icon", href="data:,"),
        tag("link", rel="stylesheet", href="page.css"),
    )
    header = tag(
        "header",
        tag("h1", "Matchgate"),
        tag("span", state, class_="badge " + ("good" if state == "LIVE" else "bad")),
        tag("nav", *(tag("a", f"/{path}", href=path) for path in _LINKS)),
    )
    left = tag(
        "div", _section("Listeners", *map(_listener, listeners)), _section("Clusters", *_clusters(clusters))
    )
    right = tag("div", _section("Explain a request", _form(form, listeners), _answer(answer)), _xds(xds))
    return "<!doctype html>" + tag("html", head, tag("body", header, tag("main", left, right)), lang="en")


def _section(title: str, *content: str) -> Html:
    return tag("section", tag("h2", title), *(content or [tag("p", "None.", class_="quiet")]))


def _table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    body = (tag("tr", *(tag("td", c if isinstance(c, str) else str(c)) for c in row)) for row in rows)
    return tag("table", tag("tr", *(tag("th", title) for title in titles)), *body)


def _listener(step: Step) -> Html:
    return tag("article", tag("h3", step.text, tag("small", step.facts["addresses"])), _tree(step.steps))


def _tree(steps: Sequence[Step]) -> Html:
    return tag("ul", *[_branch(step) for step in steps]) if steps else Html()


def _branch(step: Step) -> Html:
    counts = [
        tag(
            "span",
            f"{step.facts[name]:,} {name}",
            class_=f"count {name}{' some' if step.facts[name] else ''}",
        )
        for name in ("hits", "errors")
        if name in step.facts
    ]
    kind = step.kind + (" quiet" if step.facts.get("matched") is False else "")
    return tag("li", tag("div", tag("span", step.text), *counts, class_=f"step {kind}"), _tree(step.steps))


def _clusters(clusters: list[Step]) -> list[Html]:
    def health(flags: list[str]) -> Html:
        return tag("span", ", ".join(flags) or "healthy", class_="badge " + ("bad" if flags else "good"))

    rows: list[Sequence[object]] = []
    for cluster in clusters:
        rows += [
            (
                cluster.text,
                h.text,
                health(h.facts["health_flags"]),
                h.facts["connections"],
                h.facts["active_calls"],
            )
            for h in cluster.steps
        ] or [(cluster.text, "", health(["no hosts"]), "", "")]
    return [_table(("Cluster", "Host", "Health", "Connections", "Open calls"), rows)] if rows else []


def _xds(status: Mapping[str, Any]) -> Html:
    parts = []
    for server in status["servers"]:
        state = "connected" if server["connected"] else f"not connected: {server['last_error'] or 'starting'}"
        badge = tag("span", state, class_="badge " + ("good" if server["connected"] else "bad"))
        parts.append(tag("p", f"{server['name']} ({server['protocol']}) ", badge))
    types = {name.upper(): t for name, t in status["types"].items() if t["updated"] or t["last_nack"]}
    if types:
        rows = [
            (name, t["version"] or "", len(t["resources"]), t["updated"] or "") for name, t in types.items()
        ]
        parts.append(_table(("Type", "Version", "Resources", "Updated"), rows))
    failures = {f"Last NACK of {name}": each["last_nack"] for name, each in types.items()}
    for title, failure in {**failures, "The last reload failed": status["reload_error"]}.items():
        if failure:
            version = f"version {failure['version']}, " if failure["version"] else ""
            parts += tag("h3", title, tag("small", version + failure["time"])), tag("pre", failure["error"])
    return _section("xDS", *parts)


def _form(given: Mapping[str, str], listeners: list[Step]) -> Html:
    values = {name: without_tokens(value) for name, value in given.items() if name != "token"}

    def field(name: str, hint: str) -> Html:
        box = tag("input", name=name, value=values.get(name, ""), placeholder=hint)
        return tag("label", name.replace("_", " ").capitalize(), box)

    chosen = values.get("listener")
    options = [
        tag("option", each.text, value=each.text, **({"selected": ""} if each.text == chosen else {}))
        for each in listeners
    ]
    headers = tag("textarea", values.get("header", ""), name="header", rows="2", placeholder="x-tenant: acme")
    more = [field(name, hint) for name, hint in _OPTIONAL_FIELDS.items()]
    is_open = {"open": ""} if any(values.get(name) for name in _OPTIONAL_FIELDS) else {}
    return tag(
        "form",
        field("path", "/package.Service/Method"),
        tag("label", "Listener", tag("select", *options, name="listener")),
        tag("label", "Headers, one per line", headers),
        tag("details", tag("summary", "More"), *more, **is_open),
        tag("button", "Explain"),
        method="post",
    )


def _answer(answer: list[Step] | str) -> Html:
    return tag("div", tag("pre", answer) if isinstance(answer, str) else _tree(answer), id="answer")
