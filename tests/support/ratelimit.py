"""Configs and side servers for the rate limit filters."""

import queue
import shutil
import threading

import grpc
import pytest
from envoy.service.rate_limit_quota.v3.rlqs_pb2 import RateLimitQuotaResponse, RateLimitQuotaUsageReports
from envoy.service.ratelimit.v3.rls_pb2 import RateLimitRequest, RateLimitResponse
from google.protobuf.json_format import MessageToDict, ParseDict

from tests.support.backend import Server
from tests.support.configs import extension, typed
from tests.support.processes import MATCHGATE, Process

_HTTP = "envoy.extensions.filters.http."
QUOTA = _HTTP + "rate_limit_quota.v3."
ALWAYS = {"default_value": {"numerator": 100}}
NEVER = {"default_value": {"numerator": 0}}
ALLOW = {"blanket_rule": "ALLOW_ALL"}
DENY = {"blanket_rule": "DENY_ALL"}


class Clock:
    """Stands in for `monotonic` in the given modules."""

    def __init__(self, monkeypatch, *modules):
        self.now = 1024.0
        for module in modules:
            monkeypatch.setattr(module, "monotonic", lambda: self.now)


def tokens(count, seconds=4096, per_fill=1):
    return {"max_tokens": count, "tokens_per_fill": per_fill, "fill_interval": f"{seconds}s"}


def add_header(key, value):
    return {"header": {"key": key, "value": value}}


def from_header(name, key=None, **fields):
    return {"request_headers": {"header_name": name, "descriptor_key": key or name, **fields}}


def generic(value, **fields):
    return {"generic_key": {"descriptor_value": value, **fields}}


def rule(*actions, **fields):
    return {"actions": list(actions), **fields}


def descriptor(bucket, **entries):
    return {
        "entries": [{"key": key, "value": value} for key, value in entries.items()],
        "token_bucket": bucket,
    }


def local_limit(bucket=None, **fields):
    fields = {"stat_prefix": "test", "filter_enabled": ALWAYS, "filter_enforced": ALWAYS, **fields}
    if bucket is not None:
        fields["token_bucket"] = bucket
    return typed(_HTTP + "local_ratelimit.v3.LocalRateLimit", **fields)


def global_limit(cluster="ratelimit", **fields):
    service = {"grpc_service": {"envoy_grpc": {"cluster_name": cluster}}, "transport_api_version": "V3"}
    fields = {"domain": "shop", "timeout": "30s", "rate_limit_service": service, **fields}
    return typed(_HTTP + "ratelimit.v3.RateLimit", **fields)


def global_override(**fields):
    return typed(_HTTP + "ratelimit.v3.RateLimitPerRoute", **fields)


def header_input(name):
    return extension(name, "envoy.type.matcher.v3.HttpRequestHeaderMatchInput", header_name=name)


def bucket_action(id=None, unassigned=None, **fields):
    """An `on_match`. In `id`, a value that starts with `$` names a header."""
    if id is not None:
        builders = {
            key: {"custom_value": header_input(value[1:])} if value[:1] == "$" else {"string_value": value}
            for key, value in id.items()
        }
        fields["bucket_id_builder"] = {"bucket_id_builder": builders}
    if unassigned is not None:
        fields["no_assignment_behavior"] = {"fallback_rate_limit": unassigned}
    fields.setdefault("reporting_interval", "1000s")
    return {"action": extension("bucket", QUOTA + "RateLimitQuotaBucketSettings", **fields)}


def by_header(name, actions):
    return {"matcher_tree": {"input": header_input(name), "exact_match_map": {"map": actions}}}


def quota(matcher, cluster="quota", **fields):
    """`matcher` may be a single `bucket_action`."""
    matcher = {"on_no_match": matcher} if "action" in matcher else matcher
    fields = {"domain": "shop", "rlqs_server": {"envoy_grpc": {"cluster_name": cluster}}, **fields}
    return typed(QUOTA + "RateLimitQuotaFilterConfig", bucket_matchers=matcher, **fields)


def assignment(id, strategy=None, ttl=None):
    action = {} if strategy is None else {"rate_limit_strategy": strategy}
    if ttl is not None:
        action["assignment_time_to_live"] = f"{ttl}s"
    return quota_response(id, quota_assignment_action=action)


def quota_response(id, **action):
    return ParseDict({"bucket_action": [{"bucket_id": {"bucket": id}, **action}]}, RateLimitQuotaResponse())


def usages(messages):
    """Each usage in these serialized reports, as (id, allowed, denied)."""
    return [
        (dict(usage.bucket_id.bucket), usage.num_requests_allowed, usage.num_requests_denied)
        for message in messages
        for usage in RateLimitQuotaUsageReports.FromString(message).bucket_quota_usages
    ]


def totals(messages, **id):
    seen = [usage for usage in usages(messages) if not id or usage[0] == id]
    return sum(usage[1] for usage in seen), sum(usage[2] for usage in seen)


def verdict(code="OK", **fields):
    return ParseDict({"overall_code": code, **fields}, RateLimitResponse()).SerializeToString()


class RateLimitService(Server):
    """Records requests, and answers with `answer(context)`, which a test replaces."""

    def __init__(self, **options):
        self.requests = []
        self.answer = lambda context: verdict()
        super().__init__(**options)

    def serve(self, method, requests, context):
        assert method == "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"
        request = RateLimitRequest.FromString(next(requests))
        self.requests.append(MessageToDict(request, preserving_proto_field_name=True))
        yield self.answer(context)


class QuotaService(Server):
    """Records reports, and sends what a test pushes to the newest stream of a domain."""

    def __init__(self, **options):
        self.reports = []
        self.outboxes = {}
        super().__init__(**options)

    def push(self, message, domain="shop"):
        self.outboxes[domain].put(message if isinstance(message, bytes) else message.SerializeToString())

    def serve(self, method, requests, context):
        assert method == "/envoy.service.rate_limit_quota.v3.RateLimitQuotaService/StreamRateLimitQuotas"
        outbox = queue.SimpleQueue()

        def read():
            try:
                for message in requests:
                    self.outboxes[RateLimitQuotaUsageReports.FromString(message).domain] = outbox
                    self.reports.append(message)
            except grpc.RpcError:
                pass
            outbox.put(None)

        threading.Thread(target=read, daemon=True).start()
        yield from iter(outbox.get, None)


def run_quota_server(config, port, *flags):
    return Process([MATCHGATE, "quota-server", "--listen", f"127.0.0.1:{port}", *flags], [port], config)


def run_redis(port):
    if shutil.which("redis-server") is None:
        pytest.skip("redis-server is not installed")
    return Process(["redis-server", "--bind", "127.0.0.1", "--port", port, "--save", ""], [port])
