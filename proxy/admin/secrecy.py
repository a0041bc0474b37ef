"""Keeping the config's credentials out of explanations and descriptions, which quote rules and headers."""

import json
import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from config.loading.kinds import Kind, Resource
from config.loading.redaction import REDACTED, redact
from config.report.dump import as_document
from filters.core.chain.api import Step

# A shorter secret could be a part of any word, so it is hidden only where it stands alone.
SHORTEST_SECRET_IN_TEXT = 6

_KINDS_WITH_RULES = (Kind.LISTENER, Kind.ROUTES, Kind.EXTENSION)


class Secrets:
    """Slow on a large config, so it is for use off the event loop, by one thread at a time."""

    def __init__(self) -> None:
        self._by_resource: dict[Resource, set[str]] = {}

    def hide(self, steps: list[Step], resources: Iterable[Resource]) -> None:
        known = self._by_resource
        self._by_resource = {
            each: known[each] if each in known else _spellings(redact(as_document(each)))
            for each in set(resources)
            if each.key.kind in _KINDS_WITH_RULES
        }
        texts: dict[str, str] = {}
        _rewrite(steps, lambda text: texts.setdefault(text, text))
        everything = "\n".join(texts)
        shown = {secret for found in self._by_resource.values() for secret in found if secret in everything}
        if shown:
            pattern = re.compile("|".join(map(_pattern, sorted(shown, key=len, reverse=True))))
            _rewrite(steps, partial(pattern.sub, REDACTED))


def _spellings(secrets: set[str]) -> set[str]:
    """Each as it is, and as it looks between quotes."""
    return {
        spelling
        for text in secrets
        for spelling in (
            text,
            repr(text)[1:-1],
            repr(text.encode(errors="replace"))[2:-1],
            json.dumps(text)[1:-1],
            json.dumps(text, ensure_ascii=False)[1:-1],
        )
    }


def _pattern(secret: str) -> str:
    if len(secret) >= SHORTEST_SECRET_IN_TEXT:
        return re.escape(secret)
    return rf"""(?<![^"',]){re.escape(secret)}(?![^"',])"""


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
