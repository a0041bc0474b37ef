"""Keeping the config's credentials out of explanations and descriptions, which quote rules and headers."""

from collections.abc import Callable, Iterable
from typing import Any

from config.loading.concealing import concealer, secrets_in
from config.loading.kinds import Kind, Resource
from filters.core.chain.api import Step

_KINDS_WITH_RULES = (Kind.LISTENER, Kind.ROUTES, Kind.EXTENSION)


class Secrets:
    """Slow on a large config, so it is for use off the event loop, by one thread at a time."""

    def __init__(self) -> None:
        self._by_resource: dict[Resource, set[str]] = {}

    def hide(self, steps: list[Step], resources: Iterable[Resource]) -> None:
        known = self._by_resource
        self._by_resource = {
            each: known[each] if each in known else secrets_in(each)
            for each in set(resources)
            if each.key.kind in _KINDS_WITH_RULES
        }
        texts: dict[str, str] = {}
        _rewrite(steps, lambda text: texts.setdefault(text, text))
        secrets = (secret for found in self._by_resource.values() for secret in found)
        _rewrite(steps, concealer(secrets, "\n".join(texts)))


def _rewrite(steps: list[Step], change: Callable[[str], str]) -> None:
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
