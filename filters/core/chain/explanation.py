"""Putting `Step`s together, and writing them out."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from filters.core.base.call import Call
from filters.core.base.headers import to_text
from filters.core.base.verdict import Reply
from filters.core.chain.api import Filter, Step


def reply_step(reply: Reply) -> Step:
    """As the last step of a filter's explanation, says that the filter would end the call."""
    message = to_text(reply.body)
    text = f"reply {reply.status.name}" + (f": {message}" if message else "")
    facts = {"status": reply.status.name, "http_status": reply.http_status, "message": message}
    return Step("reply", text, facts | {"reason": reply.reason})


def final_reply(steps: Sequence[Step]) -> Step | None:
    """The `reply_step` with which these steps end, however deep it lies."""
    while steps and steps[-1].kind != "reply":
        steps = steps[-1].steps
    return steps[-1] if steps else None


def explain_filters(filters: Iterable[tuple[str, Filter]], call: Call) -> list[Step]:
    """A step for each filter, up to the first that would end the call."""
    steps = []
    for name, filter in filters:
        steps.append(Step("filter", f"filter {name}", {"name": name}, filter.explain(call)))
        if final_reply(steps):
            break
    return steps


def as_lines(steps: Sequence[Step]) -> Iterator[tuple[str, Step]]:
    """Each step in reading order, with its indented line. Control characters come out escaped."""
    pending = [(step, "", "") for step in reversed(steps)]
    while pending:
        step, lead, indent = pending.pop()
        yield lead + "".join(c if c.isprintable() else ascii(c)[1:-1] for c in step.text), step
        for at, inner in enumerate(reversed(step.steps)):
            pending.append((inner, indent + ("├─ " if at else "└─ "), indent + ("│  " if at else "   ")))


def as_json(steps: Sequence[Step]) -> list[dict[str, Any]]:
    """The steps as values for `json.dumps`."""
    top: list[dict[str, Any]] = []
    pending = [(steps, top)]
    while pending:
        level, into = pending.pop()
        for step in level:
            into.append({"kind": step.kind, "text": step.text, "facts": step.facts, "steps": []})
            pending.append((step.steps, into[-1]["steps"]))
    return top


def rewrite(steps: list[Step], change: Callable[[str], str]) -> None:
    """Passes every text of the steps and of their facts through `change`."""
    pending: list[Any] = [steps]
    while pending:
        node = pending.pop()
        if isinstance(node, Step):
            node.text = change(node.text)
            pending += node.facts, node.steps
        elif isinstance(node, dict | list):
            for key in node if isinstance(node, dict) else range(len(node)):
                if isinstance(node[key], str):
                    node[key] = change(node[key])
                else:
                    pending.append(node[key])
