"""The admin server's front page. Its script replaces the parts that change, and draws the charts."""

from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

from filters.core.chain.api import Step
from filters.core.reading.discretion import without_tokens
from proxy.admin.markup import Html, badge, joined, quiet, table, tag
from proxy.admin.reports import host_state

STYLE = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
SCRIPT = files(__package__).joinpath("page.js").read_text(encoding="utf-8")

MAX_HOST_ROWS = 200

_LINKS = ("ready", "metrics", "clusters", "xds", "config_dump")
_OPTIONAL_FIELDS = {
    "authority": "localhost",
    "source_address": "127.0.0.1",
    "server_name": "TLS server name",
    "peer_identity": "spiffe://example/client",
    "message": '{"quantity": 3}',
    "token": "a bearer token, which is not shown again",
    "claims": '{"sub": "ann"}',
}
_TONES = {"healthy": "good", "not connected": "quiet", "degraded": "warn", "partly reachable": "warn"}
_WORST_FIRST = ("bad", "warn", "good", "quiet")


def live_parts(
    state: str, listeners: list[Step], clusters: list[Step], refusals: list[Step], xds: Mapping[str, Any]
) -> dict[str, Html]:
    """By the ids of their places."""
    return {
        "state": badge(state, "good" if state == "LIVE" else "bad"),
        "chains": joined(*map(_listener, listeners)) or quiet("No listeners."),
        "backends": _backends(clusters),
        "refusals": _refusals(refusals, len(listeners) > 1),
        "xds": _xds(xds) or quiet("No updates."),
    }


def render_page(
    parts: Mapping[str, Html], listeners: list[str], form: Mapping[str, str], answer: Html
) -> str:
    def live(title: str, id: str) -> Html:
        return _section(title, tag("div", parts[id], id=id))

    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", "Matchgate"),
        tag("link", rel="icon", href="data:,"),
        tag("link", rel="stylesheet", href="page.css"),
        tag("script", src="page.js", type="module"),
    )
    header = tag(
        "header",
        tag("h1", "Matchgate"),
        tag("span", parts["state"], id="state"),
        tag("span", id="pulse", role="status"),
        tag("nav", *(tag("a", f"/{path}", href=path) for path in _LINKS)),
    )
    titles = ("Listener and method", "Calls per second", "Errors", "Latency: median and 99th percentile")
    traffic = _section("Traffic", tag("div", table(titles, []), quiet(""), id="traffic"))
    left = tag(
        "div", live("Backends", "backends"), live("Filters and routes", "chains"), live("Config", "xds")
    )
    explain = _section("Explain a request", _form(form, listeners), tag("div", answer, id="answer"))
    main = tag("main", traffic, left, tag("div", live("Recent refusals", "refusals"), explain))
    return "<!doctype html>" + tag("html", head, tag("body", header, main), lang="en")


def render_answer(answer: list[Step] | str, refusal: Step | None = None) -> Html:
    shown = tag("pre", answer) if isinstance(answer, str) else _tree(answer)
    if refusal is None:
        return shown
    facts = refusal.facts
    cause = f"filter {facts['filter']}" if facts["filter"] else "the proxy"
    cause += f" ({facts['rule']})" if facts["rule"] else ""
    return joined(
        tag("h3", refusal.text, tag("small", f"from {facts['client']} at {facts['time']} UTC")),
        tag("p", f"Refused with {facts['status']} by {cause}", class_="bad"),
        quiet("The same headers, without the message, as the live config takes them now:"),
        shown,
    )


def _section(title: str, *content: str) -> Html:
    return tag("section", tag("h2", title), *content)


def _listener(step: Step) -> Html:
    return tag("article", tag("h3", step.text, tag("small", step.facts["addresses"])), _tree(step.steps))


def _tree(steps: Sequence[Step]) -> Html:
    return tag("ul", *[_branch(step) for step in steps]) if steps else Html()


def _branch(step: Step) -> Html:
    counts = [
        tag("span", f"{count:,} {name}", class_=f"count {name}{' some' if count else ''}")
        for name in ("hits", "errors")
        if (count := step.facts.get(name)) is not None
    ]
    place = tag("span", str(step.facts["position"]), class_="position") if "position" in step.facts else ""
    kind = step.kind + (" quiet" if step.facts.get("matched") is False else "")
    line = tag("div", place, tag("span", step.text, class_="text"), *counts, class_=f"step {kind}")
    return tag("li", line, _tree(step.steps))


def _refusals(refusals: list[Step], names_listener: bool) -> Html:
    def row(step: Step) -> Sequence[object]:
        facts = step.facts
        origin = facts["client"] + (f" on {facts['listener']}" if names_listener else "")
        link = tag("a", step.text or "(no path)", href=f"?refusal={facts['id']}", title="Explain this call")
        return (
            facts["time"],
            joined(link, tag("small", f"{facts['status']}, {origin}")),
            joined(facts["filter"] or "the proxy", tag("small", facts["rule"])),
            f"{facts['count']:,}",
        )

    titles = ("Last, UTC", "Call", "Filter and rule", "Times")
    return table(titles, map(row, refusals)) if refusals else quiet("None.")


def _backends(clusters: list[Step]) -> Html:
    hosts = [
        (cluster.text, host, "no hosts" if host is None else host_state(host))
        for cluster in clusters
        for host in list[Step | None](cluster.steps) or [None]
    ]
    left_out = len(hosts) - MAX_HOST_ROWS
    if left_out > 0:
        hosts.sort(key=lambda entry: _WORST_FIRST.index(_TONES.get(entry[2], "bad")))
    titles = ("Cluster", "Host", "State", "Weight", "Connections", "Open calls")
    return joined(
        table(titles, (_host(*entry) for entry in hosts[:MAX_HOST_ROWS])) if hosts else quiet("None."),
        quiet(f"The worst come first. {left_out:,} more are in /clusters.") if left_out > 0 else "",
    )


def _host(cluster: str, host: Step | None, state: str) -> Sequence[object]:
    mark = badge(state, _TONES.get(state, "bad"))
    if host is None:
        return cluster, "", mark, "", "", ""
    facts = host.facts
    causes = (tag("small", cause) for cause in (*facts["health_flags"], facts["last_error"]) if cause)
    address = joined(host.text, tag("small", f"priority {facts['priority']}") if facts["priority"] else "")
    return (
        cluster,
        address,
        joined(mark, *causes),
        facts["weight"],
        facts["connections"],
        facts["active_calls"],
    )


def _xds(status: Mapping[str, Any]) -> Html:
    parts = []
    for server in status["servers"]:
        state = "connected" if server["connected"] else f"not connected: {server['last_error'] or 'starting'}"
        mark = badge(state, "good" if server["connected"] else "bad")
        parts.append(tag("p", f"{server['name']} ({server['protocol']}) ", mark))
    types = {name.upper(): t for name, t in status["types"].items() if t["updated"] or t["last_nack"]}
    if types:
        rows = [
            (name, t["version"] or "", len(t["resources"]), t["updated"] or "") for name, t in types.items()
        ]
        parts.append(table(("Type", "Version", "Resources", "Updated"), rows))
    failures = {f"Last NACK of {name}": each["last_nack"] for name, each in types.items()}
    for title, failure in {**failures, "The last reload failed": status["reload_error"]}.items():
        if failure:
            version = f"version {failure['version']}, " if failure["version"] else ""
            parts += tag("h3", title, tag("small", version + failure["time"])), tag("pre", failure["error"])
    return joined(*parts)


def _form(given: Mapping[str, str], listeners: list[str]) -> Html:
    values = {name: without_tokens(value) for name, value in given.items() if name != "token"}

    def field(name: str, hint: str) -> Html:
        kind = "password" if name == "token" else "text"
        box = tag("input", name=name, type=kind, value=values.get(name, ""), placeholder=hint)
        return tag("label", name.replace("_", " ").capitalize(), box)

    chosen = values.get("listener")
    options = [
        tag("option", name, value=name, **({"selected": ""} if name == chosen else {})) for name in listeners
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
        autocomplete="off",
    )
