"""The filters of the workloads."""

import base64
from collections.abc import Callable
from typing import Any

from google.api import annotations_pb2, http_pb2
from google.protobuf import descriptor_pb2
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorSet
from google.protobuf.json_format import MessageToDict

from filters.cel.expression import compile_text
from filters.core.chain.context import Options
from filters.core.reading.errors import Where
from loadtest.benchmarks.harness import Json, extension
from loadtest.benchmarks.versus import credentials
from loadtest.benchmarks.versus.traffic import METHODS, SERVICES, VERBS

_HTTP = "envoy.extensions.filters.http."
_SKIP = {"action": extension("skip", "envoy.extensions.filters.common.matcher.action.v3.SkipFilter")}
_ALWAYS = {"default_value": {"numerator": 100}}

PYTHON_FILTER_SOURCE = """
def on_request_headers(call):
    if not call.request_headers.get("x-tenant", "").startswith("tenant-"):
        call.deny("PERMISSION_DENIED", "unknown tenant")
"""


def service(cluster: str) -> Json:
    return {"envoy_grpc": {"cluster_name": cluster}, "timeout": "10s"}


def authorizer() -> Json:
    return extension("authz", _HTTP + "ext_authz.v3.ExtAuthz", grpc_service=service("authz"))


def processor(**fields: Json) -> Json:
    kind = _HTTP + "ext_proc.v3.ExternalProcessor"
    return extension("processor", kind, grpc_service=service("processor"), message_timeout="10s", **fields)


def request_processor() -> Json:
    return processor(processing_mode={"response_header_mode": "SKIP"})


def local_limit(tokens: int = 1_000_000) -> Json:
    return extension(
        "limit",
        _HTTP + "local_ratelimit.v3.LocalRateLimit",
        stat_prefix="limit",
        token_bucket={"max_tokens": tokens, "tokens_per_fill": tokens, "fill_interval": "1s"},
        filter_enabled=_ALWAYS,
        filter_enforced=_ALWAYS,
    )


def python_filter() -> Json:
    return extension("tenants", "xds.type.v3.TypedStruct", type_url="bench.Tenants")


def web() -> Json:
    return extension("web", _HTTP + "grpc_web.v3.GrpcWeb")


def transcoder() -> Json:
    kind = _HTTP + "grpc_json_transcoder.v3.GrpcJsonTranscoder"
    return extension("json", kind, proto_descriptor_bin=_descriptor_set(), services=SERVICES)


def message_policy() -> Json:
    rules = [{"method": method, "deny_if": "message.quantity > 100"} for method in METHODS]
    value = {"descriptor_set_base64": _descriptor_set(), "rules": rules}
    return extension("orders", "xds.type.v3.TypedStruct", type_url="matchgate.MessagePolicy", value=value)


def jwt() -> Json:
    provider = {
        "issuer": credentials.ISSUER,
        "audiences": ["shop"],
        "local_jwks": {"inline_string": credentials.key_set()},
        "payload_in_metadata": "claims",
        "jwt_cache_config": {"jwt_cache_size": 2 * credentials.TOKENS},
    }
    rules = [{"match": {"prefix": "/"}, "requires": {"provider_name": "id"}}]
    return extension("jwt", _HTTP + "jwt_authn.v3.JwtAuthentication", providers={"id": provider}, rules=rules)


def claim_rule() -> Json:
    claim = {
        "filter": "envoy.filters.http.jwt_authn",
        "path": [{"key": "claims"}, {"key": "role"}],
        "value": {"string_match": {"exact": "clerk"}},
    }
    clerks = {
        "permissions": [{"any": True}],
        "principals": [{"sourced_metadata": {"metadata_matcher": claim}}],
    }
    return extension("rbac", _HTTP + "rbac.v3.RBAC", rules={"policies": {"clerks": clerks}})


def path_rules() -> Json:
    return _denying([_path_regex(number) for number in range(100)])


def mixed_rules() -> Json:
    kinds = (_missing_predicate, _path_regex, _missing_predicate, _scanned_predicate)
    return _denying([kinds[number % 4](number + number // 4) for number in range(40)])


def indexed_rules() -> Json:
    return _skipping(_missing_predicate)


def scanned_rules() -> Json:
    return _skipping(_scanned_predicate)


def unindexed_rules() -> Json:
    return _skipping(_unindexed_predicate)


def behind_rules(count: int, wrapped: Json) -> Json:
    """The filter, behind rules that would skip it and that the load never matches."""
    return _with_matcher([_missing_predicate(number) for number in range(count)], wrapped)


def _skipping(missing: Callable[[int], Json]) -> Json:
    """The last of 1,000 rules skips a limit of one call a second, so a wrong verdict would soon show."""
    return _with_matcher([*map(missing, range(999)), _header("x-tenant", prefix="tenant-")], local_limit(1))


def _with_matcher(predicates: list[Json], wrapped: Json) -> Json:
    return extension(
        wrapped["name"],
        "envoy.extensions.common.matching.v3.ExtensionWithMatcher",
        extension_config=wrapped,
        xds_matcher={"matcher_list": {"matchers": [{"predicate": p, "on_match": _SKIP} for p in predicates]}},
    )


def _denying(predicates: list[Json]) -> Json:
    """The load matches no rule, so each is tried or ruled out."""

    def action(verdict: str) -> Json:
        return {"action": extension(verdict, "envoy.config.rbac.v3.Action", name=verdict, action=verdict)}

    rules = [{"predicate": predicate, "on_match": action("DENY")} for predicate in predicates]
    matcher = {"matcher_list": {"matchers": rules}, "on_no_match": action("ALLOW")}
    return extension("rbac", _HTTP + "rbac.v3.RBAC", matcher=matcher)


def _descriptor_set() -> str:
    files = FileDescriptorSet()
    for module in (descriptor_pb2, http_pb2, annotations_pb2):
        module.DESCRIPTOR.CopyToProto(files.file.add())
    file = files.file.add(name="shop.proto", package="shop", syntax="proto3")
    file.dependency.append(annotations_pb2.DESCRIPTOR.name)
    order = file.message_type.add(name="Order")
    order.field.add(name="sku", number=1, type=FieldDescriptorProto.TYPE_STRING)
    order.field.add(name="quantity", number=2, type=FieldDescriptorProto.TYPE_INT32)
    for name in SERVICES:
        methods = file.service.add(name=name.removeprefix("shop.")).method
        for verb in VERBS:
            method = methods.add(name=verb, input_type=".shop.Order", output_type=".shop.Order")
            rule = method.options.Extensions[annotations_pb2.http]
            rule.post, rule.body = f"/v1/{name}/{verb}", "*"
    return base64.b64encode(files.SerializeToString()).decode()


def _path_regex(number: int) -> Json:
    pattern = rf"/shop\.[A-Za-z]+{number}/(Delete|Purge)\w*"
    return _header(":path", safe_regex={"google_re2": {}, "regex": pattern})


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
    """Two kinds in turn, which look for a text anywhere in a value."""
    if number % 2:
        return _header("user-agent", contains=f"bot{number}")
    return _cel(f"request.headers['x-tenant'].contains('acme-{number}')")


def _unindexed_predicate(number: int) -> Json:
    """Two kinds in turn, which have to be tried one by one."""
    if number % 2:
        return {"not_matcher": _header("user-agent", prefix="grpc-go/1.70.0"[: 1 + number % 14])}
    return _cel(f"size(request.headers['x-tenant']) > {20 + number}")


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
