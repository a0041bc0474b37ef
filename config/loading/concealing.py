"""Taking the credentials that a config holds out of the texts that quote it."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from config.loading.dump import message_to_json
from config.loading.kinds import Resource
from config.loading.redaction import redact
from config.loading.xds_types import MESSAGES
from filters.core.reading.discretion import REDACTED
from filters.core.reading.errors import ConfigError, Problem, Where
from filters.core.reading.typed import decode

# A shorter secret could be a part of any word, so it is hidden only where it stands alone.
SHORTEST_SECRET_IN_TEXT = 6


def as_document(resource: Resource) -> dict[str, Any]:
    """With its secrets."""
    return message_to_json(decode(MESSAGES[resource.key.kind], resource.data, Where(resource.path)))


def secrets_in(resource: Resource) -> set[str]:
    """Each as it is, and as it looks between quotes."""
    return {
        spelling
        for text in redact(as_document(resource))
        for spelling in (
            text,
            repr(text)[1:-1],
            repr(text.encode(errors="replace"))[2:-1],
            json.dumps(text)[1:-1],
            json.dumps(text, ensure_ascii=False)[1:-1],
        )
    }


def concealer(secrets: Iterable[str], within: str) -> Callable[[str], str]:
    """What hides the secrets in any part of `within`."""
    shown = sorted({secret for secret in secrets if secret in within}, key=len, reverse=True)
    return partial(re.compile("|".join(map(_pattern, shown))).sub, REDACTED) if shown else str


def conceal(problems: Sequence[Problem], resource: Resource) -> list[Problem]:
    """The problems of a resource, without its credentials."""
    try:
        hide = concealer(secrets_in(resource), "\n".join(map(str, problems)))
    except ConfigError:
        # It cannot be decoded, so nothing of it is quoted.
        return list(problems)
    return [
        Problem(re.sub(r'(?<=\[)".*?"(?=\])', lambda key: hide(key[0]), each.path), hide(each.cause))
        for each in problems
    ]


def _pattern(secret: str) -> str:
    if len(secret) >= SHORTEST_SECRET_IN_TEXT:
        return re.escape(secret)
    return rf"""(?<![^"',]){re.escape(secret)}(?![^"',])"""
