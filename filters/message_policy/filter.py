"""The `matchgate.MessagePolicy` filter: every request message is checked before the backend sees it."""

from typing import TYPE_CHECKING, Any

from filters.cel.descriptor_sets import turn_into_protobuf
from filters.core.base.call import Call
from filters.core.base.verdict import Reply
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings, Step
from filters.core.chain.explanation import reply_step
from filters.core.chain.message_tap import MessageTap
from filters.core.reading.errors import Where
from filters.message_policy import spelling
from filters.message_policy.config import Policy, Rule, read_policy
from filters.message_policy.method import MethodPolicy

if TYPE_CHECKING:
    from filters.core.chain.exchange import Exchange

MAX_REMEMBERED_PATHS = 1024
_MAX_REMEMBERED_PATH_BYTES = 256
_TYPE = "matchgate.MessagePolicy"


class MessagePolicy(Filter):
    def __init__(self, policy: Policy, context: BuildContext) -> None:
        self._policy = policy
        inputs = policy.schema.inputs if policy.schema else {}
        by_method: dict[str, list[Rule]] = {}
        for rule in policy.rules:
            by_method.setdefault(rule.method, []).append(rule)
        self._methods = {
            method.encode(): MethodPolicy(rules, inputs.get(method), context)
            for method, rules in by_method.items()
        }
        self._declared = inputs
        self._loosely = {spelling.loosest_reading(path): method for path, method in self._methods.items()}
        # Paths that were found to have nothing to do with any rule.
        self._unrelated: set[bytes] = set()

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter | None:
        policy = self._policy
        for override in route.overrides:
            policy = read_policy(
                override.as_type(dict), override.where, context, policy, f"{override.scope}/"
            )
        if not policy.rules:
            return None
        return self if policy is self._policy else MessagePolicy(policy, context)

    def on_request_headers(self, call: "Exchange") -> Reply | None:
        headers = call.request_headers
        path = headers.index.get(b":path", b"")
        if path in self._unrelated:
            return None
        method, refusal = self._find(call, path)
        if method is None:
            if len(self._unrelated) >= MAX_REMEMBERED_PATHS:
                self._unrelated.clear()
            if len(path) <= _MAX_REMEMBERED_PATH_BYTES:
                self._unrelated.add(path)
        elif refusal is not None:
            method.count_unreadable()
        else:
            limit = self._policy.max_message_bytes
            call.tap_request(MessageTap(headers, method.checker(call), limit, method.count_unreadable))
        return refusal

    def explain(self, call: Call) -> list[Step]:
        method, refusal = self._find(call, call.request_headers.index.get(b":path", b""))
        if method is None:
            return [Step("no_match", "no rule is for this method")]
        if refusal is not None:
            return [reply_step(refusal)]
        return method.explain(call, call.state.get("explain.message"))

    def describe(self) -> list[Step]:
        return [method.describe() for method in self._methods.values()]

    def _find(self, call: Call, path: bytes) -> tuple[MethodPolicy | None, Reply | None]:
        """The rules that a backend's reading of `path` could fall under, and why they cannot be applied."""
        method = self._methods.get(path) or self._methods.get(path.partition(b"?")[0])
        if method is not None:
            if call.converted_from and self._policy.schema is not None:
                turn_into_protobuf(call, self._policy.schema, self._policy.max_message_bytes)
            return method, spelling.refusal(call.request_headers)
        # Two declared methods may differ only in case.
        method = None if call.path in self._declared else self._loosely.get(spelling.loosest_reading(path))
        return method, None if method is None else spelling.MISSPELT


def _build(config: dict[str, Any], where: Where, context: BuildContext) -> Filter:
    return MessagePolicy(read_policy(config, where, context, Policy(), ""), context)


FILTER_TYPE = FilterType(_TYPE, _TYPE, _build, route_configs=(_TYPE,))
