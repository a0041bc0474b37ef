"""Reading the question of an `/explain` request, from a form, a query or JSON."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from aiohttp import web

from config.report.explain import Request, RequestError, split_header
from filters.core.reading.errors import did_you_mean

_TEXTS = ("path", "listener", "authority", "source_address", "server_name", "message", "token", "claims")
_LISTS = ("header", "peer_identity")


def read_question(pairs: Iterable[tuple[str, object]]) -> Request:
    """`header` (as name:value) and `peer_identity` may be repeated, be lists, or hold one per line."""
    texts: dict[str, Any] = {}
    lists: dict[str, list[str]] = {name: [] for name in _LISTS}
    for name, value in pairs:
        if name not in _TEXTS + _LISTS:
            raise RequestError(f"unknown parameter {name!r}{did_you_mean(name, _TEXTS + _LISTS)}")
        for item in value if isinstance(value, list) and name in _LISTS else [value]:
            if not isinstance(item, str):
                raise RequestError(f"{name} must be text")
            if name in _LISTS:
                lists[name] += filter(None, map(str.strip, item.splitlines()))
            elif item.strip():
                texts[name] = item.strip()
    if "path" not in texts:
        raise RequestError("a path is required, such as /package.Service/Method")
    return Request(
        **texts, headers=list(map(split_header, lists["header"])), peer_identities=lists["peer_identity"]
    )


async def parameters(request: web.Request) -> Iterable[tuple[str, object]]:
    if request.method != "POST":
        return request.query.items()
    try:
        if request.content_type == "application/json":
            return _json_pairs(await request.json())
        return (await request.post()).items()
    except web.HTTPException:
        raise
    except Exception as error:  # aiohttp has many kinds, for bodies that are malformed or cut short
        raise RequestError(f"cannot read the body: {error}") from None


def _json_pairs(body: object) -> Iterable[tuple[str, object]]:
    if not isinstance(body, Mapping):
        raise RequestError("the body must be a JSON object")
    objects = [name for name in ("message", "claims") if isinstance(body.get(name), dict)]
    return {**body, **{name: json.dumps(body[name]) for name in objects}}.items()
