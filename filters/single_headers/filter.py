"""The `matchgate.SingleHeaders` filter. A rule sees a header's copies joined, where a backend reads one."""

from fnmatch import fnmatchcase
from typing import Any

from filters.core.base.call import Call
from filters.core.base.headers import Headers, lookup_name
from filters.core.base.verdict import Reply
from filters.core.chain.api import BuildContext, Filter, FilterType, Step
from filters.core.chain.explanation import reply_step
from filters.core.reading.errors import Where

_TYPE = "matchgate.SingleHeaders"
_KEYS = ("headers", "methods")
_EVERY = b"*"


class SingleHeaders(Filter):
    def __init__(self, headers: list[str], methods: list[str]) -> None:
        self._names, self._methods = frozenset(map(lookup_name, headers)), methods

    def on_request_headers(self, call: Call) -> Reply | None:
        headers = call.request_headers
        if len(headers.fields) == len(headers.index):
            return None
        path = call.path.partition("?")[0]
        if not any(fnmatchcase(path, pattern) for pattern in self._methods):
            return None
        seen = set()
        for name, _, _ in headers.fields:
            if name in seen and (name in self._names or _EVERY in self._names):
                return Reply(403, b"the header %b may be sent only once" % name, "repeated_header")
            seen.add(name)
        return None

    def recheck(self, call: Call, passed_on: Headers) -> Reply | None:
        return self.on_request_headers(call)

    def explain(self, call: Call) -> list[Step]:
        refusal = self.on_request_headers(call)
        return [] if refusal is None else [reply_step(refusal)]


def _build(config: dict[str, Any], where: Where, context: BuildContext) -> Filter:
    for key, value in config.items():
        if key not in _KEYS:
            raise (where / key).error(f"unknown key; the keys are {', '.join(_KEYS)}")
        if not (isinstance(value, list) and value and all(isinstance(each, str) for each in value)):
            raise (where / key).error("expected a list of one or more strings")
    return SingleHeaders(config.get("headers", ["*"]), config.get("methods", ["*"]))


FILTER_TYPE = FilterType(_TYPE, _TYPE, _build)
