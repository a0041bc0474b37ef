"""The filters of the workloads."""

import base64
from typing import Any

from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.json_format import MessageToDict

from filters.cel.expression import compile_text
from filters.core.chain.context import Options
from filters.core.reading.errors import Where
from loadtest.benchmarks.harness import Json, extension

_HTTP = "envoy.extensions.filters.http."
_SKIP = {"action": extension("skip", "envoy.extensions.filters.common.matcher.action.v3.SkipFilter")}
_ALWAYS = {"default_value": {"numerator": 100}}


def _service(cluster: str) -> Json:
    return {"envoy_grpc": {"cluster_name": cluster}, "timeout": "10s"}


AUTHZ = extension("authz", _HTTP + "ext_authz.v3.ExtAuthz", grpc_service=_service("authz"))
PROCESSOR = extension(
    "processor",
    _HTTP + "ext_proc.v3.ExternalProcessor",
    grpc_service=_service("processor"),
    message_timeout="10s",
)
REQUEST_PROCESSOR = {
    **PROCESSOR,
    "typed_config": {**PROCESSOR["typed_config"], "processing_mode": {"response_header_mode": "SKIP"}},
}
# It has one token, so a call that a matcher wrongly let reach it would soon show as unanswered.
RATE_LIMIT = extension(
    "limit",
    _HTTP + "local_ratelimit.v3.LocalRateLimit",
    stat_prefix="limit",
    token_bucket={"max_tokens": 1, "fill_interval": "3600s"},
    filter_enabled=_ALWAYS,
    filter_enforced=_ALWAYS,
)

PYTHON_FILTER = extension("tenants", "xds.type.v3.TypedStruct", type_url="bench.Tenants")
PYTHON_FILTER_SOURCE = """
def on_request_headers(call):
    if not call.request_headers.get("x-tenant", "").startswith("tenant-"):
        call.deny("PERMISSION_DENIED", "unknown tenant")
"""


def under_rules(count: int, wrapped: Json, indexable: bool = True) -> Json:
    """The filter under a list of rules, of which only the last matches the load, and skips it."""
    missing = _missing_predicate if indexable else _scanned_predicate
    predicates = [*map(missing, range(count - 1)), _header("x-tenant", prefix="tenant-")]
    return extension(
        wrapped["name"],
        "envoy.extensions.common.matching.v3.ExtensionWithMatcher",
        extension_config=wrapped,
        xds_matcher={"matcher_list": {"matchers": [{"predicate": p, "on_match": _SKIP} for p in predicates]}},
    )


def message_policy(methods: list[str]) -> Json:
    """One rule on the message of each method of shop.Orders."""
    files = FileDescriptorSet()
    file = files.file.add(name="shop.proto", package="shop", syntax="proto3")
    order = file.message_type.add(name="Order")
    order.field.add(name="sku", number=1, type="TYPE_STRING")
    order.field.add(name="quantity", number=2, type="TYPE_INT32")
    service = file.service.add(name="Orders")
    for method in methods:
        service.method.add(
            name=method.rpartition("/")[2], input_type=".shop.Order", output_type=".shop.Order"
        )
    value = {
        "descriptor_set_base64": base64.b64encode(files.SerializeToString()).decode(),
        "rules": [{"method": method, "deny_if": "message.quantity > 100"} for method in methods],
    }
    return extension("orders", "xds.type.v3.TypedStruct", type_url="matchgate.MessagePolicy", value=value)


def _missing_predicate(number: int) -> Json:
    """Five kinds in turn, all of which can become look-ups."""
    match number % 5:
        case 0:
            return _header("x-tenant", exact=f"customer-{number}")
        case 1:
            return _header(":path", prefix=f"/service{number}.")
        case 2:
            return _header("user-agent", suffix=f"/0.{number}")
        case 3:
            return _cel(
                f"request.headers['x-tenant'] == 'acme-{number}' && request.path.startsWith('/shop.')"
            )
        case _:
            return _cel(f"request.path.endsWith('/Method{number}') || request.host == 'host{number}'")


def _scanned_predicate(number: int) -> Json:
    """Two kinds in turn, which have to be tried one by one."""
    if number % 2:
        return _header("user-agent", contains=f"bot{number}")
    return _cel(f"request.headers['x-tenant'].contains('acme-{number}')")


def _header(name: str, **match: Any) -> Json:
    header = extension("header", "envoy.type.matcher.v3.HttpRequestHeaderMatchInput", header_name=name)
    return {"single_predicate": {"input": header, "value_match": match}}


def _cel(text: str) -> Json:
    """Checked, which is the only form that Envoy takes."""
    checked = MessageToDict(compile_text(text, Where(), Options()).checked())
    return {
        "single_predicate": {
            "input": extension("request", "xds.type.matcher.v3.HttpAttributesCelMatchInput"),
            "custom_match": extension(
                "cel", "xds.type.matcher.v3.CelMatcher", expr_match={"cel_expr_checked": checked}
            ),
        }
    }
