"""What is measured, and the share of Envoy's cost that each may take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from loadtest.benchmarks.harness import Json
from loadtest.benchmarks.versus import policies
from loadtest.benchmarks.versus.clients import METHODS

Load = Literal["unary", "serial", "messages", "idle", "h2load", "large"]


@dataclass(frozen=True, slots=True)
class Workload:
    name: str
    title: str
    load: Load
    count: int  # calls, messages or streams in a run of Matchgate
    targets: tuple[float, ...] = ()  # for "serial": at p50 and at p99
    filters: Callable[[], list[Json]] = list
    # Where Envoy cannot load the same filters, what it does in their place.
    envoy_filters: Callable[[], list[Json]] | None = None
    per_second: int = 500  # the fixed rate at which latency is measured


def _three_filters() -> list[Json]:
    return [
        policies.under_rules(20, each) for each in (policies.RATE_LIMIT, policies.AUTHZ, policies.PROCESSOR)
    ]


WORKLOADS = (
    Workload("unary", "Unary calls, no filters", "unary", 40_000, (1.0,)),
    Workload("h2load", "The same under h2load", "h2load", 60_000, (1.0,)),
    Workload("filters", "Three filters of 20 rules", "unary", 32_000, (0.7,), _three_filters),
    Workload(
        "rules",
        "One list of 1,000 rules",
        "unary",
        8_000,
        (0.25,),
        lambda: [policies.under_rules(1000, policies.RATE_LIMIT)],
        per_second=250,
    ),
    Workload("authz", "ext_authz on every call", "unary", 20_000, (1.0,), lambda: [policies.AUTHZ]),
    Workload("proc", "ext_proc on headers", "unary", 16_000, (1.25,), lambda: [policies.PROCESSOR]),
    Workload("serial", "One call at a time", "serial", 5_000, (1.0, 1.5)),
    Workload("messages", "Small messages on open streams", "messages", 200_000, (1.0,)),
    Workload("large", "1 MiB messages", "large", 600, (2.0,)),
    Workload("idle", "10,000 idle streams", "idle", 10_000, (1.5,)),
    Workload(
        "scan",
        "1,000 rules that allow no look-up",
        "unary",
        4_000,
        filters=lambda: [policies.under_rules(1000, policies.RATE_LIMIT, indexable=False)],
        per_second=250,
    ),
    Workload(
        "policy",
        "Message policy (Envoy: no filter)",
        "unary",
        32_000,
        filters=lambda: [policies.message_policy(METHODS)],
        envoy_filters=list,
    ),
    Workload(
        "python",
        "A Python filter (Envoy: ext_proc)",
        "unary",
        24_000,
        filters=lambda: [policies.PYTHON_FILTER],
        envoy_filters=lambda: [policies.REQUEST_PROCESSOR],
    ),
)
